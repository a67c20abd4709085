"""The methods in space. L1 is exact for a solution linear in t, which leaves their error alone."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from geometry.samples import SHAPES
from posing import ZERO_SIDES, Posed, grid, orders

from fracfem.models.integrand import Term
from fracfem.models.methods import Galerkin

RAMP = "t^(1 - alpha) / gamma(2 - alpha)"  # the Caputo derivative of t
DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};
Mesh.ElementOrder = 2; Mesh.MeshSizeMin = %g; Mesh.MeshSizeMax = Mesh.MeshSizeMin;
"""


def dimension(cell):
    return ["interval", "rectangle", "box"].index(SHAPES[cell]) + 1


@pytest.mark.parametrize(
    ("method", "cell", "degree", "cells"),
    [
        *(("galerkin", cell, 1, 8) for cell in SHAPES),
        *(("galerkin", cell, 2, 4) for cell in SHAPES),
        ("galerkin", "interval", 5, 4),
        ("galerkin", "triangle", 3, 4),
        *(("lumped", cell, 1, 8) for cell in SHAPES),
        *(("finite-difference", c, 1, 8) for c in ("interval", "quadrilateral", "hexahedron")),
    ],
)
def test_the_order_in_space_is_the_degree_plus_one(method, cell, degree, cells):
    mode = " * ".join(f"sin(pi*{axis})" for axis in "xyz"[: dimension(cell)])
    equation = {"source": f"({RAMP} + {dimension(cell)}*pi^2*t) * {mode}", "exact": f"t * {mode}"}
    space = {"method": method, "degree": degree}
    errors = [
        Posed(grid(cell, n), equation, ZERO_SIDES, space=space).solve().l2_error()
        for n in (cells, 2 * cells)
    ]
    assert orders(errors) == pytest.approx(degree + 1, abs=0.1)


def test_curved_cells_keep_the_order_of_quadratic_elements():
    mode = "bessel_j(0, 2.404825557695773 * sqrt(x^2 + y^2))"
    equation = {"source": f"({RAMP} + 2.404825557695773^2 * t) * {mode}", "exact": f"t * {mode}"}
    errors = [
        Posed(DISC % size, equation, ZERO_SIDES, space={"degree": 2}).solve().l2_error()
        for size in (0.2, 0.05)
    ]
    assert orders(errors) / 2 == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize(
    "space",
    [{}, {"reaction": "interpolated"}, {"method": "lumped"}, {"method": "finite-difference"}],
    ids=str,
)
def test_every_term_together_has_order_two(space):
    """With u = t s, s = sin(x + 2y), and D = [[1 + u², x/4], [x/4, 2 + t]]."""
    s, c = "sin(x + 2*y)", "cos(x + 2*y)"
    divergence = f"2*t^3*{s}*{c}^2 - (1 + (t*{s})^2 + x + 4*(2 + t)) * t*{s} + t*{c}/2"
    equation = {
        "diffusion": [["1 + u^2", "x/4"], ["x/4", "2 + t"]],
        "advection": ["y", "-t"],
        "source": f"{RAMP}*{s} - ({divergence}) + (y - 2*t)*t*{c} + (t*{s})^3 - u^3",
        "exact": f"t*{s}",
    }
    boundary = [{"on": "all", "type": "dirichlet", "value": f"t*{s}"}]
    errors = [
        Posed(grid("quadrilateral", n), equation, boundary, space=space).solve().l2_error()
        for n in (8, 16)
    ]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def test_finite_differences_are_the_five_point_stencil_with_midpoint_coefficients():
    (nx, ny), (hx, hy), lead = (4, 3), (0.5, 1 / 3), 1 / math.gamma(1.5)
    matrix, load = np.eye((nx + 1) * (ny + 1)), np.zeros((nx + 1) * (ny + 1))
    for i in range(1, nx):
        for j in range(1, ny):
            x, y, row = i * hx, j * hy, i * (ny + 1) + j
            matrix[row, row], load[row] = lead, lead * x * y + math.cos(x + y)
            for side in (-1, 1):
                a, b = math.exp((x + side * hx / 2) * y), 1 + x * (y + side * hy / 2) ** 2
                matrix[row, row] += a / hx**2 + b / hy**2
                matrix[row, row + side * (ny + 1)] = -a / hx**2 + side * y**2 / (2 * hx)
                matrix[row, row + side] = -b / hy**2 + side * math.sin(x) / (2 * hy)
    equation = {
        "diffusion": ["exp(x*y)", "1 + x*y^2"],
        "advection": ["y^2", "sin(x)"],
        "source": "cos(x + y)",
        "initial": "x*y",
    }
    mesh, space = grid("quadrilateral", [nx, ny], upper=[2, 1]), {"method": "finite-difference"}
    solved = Posed(mesh, equation, ZERO_SIDES, space=space, steps=1).solve()
    np.testing.assert_allclose(solved.nodal(), np.linalg.solve(matrix, load), atol=1e-10)


@pytest.mark.parametrize(("cell", "dim"), [("quadrilateral", 2), ("hexahedron", 3)])
def test_finite_differences_take_a_nonlinear_diffusion_at_the_midpoints_too(cell, dim):
    equation = {"alpha": 1, "diffusion": "1 + 9*u^2", "source": "40*x*y^2 - u^3"}
    mesh, space = grid(cell, 4), {"method": "finite-difference"}
    u = Posed(mesh, equation, ZERO_SIDES, space=space, steps=1).solve().nodal().reshape([5] * dim)
    x, y, *_ = np.indices(u.shape) / 4
    residual = u + u**3 - 40 * x * y**2
    for axis in range(dim):
        ahead = np.roll(u, -1, axis)
        flux = (1 + 9 * ((u + ahead) / 2) ** 2) * (ahead - u) * 4
        residual -= (flux - np.roll(flux, 1, axis)) * 4
    np.testing.assert_allclose(residual[(slice(1, -1),) * dim], 0, atol=1e-8)


def test_galerkin_integrates_each_nonlinear_term_exactly():
    """With one hat function of height U: U/3 + 4U(1 + U/2) + U³/5 = 9/2."""
    equation = {"alpha": 1, "diffusion": "1 + u", "source": "9 - u^3"}
    (U,) = Posed(grid("interval", 2), equation, ZERO_SIDES, steps=1).solve().at([0.5])
    assert pytest.approx(4.5, abs=1e-9) == U / 3 + 4 * U * (1 + U / 2) + U**3 / 5


def test_terms_of_different_degrees_share_no_quadrature_points():
    """With v = 1 they sum to ∫ x + ∫ x², whose first term needs only one point."""
    V = Posed(grid("triangle", 2), {}).V
    method, x, v = Galerkin(V), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    form = method.mass(Term(x[0], 0), v) + method.mass(Term(x[0] ** 2, 2), v)
    total = MPI.COMM_WORLD.allreduce(fem.assemble_vector(fem.form(form)).array.sum())
    assert total == pytest.approx(5 / 6)


@pytest.mark.parametrize("method", ["lumped", "finite-difference"])
@pytest.mark.parametrize(
    ("source", "low"), [("8*u*(1 - u)", 0), ("8*(u - u^3)", -1)], ids=["Fisher", "Allen-Cahn"]
)
def test_nodal_methods_stay_within_the_bounds(method, source, low):
    equation = {
        "diffusion": 1e-2,
        "source": source,
        "initial": f"where(x + y^2 < 0.6, 1, {low})",
        "bounds": [low, 1],
    }
    mesh = {"shape": "rectangle", "cells": 8}
    posed = Posed(mesh, equation, space={"method": method}, steps=64, grading=1)
    values = np.array([posed.nodal() for _ in posed.steps()])
    assert low - 1e-9 <= values.min() <= values.max() <= 1 + 1e-9
    assert np.abs(values[-1] - values[0]).max() > 0.01
    assert not posed.warnings


@pytest.mark.parametrize("space", [{}, {"method": "lumped"}], ids=str)
def test_the_source_sees_u_clipped_to_the_bounds(space):
    """So Dᵅu = 1 throughout, where u² would blow up."""
    equation = {"source": "u^2", "initial": 2, "bounds": [0, 1], "alpha": 1}
    solved = Posed(grid("interval", 4), equation, space=space, steps=4).solve()
    np.testing.assert_allclose(solved.nodal(), 3, rtol=1e-9)
