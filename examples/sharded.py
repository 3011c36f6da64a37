"""Solves a batch on every device of one or more processes, and prints the answers that this process holds."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import rhpe_jax as rhpe

POINTS = np.random.default_rng(0).normal(size=(16, 2)) * 2


def project(point):
    return rhpe.solve(lambda x: jnp.sum((x - point) ** 2), lambda x: x @ x - 1, jnp.zeros(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--index", type=int)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator, options.processes, options.index, coordinator_bind_address=options.coordinator
        )

    mesh, lanes = jax.sharding.Mesh(jax.devices(), ("batch",)), PartitionSpec("batch")
    points = jax.make_array_from_callback(POINTS.shape, NamedSharding(mesh, lanes), lambda index: POINTS[index])
    sol = jax.jit(jax.shard_map(jax.vmap(project), mesh=mesh, in_specs=lanes, out_specs=lanes))(points)

    for x, status in zip(sol.x.addressable_shards, sol.status.addressable_shards, strict=True):
        for lane, answer, code in zip(range(len(POINTS))[x.index[0]], x.data, status.data, strict=True):
            print("lane", lane, rhpe.Status(int(code)).name, *answer.tolist())


if __name__ == "__main__":
    main()
