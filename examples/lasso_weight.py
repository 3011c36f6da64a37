"""Tunes a lasso's weight by the gradient of a validation loss, on the diabetes data that scikit-learn bundles.

The data are from B. Efron, T. Hastie, I. Johnstone and R. Tibshirani, "Least angle regression" (2004).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import rhpe_jax as rhpe

jax.config.update("jax_enable_x64", True)

data = load_diabetes()
# With their products, the ten measurements make enough features to overfit.
products = PolynomialFeatures(interaction_only=True, include_bias=False)
features, progress = scale(products.fit_transform(scale(data.data))), scale(data.target)
training, validation = np.split(np.random.default_rng(0).permutation(len(progress)), 2)


def squared_error(coefficients, patients):
    return jnp.mean((features[patients] @ coefficients - progress[patients]) ** 2)


def fit(weight):
    return rhpe.solve(lambda x: squared_error(x, training) + weight * jnp.abs(x).sum(), None, 0 * features[0])


def validation_loss(log_weight):
    sol = fit(jnp.exp(log_weight))
    return squared_error(sol.x, validation), sol


def main():
    slope_at, optimiser = jax.jit(jax.value_and_grad(validation_loss, has_aux=True)), optax.adam(0.3, b1=0.5)
    log_weight = jnp.log(jnp.float64(0.002))
    state = optimiser.init(log_weight)
    print(f"step   weight  validation loss  features used, of {features.shape[1]}")
    for step in range(41):
        (loss, sol), slope = slope_at(log_weight)
        if step % 5 == 0:
            used = jnp.sum(jnp.abs(sol.raise_unless_solved().x) > 1e-8)
            print(f"{step:4d}  {jnp.exp(log_weight):7.4f}  {loss:15.4f}  {used:13d}")
        update, state = optimiser.update(slope, state)
        log_weight += update


if __name__ == "__main__":
    main()
