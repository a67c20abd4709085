"""What has no meaning in a list of forms, or what DOLFINx cannot assemble, is refused by name."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from stepping.blocked.bodies import Part, facets, field, strip, wall

import fracfem
from fracfem import Caputo, Dirichlet, InputError, Problem


@pytest.fixture(scope="module")
def problems():
    (u, v), (c, q) = field(strip()), field(wall().mesh)
    twin, order = fem.Function(u.function_space), field(strip(), values=lambda x: 0.5 + 0 * x[0])[0]
    dx, maps, x = ufl.dx(strip()), [wall().map], ufl.SpatialCoordinate(strip())
    body, film = Caputo(u, 0.5) * v * dx, Caputo(c, 0.5) * q * wall().dx
    side = facets(strip(), lambda x: np.isclose(x[0], 1))

    half = Part(strip(), "dx", lambda x: x[0] < 0.51)
    (w, z), edge = field(half.mesh), Part(strip(), "dS", lambda x: np.isclose(x[0], 0.5)).measure

    def pair(first=body, second=film, bcs=(), **options):
        return lambda: Problem([first, second], [u, c], bcs, **{"entity_maps": maps} | options)

    return {
        "a form for each unknown": lambda: Problem(body, [u, c]),
        "one function twice": lambda: Problem([body, body], [u, u]),
        r"F\[1\]` is None": pair(second=None),
        r"same space as u\[0\]": pair(film, body),
        "no time derivative": pair(u * v * dx, c * q * wall().dx),
        "list of EntityMaps": pair(entity_maps={wall().mesh: np.arange(2)}),
        "has no map": pair(body + c * v * wall().measure, entity_maps=None),
        "reaches beyond the submesh": pair(body + c * v * ufl.ds(strip())),
        "from a side where": lambda: Problem(
            Caputo(w, 1) * z * half.dx + ufl.avg(w * z) * edge, w, entity_maps=[half.map]
        ),
        "larger one's `ds`": pair(second=film + u * q * wall().dx),
        "holds FacetNormal of": pair(second=film + ufl.FacetNormal(strip())[0] * q * wall().dx),
        "holds CellDiameter of": pair(body + ufl.CellDiameter(wall().mesh) * v * wall().measure),
        "must say whose it is": pair(bcs=[Dirichlet(0, side)]),
        "cannot depend on u": pair(bcs=[Dirichlet(c, side, u.function_space)]),
        "two unknowns share": lambda: Problem(
            [body, twin * v * dx], [u, twin], [Dirichlet(0, side, u.function_space)]
        ),
        "do not match": pair(bcs=[fracfem.Periodic("x")]),
        "an entry for each of the 2": pair(initial_rate=1.0),
        "each entry of `nullspace`": pair(nullspace=[[c, u]]),
        "another mesh than its unknown's": pair(second=Caputo(c, order) * q * wall().dx),
        "Interpolated takes one": pair(body + fracfem.Interpolated(u**2) * v * dx),
        "`projected` out": pair(Caputo(u, 0.5 + x[1], projected=True) * v * dx),
    }


def test_each_is_refused_before_anything_is_compiled(problems):
    for words, problem in problems.items():
        with pytest.raises(InputError, match=words):
            fracfem.march(problem(), [1.0])


def test_a_rate_that_no_derivative_reads_draws_a_warning():
    (u, v), (c, q) = field(strip()), field(wall().mesh)
    forms = [Caputo(u, 1.5) * v * ufl.dx(strip()), Caputo(c, 0.5) * q * wall().dx]
    problem = Problem(forms, [u, c], initial_rate=[1.0, 1.0], entity_maps=[wall().map])
    with pytest.warns(fracfem.FracfemWarning, match=r"initial_rate\[1\]` has no effect"):
        fracfem.solve(problem, [1.0])
