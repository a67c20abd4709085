"""Draw problems from the grammar, and hold the fast path to the plain one and to unit scales.

    python tests/solvers/draw.py --count 2000 --seed 1
    mpiexec -n 2 python tests/solvers/draw.py --replay "{'terms': ('obstacle',), 'strength': 10}"

A list of forms is also held to the same system in one space. The draw goes on after a failure, and
exits with 1 if there was any.
"""

import argparse
import sys
from collections import Counter
from dataclasses import replace
from itertools import cycle
from time import perf_counter

from mpi4py import MPI

from dolfinx import jit
from grammar.as_large import METHODS
from grammar.judging import ALLOWED_TOLERANCES, findings
from grammar.recipe import Recipe
from grammar.strategies import draw_recipes

COMM = MPI.COMM_WORLD


def arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=100, help="the number of problems")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=8, help="problems that share their forms")
    parser.add_argument("--skip", type=int, default=0, help="leave out the first so many")
    parser.add_argument("--seconds", type=float, default=10, help="allowed for one run, or 0")
    parser.add_argument("--replay", nargs="+", metavar="LITERAL", help="run these, and draw none")
    parser.add_argument("--blocked", action="store_true", help="draw only lists of forms")
    parser.add_argument("--large", action="store_true", help="treat each as a large problem")
    parser.add_argument("--no-plain", action="store_true", help="compare with unit scales alone")
    parser.add_argument("--automatic", action="store_true", help="on automatic steps, if possible")
    parser.add_argument("--verbose", action="store_true", help="name each problem as it starts")
    return parser.parse_args()


def say(text):
    if COMM.rank == 0:
        print(text, flush=True)


def main():
    asked, started = arguments(), perf_counter()
    # On these meshes the compiler takes far longer than the code that it makes.
    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "")
    if asked.replay:
        recipes = [Recipe.from_literal(text) for text in asked.replay]
    else:
        numbers = asked.count, asked.seed, asked.each
        only = {"blocked": asked.blocked, "automatic": asked.automatic}
        drawn = draw_recipes(*numbers, **only) if COMM.rank == 0 else None
        recipes = COMM.bcast(drawn)[asked.skip :]
    if asked.large:
        recipes = [replace(recipe, large=method) for recipe, method in zip(recipes, cycle(METHODS))]

    failed, kinds, worst = 0, Counter(), 0.0
    for number, recipe in enumerate(recipes, asked.skip + 1):
        if asked.verbose:
            say(f'{number} at {perf_counter() - started:.1f} s: "{recipe.literal()}"')
        found, gap = findings(recipe, plain=not asked.no_plain, seconds=asked.seconds)
        worst = max(worst, gap)
        if found:
            failed += 1
            kinds.update(text.partition(":")[0].partition(" by ")[0] for text in found)
            say("\n    ".join([f'FAILED {number}: --replay "{recipe.literal()}"', *found]))

    say(
        f"{len(recipes) - failed} passed and {failed} failed, on {COMM.size} rank(s), in "
        f"{perf_counter() - started:.0f} s. The largest gap that passed was {worst:.3g} "
        f"tolerances, of {ALLOWED_TOLERANCES} allowed."
    )
    for kind, count in kinds.most_common():
        say(f"{count:6} times {kind}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
