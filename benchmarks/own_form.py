"""The problem of textbook.py as a user's own form, with nothing tuned.

python own_form.py CELLS STEPS
"""

import sys
from time import perf_counter

import ufl
from dolfinx import fem
from textbook import ALPHA, GRADING, allen_cahn, report

import fracfem
from fracfem.stepping.iterator import Run


def main(cells: int, steps: int) -> None:
    u, walls = allen_cahn(cells, 2)
    v = ufl.TestFunction(u.function_space)
    pointwise = fracfem.Caputo(u, ALPHA) + (u**3 - u) / ALPHA
    F = (pointwise * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    time_run(fracfem.march(fracfem.Problem(F, u, walls), fracfem.Graded(1, steps, GRADING)), u)


def time_run(run: Run, u: fem.Function) -> None:
    """Take the steps of a run that has just been made, and report it."""
    # `march` has compiled, which does not count, and assembled, which does.
    started = perf_counter() - sum(run.seconds.values())
    for _ in run:
        pass
    report(perf_counter() - started, u)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
