"""A long run of problems with known outcomes. It exits with an error if any verdict is wrong."""

import collections
import itertools
import sys

import jax
import numpy as np

from benchmarks import awkward, planted
from benchmarks.timing import print_header, print_row

FIRST_SEED = 1_000_000  # The solver's constants were chosen on small seeds.
# The decades of scaling and the offset of the origin.
DISGUISES = {np.float64: [(0, 0), (9, 0), (0, 1e6)], np.float32: [(0, 0), (3, 0), (0, 1e2)]}
COLUMNS = ("right", "STALLED", "MAX_STEPS", "wrong")


def planted_problems(dtype, outcome, seeds, first_seed):
    # Rounding an ill-conditioned Hessian's entries would close the planted ray.
    kinds = [kind for kind in planted.KINDS if (kind, outcome) != ("expanded", "UNBOUNDED")]
    variants = itertools.product(kinds, DISGUISES[dtype], (False, True), range(seeds))
    for seed, (kind, (decades, offset), degenerate, _) in enumerate(variants, first_seed):
        yield planted.plant(seed, kind, outcome, decades, degenerate, dtype, offset)


def verdicts(module, problems):
    return collections.Counter(module.judge(problem, module.solve(problem)) for problem in problems)


def main(seeds=50):
    print_header("Planted problems", "planted", "precision", "problems", *COLUMNS)
    total = collections.Counter()

    def report(name, dtype, found):
        print_row(name, dtype.__name__, found.total(), *(found[column] for column in COLUMNS))
        total.update(found)

    for dtype, outcome in itertools.product(DISGUISES, planted.OUTCOMES):
        problems = planted_problems(dtype, outcome, seeds, FIRST_SEED + total.total())
        report(f"`{outcome}`", dtype, verdicts(planted, problems))
    for family in awkward.FAMILIES:
        problems = (family(np.random.default_rng(FIRST_SEED + seed)) for seed in range(4 * seeds))
        report(family.__name__.replace("_", " "), np.float64, verdicts(awkward, problems))
    print_row("all", "", total.total(), *(total[column] for column in COLUMNS))
    return total["wrong"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
