"""Fits a Neyman-Pearson classifier to the Wisconsin breast-cancer data that scikit-learn bundles.

Missing a malignant tumour is the worse mistake, so its loss is capped, and the loss on benign tumours is minimised.
The data are from W. Wolberg, O. Mangasarian, N. Street and W. Street (UCI Machine Learning Repository, CC BY 4.0).
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer

import rhpe_jax as rhpe

jax.config.update("jax_enable_x64", True)

data = load_breast_cancer()
features = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
malignant, benign = features[data.target == 0], features[data.target == 1]
RADIUS = 3.0


def score(model, tumours):
    return tumours @ model["weights"] + model["bias"]


def benign_loss(model, cap):
    return jnp.mean(jax.nn.softplus(score(model, benign)))


def constraints(model, cap):
    return {
        "malignant loss": jnp.mean(jax.nn.softplus(-score(model, malignant))) - cap,
        "norm ball": model["weights"] @ model["weights"] - RADIUS**2,
    }


def fit(cap):
    return rhpe.solve(benign_loss, constraints, {"weights": jnp.zeros(features.shape[1]), "bias": 0.0}, (cap,))


def mistakes(model):
    return jnp.sum(score(model, malignant) < 0), jnp.sum(score(model, benign) > 0)


def main():
    cap = 0.05
    sol = jax.jit(fit)(cap).raise_unless_solved()
    print(f"{len(malignant)} malignant and {len(benign)} benign tumours, malignant loss capped at {cap}\n\n{sol}\n")
    print(f"Bias {sol.x['bias']:+.3f}, and the largest weights:")
    for index in jnp.argsort(-jnp.abs(sol.x["weights"]))[:5]:
        print(f"  {data.feature_names[index]:22s}{sol.x['weights'][index]:+.3f}")
    print("\nActive constraints. A price is the benign loss saved for each unit of relaxation:")
    for name, price in sol.y.items():
        if price > 0:
            print(f"  {name:22s}{price:.5f}")

    caps = jnp.geomspace(0.01, 0.32, 6)
    sweep = jax.jit(jax.vmap(fit))(caps).raise_unless_solved()
    print("\nThe cap swept with one jit(vmap(...)) call, with mistakes counted on the training data:")
    print("    cap  benign loss    price  missed  false alarms")
    for row in zip(caps, sweep.value, sweep.y["malignant loss"], *jax.vmap(mistakes)(sweep.x), strict=True):
        print("  {:5.2f}  {:11.4f}  {:7.3f}  {:6d}  {:12d}".format(*row))


if __name__ == "__main__":
    main()
