"""Storage, flow, wells and round bodies in a case, against values from mathematics."""

import math
import tomllib
import warnings

from mpi4py import MPI

import numpy as np
import pytest

import fracfem
from fracfem.assembly.norms import NodalError, integral_weights, l2_norm
from fracfem.cases.building.builder import build
from fracfem.cases.reading.reader import read_case

COMM = MPI.COMM_WORLD
RAMP = "t^(1 - alpha) / gamma(2 - alpha)"  # the derivative of t
pytestmark = pytest.mark.filterwarnings("error::fracfem.FracfemWarning")


def case(*changes, **tables):
    plain = {
        "mesh": {"shape": "interval", "cells": 8},
        "time": {"end": 1, "steps": 6},
        "solver": {"tolerance": 1e-11},
    }
    tables["equation"] = {"alpha": 0.6} | tables.get("equation", {})
    return read_case(plain | tables, changes)


def solved(*changes, **tables):
    setup = build(case(*changes, **tables))
    list(setup.march())
    return setup


def error(setup):
    u = setup.problem.u
    return max(COMM.allgather(NodalError(u.function_space, setup.exact)(u.x.array, 1.0)))


def total(setup, values=None):
    u = setup.problem.u
    weights = integral_weights(u.function_space, setup.symmetry)
    return COMM.allreduce(weights @ (u.x.array if values is None else values))


def on(where, kind, value=None, **more):
    return {"on": where, "type": kind, **more} | ({} if value is None else {"value": value})


@pytest.mark.parametrize("plain", [False, True])
def test_streamline_upwinding_is_consistent_in_a_sphere(plain):
    """u = t (1 + x²) solves the discrete equations, with every term of the residual at work."""
    source = f"(2 + x) * (1 + x^2) * {RAMP} - 0.06*t + t * (3 + 5*x^2)"
    setup = solved(
        "mesh.symmetry=spherical",
        "mesh.stretch=0.3",
        f"solver.plain={plain}",
        space={"degree": 2, "upwind": True},
        equation={"capacity": "2 + x", "diffusion": 0.01, "advection": ["x"], "source": source}
        | {"conservative": True, "exact": "t * (1 + x^2)"},
        boundary=[on("all", "neumann", "0.02*t - u^2 / (2*t)")],
    )
    assert error(setup) < 1e-9


def test_streamline_upwinding_is_exact_at_the_nodes_of_a_steady_layer():
    equation = {"alpha": 1, "capacity": 1e-12, "diffusion": 0.02, "advection": [1]}
    equation["exact"] = "(exp(50*x) - 1) / (exp(50) - 1)"
    setup = solved(space={"upwind": True}, equation=equation, boundary=on("all", "dirichlet", "x"))
    assert error(setup) < 1e-9


@pytest.mark.parametrize(
    ("method", "mesh", "more"),
    [
        ("lumped", {"shape": "rectangle"}, {"advection": ["cos(3*t)", "-0.7"]}),
        ("lumped", {"shape": "rectangle", "cell": "quadrilateral"}, {"conservative": True}),
        ("finite-difference", {"shape": "box", "stretch": 3}, {"advection": [1, -0.7, 0.2]}),
    ],
)
def test_algebraic_upwinding_keeps_the_bounds(method, mesh, more):
    equation = {"diffusion": 1e-5, "advection": [1, -0.7], "bounds": [0, 1]} | more
    setup = build(
        case(
            mesh=mesh | {"cells": 5},
            space={"method": method, "upwind": True},
            equation=equation,
            boundary=[on("all", "dirichlet"), on("xmin", "dirichlet", 1), on("ymin", "outflow")],
        )
    )
    u = setup.problem.u.x.array
    assert all(u.min() > -1e-10 and u.max() < 1 + 1e-10 for _ in setup.march())
    assert total(setup) > total(setup, setup.problem.u.x.array > 1 - 1e-10)  # u has come in


@pytest.mark.parametrize(("diffusion", "effective"), [(0.01, 1 / 16), (0.2, 0.2)])
def test_algebraic_upwinding_adds_no_more_than_the_bounds_need(diffusion, effective):
    """Steady central differences with a source of 1, whose diffusion is at least b h/2."""
    ratio = (effective - 1 / 16) / (effective + 1 / 16)
    layer = f"({ratio}^(8 - 8*x) - {ratio**8}) / (1 - {ratio**8})" if ratio else "(x > 0.99)"
    equation = {"alpha": 1, "capacity": 1e-12, "diffusion": diffusion, "advection": [1]}
    equation |= {"source": 1, "exact": f"x - {layer}"}
    space = {"method": "lumped", "upwind": True}
    assert error(solved(space=space, equation=equation, boundary=on("all", "dirichlet"))) < 1e-9


@pytest.mark.parametrize("method", ["galerkin", "lumped", "finite-difference"])
def test_a_cylinder_is_fed_as_a_whole_body(method):
    """A ring, a wire on the axis, a narrow source and the lid feed a closed can."""
    setup = solved(
        mesh={"shape": "rectangle", "cells": 4, "symmetry": "cylindrical", "stretch": [2, 1]},
        space={"method": method},
        equation={"alpha": 1, "capacity": 2, "initial": 1, "source": "where(x < 0.02, 1000, 0)"},
        boundary=on("ymax", "neumann", 3),
        point_source=[{"at": [0, 0.4], "rate": 5}, {"at": [0.7, 0.3], "rate": -1}],
    )
    assert 2 * (total(setup) - math.pi) - 3 * math.pi - 4 == pytest.approx(0.4 * math.pi, rel=5e-3)
    V = setup.problem.u.function_space
    ones = np.ones_like(setup.initial)
    assert l2_norm(V, ones, weight=setup.symmetry) == pytest.approx(math.sqrt(math.pi))


def test_lumped_masses_on_the_axis_match_the_lumped_faces():
    setup = solved(
        mesh={"shape": "rectangle", "cells": 4, "symmetry": "cylindrical", "stretch": [2, 1]},
        space={"method": "finite-difference"},
        equation={"source": f"y * {RAMP}", "exact": "t*y"},
        boundary=[on("ymax", "neumann", "t"), on("ymin", "neumann", "-t")],
    )
    assert error(setup) < 1e-9


def test_a_freundlich_bed_stores_all_that_it_is_fed_by_either_path():
    fast, plain = (
        solved(
            f"solver.plain={path}",
            space={"method": "lumped", "upwind": True},
            equation={"alpha": 1, "capacity": "1 + 2*u^(-0.3)", "advection": [30]}
            | {"conservative": True},
            point_source={"at": [0.3], "rate": 1.5},
        )
        for path in (False, True)
    )
    u = fast.problem.u.x.array
    assert total(fast, u + 2 * np.abs(u) ** 0.7) == pytest.approx(1.5, rel=1e-7)
    np.testing.assert_allclose(plain.problem.u.x.array, u, rtol=0, atol=1e-8)


def test_initial_data_keep_their_amount_across_a_jump_in_capacity():
    equation = {"alpha": 1, "capacity": "where(x < 0.5, 9, 1)", "initial": "x < 0.5"}
    setup = solved("time.end=1e9", equation=equation)
    assert total(setup) == pytest.approx(0.9, rel=1e-5)


def test_an_order_in_time_weighs_the_whole_past():
    setup = solved(equation={"alpha": "0.8 - 0.5*t", "source": RAMP, "exact": "t"})
    assert error(setup) < 1e-6
    assert setup.grid.exponent == pytest.approx((2 - 0.8) / 0.8)


def test_order_two_is_the_wave_equation():
    equation = {"alpha": 2, "capacity": 4, "initial_rate": 3, "exact": "3*t"}
    assert error(solved(equation=equation)) < 1e-9


def test_stretched_cells_grow_evenly_and_nest():
    def nodes(*changes):
        x = build(case("mesh.stretch=128", *changes)).domain.mesh.geometry.x[:, 0]
        return np.unique(np.concatenate(COMM.allgather(x)))

    np.testing.assert_allclose(nodes(), (2.0 ** np.arange(9) - 1) / 255)
    np.testing.assert_allclose(nodes("mesh.refine=1")[::2], nodes())


@pytest.mark.parametrize(
    ("changes", "leaks"),
    [([], 1), (["equation.conservative=true"], 0), (["equation.advection=['x*(1 - x)']"], 0)],
)
def test_a_wall_that_leaks_is_named_once(changes, leaks):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build(case(*changes, equation={"advection": [1]}, boundary=on("xmin", "outflow")))
    said = [w for w in caught if "conservative" in str(w.message) and "outflow" in str(w.message)]
    assert max(COMM.allgather(len(said))) == leaks


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("equation.capacity=x - 0.5", "must be positive"),
        ("equation.capacity=1 + t", "'t' has no meaning"),
        ("equation.capacity=exp(-u); equation.initial=3*x", "must be finite and grow"),
        ("equation.capacity=1 + u; equation.alpha=1.5", "at most 1"),
        ("equation.capacity=2; equation.kind=fokker-planck", "is for kind = 'subdiffusion'"),
        ("equation.alpha=0.5 + t", "must stay in the range"),
        ("equation.alpha=0.5 + t/4; time.scheme=bdf2", "depends on t"),
        ("mesh.symmetry=spherical; mesh.shape=rectangle", "needs a 1D mesh"),
        ("mesh.symmetry=spherical; mesh.lower=-1", "makes x the radius"),
        ("mesh.symmetry=spherical; boundary.on=xmin; boundary.type=dirichlet", "has no area"),
        ("boundary.on=xmin; boundary.type=outflow; boundary.value=1", "does not apply"),
        ("point_source.at=[2]; point_source.rate=1", "point_source.1.at"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(fracfem.InputError, match=message):
        build(case(*changes.split("; ")))


def test_new_keys_count_only_where_they_are_used():
    defaults = ["equation.capacity=1", "equation.conservative=false", "space.upwind=false"]
    identity = case(*defaults, "mesh.stretch=1", "mesh.symmetry=none").identity()
    new = {"capacity", "conservative", "upwind", "stretch", "symmetry"}
    assert new.isdisjoint(key.partition(".")[2] for key in identity)
    used = case(
        "mesh.stretch=2",
        "space.upwind=true",
        boundary=on("xmax", "outflow"),
        point_source={"at": [0.5], "rate": "t"},
    )
    assert read_case(tomllib.loads(used.to_toml())).identity() == used.identity() != identity
