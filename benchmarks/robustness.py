"""A long run of planted problems. It exits with an error if any verdict is wrong."""

import collections
import itertools
import sys

import jax

from benchmarks import planted
from benchmarks.timing import print_header, print_row

FIRST_SEED = 1_000_000  # The solver's constants were chosen on small seeds.


def main(seeds=100):
    print_header("Planted problems", "planted outcome", "problems", "right", "`STALLED`", "`MAX_STEPS`", "wrong")
    wrong, fresh = 0, itertools.count(FIRST_SEED)
    for outcome in planted.OUTCOMES:
        verdicts = collections.Counter()
        for kind, decades, degenerate, _ in itertools.product(planted.KINDS, (0, 9), (False, True), range(seeds)):
            problem = planted.plant(next(fresh), kind, outcome, decades, degenerate)
            verdicts[planted.judge(problem, planted.solve(problem))] += 1
        print_row(
            f"`{outcome}`", verdicts.total(), *(verdicts[name] for name in ("right", "STALLED", "MAX_STEPS", "wrong"))
        )
        wrong += verdicts["wrong"]
    return wrong


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
