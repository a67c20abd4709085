"""López-Fernández and Płociniczak: semi-implicit quadrature for a diffusion that depends on u.

The orders for their examples (130) and (131), and the timing of their Figure 5. Their theory
needs negative weights after the first (A), and a step h that is small against the cell size k:
h/√k ≤ t^(1 − α/2) in (107), and h/k ≤ t^(1 − α/2) in Theorem 2.

Quadratic elements hold the solution of (130) exactly. The paper gives neither x₀ nor δ for (131).
"""

import math
import sys
import time
from itertools import product

from mpi4py import MPI

import ufl
from comparison import Table, arguments, published, say, study
from dolfinx import fem, mesh

import fracfem

SCHEMES = ("bdf1", "bdf2")
SLACK = 0.05


def order_at_end(example, alpha, scheme):
    """From 256 steps. (131) has no exact solution, so its study gives Aitken's formula (132)."""
    settings = {"equation.alpha": alpha, "time.scheme": scheme}
    return study(f"lopez_fernandez_plociniczak_{example}.toml", settings, levels=2)[1]["rate_l2"]


def order_at_first_step(alpha, scheme, size):
    settings = {"equation.alpha": alpha, "time.scheme": scheme, "time.steps": 1}
    coarse, fine = (
        study("lopez_fernandez_plociniczak_130.toml", settings | {"time.end": end})[0]["error_l2"]
        for end in (size, size / 2)
    )
    return math.log2(coarse / fine)


def known_solution(alphas):
    table = Table(
        "Example (130), orders in L2. Paper: about 1 at the end; α/2 to α at the first step h",
        {"alpha": 5, "scheme": 6, "end": 5, "h=2^-8": 6, "h^α=1e-4": 8},
    )
    agree = True
    for alpha, scheme in product(alphas, SCHEMES):
        end = order_at_end(130, alpha, scheme)
        # The order α shows only once h^α is small beside 1/π², the time scale of diffusion.
        early, limit = (order_at_first_step(alpha, scheme, h) for h in (2**-8, 1e-4 ** (1 / alpha)))
        agree &= abs(end - 1) <= SLACK and abs(limit - alpha) <= SLACK
        table.row(alpha, scheme, *(f"{order:.2f}" for order in (end, early, limit)))
    return agree


def porous_medium(rows):
    table = Table(
        "Example (131), Table 1: orders in L2 at the end. The paper's source is not known in full",
        {"alpha": 5, "scheme": 6, "paper": 5, "fracfem": 7},
    )
    agree = True
    for row, scheme in product(rows, SCHEMES):
        order = order_at_end(131, row["alpha"], scheme)
        agree &= abs(order - 1) <= SLACK
        table.row(row["alpha"], scheme, row[scheme], f"{order:.2f}")
    return agree


def timed_run(cells, steps, scheme, history):
    """Example (131) as a weak form: the processor time of its steps, and the vectors it keeps."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    V = fem.functionspace(line, ("Lagrange", 1))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(line)[0]
    source = ufl.exp(-((x - 0.5) ** 2) / 4e-3) / math.sqrt(4e-3 * math.pi)
    flux = fracfem.Lagged(ufl.exp(-u)) * u.dx(0)
    F = ((fracfem.Caputo(u, 0.5) - source) * v + flux * v.dx(0)) * ufl.dx
    ends = mesh.locate_entities_boundary(line, 0, lambda x: x[0] > -1)
    problem = fracfem.Problem(F, u, bcs=[fracfem.Dirichlet(0.0, ends)])
    with fracfem.march(problem, fracfem.Uniform(1.0, steps), scheme, history=history) as run:
        start = time.process_time()
        for _ in run:
            pass
        return time.process_time() - start, run.history_vectors


def timing(sizes):
    table = Table(
        "Figure 5: time with a direct history over time with a fast one. Paper: about 2",
        {"cells": 5, "steps": 5, "fast,s": 6, "BDF1": 5, "L1": 5, "vectors,fast": 12, "direct": 6},
    )
    euler = fracfem.BDF(1, corrections="none")
    ways = [(euler, "compressed"), (euler, "direct"), (fracfem.L1(), "direct")]
    for cells, steps in sizes:
        repeats = 3 if steps <= 512 else 1
        (fast, few), (direct, many), (l1, _) = (
            min(timed_run(cells, steps, *way) for _ in range(repeats)) for way in ways
        )
        table.row(cells, steps, *(f"{x:.2f}" for x in (fast, direct / fast, l1 / fast)), few, many)
    say("The paper takes 512 steps, and so does the first row.")


def main():
    full = arguments(__doc__, "every α, and the timing of longer runs").parse_args().full
    rows = [r for r in published("lopez_fernandez_plociniczak.csv") if full or r["alpha"] == "0.5"]
    agree = known_solution([float(row["alpha"]) for row in rows]) & porous_medium(rows)
    timing([(100, 512), *[(1000, 4096), (1000, 16384)] * full])
    if not agree:
        sys.exit(f"Some orders are more than {SLACK} from 1 at the end, or α at the first step.")


if __name__ == "__main__":
    main()
