"""Unknowns that are single numbers, and null spaces among several unknowns."""

import math
from itertools import islice

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from stepping.blocked.bodies import COMM, field, gap, largest, strip, wall
from ufl import dot, dx, grad, inner

import fracfem
from fracfem import Caputo, Problem

pytestmark = pytest.mark.filterwarnings("error::fracfem.FracfemWarning")


def number(body, shape=()):
    return field(body, basix.ufl.real_element(body.basix_cell(), shape))


@pytest.mark.parametrize(("cells", "bcs"), [(6, [fracfem.Periodic("x")]), (100, [])])
def test_a_multiplier_holds_the_mean_with_one_factorisation(cells, bcs):
    square = mesh.create_unit_square(COMM, cells, cells)
    (u, _), (r, _) = field(square, values=lambda x: x[1] - 0.5), number(square)
    v, s = ufl.TestFunctions(ufl.MixedFunctionSpace(u.function_space, r.function_space))
    t = fem.Constant(square, 0.0)
    F = (Caputo(u, 0.6) * v + inner(grad(u), grad(v)) + r * v + (u - t) * s) * dx
    run = fracfem.solve(Problem(ufl.extract_blocks(F), [u, r], bcs, t), fracfem.Uniform(1, 8))
    # The mean is t, whose derivative L1 finds exactly.
    assert largest(r.x.array + 1 / math.gamma(1.4)) < 1e-7
    assert run.iterations["setups"] == 1


def test_a_vector_of_numbers_evolves_by_an_energy():
    (u, v), (r, s) = field(strip()), number(strip(), (2,))
    u.x.array[:] = 1
    energy = ((u - r[0]) ** 2 + (r[1] - 1) ** 2) / 2 * dx
    forms = [
        Caputo(u, 1) * v * dx + ufl.derivative(energy, u, v),
        Caputo(r[0], 1) * s[0] * dx + ufl.derivative(energy, r, s),
    ]
    fracfem.solve(Problem(forms, [u, r]), fracfem.Uniform(1, 50), fracfem.CrankNicolson())
    assert gap(u, lambda x: (1 + math.exp(-2)) / 2) < 1e-4
    assert largest(r.x.array.reshape(-1, 2) - [(1 - math.exp(-2)) / 2, 1]) < 1e-4


def test_a_floating_potential_on_a_wall_gets_the_mean_zero():
    (u, v), (p, q) = field(strip()), field(wall().mesh)
    one = fem.Function(p.function_space)
    one.x.array[:] = 1
    slope = dot(grad(p) - ufl.as_vector([0, 1]), grad(q))
    forms = [(Caputo(u, 1) - 1) * v * dx, slope * wall().dx]
    fracfem.solve(Problem(forms, [u, p], nullspace=[one]), [1.0])
    assert gap(p, lambda x: x[1] - 0.125) < 1e-8


def test_a_tank_at_the_end_of_a_rod_shares_its_content_after_a_restart(tmp_path):
    rod = mesh.create_unit_interval(COMM, 6)
    end = mesh.locate_entities_boundary(rod, 0, lambda x: np.isclose(x[0], 0))
    point, to_rod = mesh.create_submesh(rod, 0, end)[:2]
    ds = ufl.Measure("ds", rod, subdomain_data=mesh.meshtags(rod, 0, end, 1))(1)
    (u, v), (c, q) = field(rod), field(point, ("DG", 0))
    c.x.array[:] = 1
    forms = [
        (Caputo(u, 1) * v + inner(grad(u), grad(v))) * dx + (u - c) * v * ds,
        (3 * Caputo(c, 1) + c - u) * q * ds,
    ]
    problem = Problem(forms, [u, c], entity_maps=[to_rod])
    grid = fracfem.Adaptive(30.0, 0.05)
    with fracfem.march(problem, grid) as run:
        next(run)
        run.save(tmp_path / "tank.bin")
    c.x.array[:] = 0
    fracfem.solve(problem, grid, resume=tmp_path / "tank.bin")
    assert max(largest(w.x.array - 0.75) for w in (u, c)) < 1e-3


@pytest.mark.parametrize(("alpha", "share", "start"), [(1, 1, 0), (0.9, 1e-4, 0), (0.9, 1, 0.3)])
def test_automatic_steps_find_a_multiplier_in_few_steps(alpha, share, start):
    """It is minus the derivative of the mean, which from `start` on is share·(1 − cos 5t)."""
    (u, v), (r, s) = field(strip(), values=lambda x: x[0] - 0.5), number(strip())
    t, (share_of, start_of) = (
        fem.Constant(strip(), 0.0),
        fem.Constant(strip(), [1.0 * share, start]),
    )
    mean = 2 * share_of * ufl.sin(2.5 * ufl.max_value(t - start_of, 0)) ** 2
    forms = [((Caputo(u, alpha) + r) * v + inner(grad(u), grad(v))) * dx, (u - mean) * s * dx]
    run = fracfem.march(Problem(forms, [u, r], t=t), fracfem.Automatic(1, 1e-4, [0.1]))
    assert any(step.t == 1 for step in islice(run, 250))

    def term(k):
        return (-25) ** k * (1 - start) ** (2 * k - alpha) / math.gamma(2 * k + 1 - alpha)

    # Its spread is above 5·share.
    assert largest(r.x.array - share * sum(map(term, range(1, 30)))) < 1e-4 * 5 * share
    run.close()
