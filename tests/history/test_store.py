import numpy as np
import pytest
from problems import Body, history_of

import fracfem
from fracfem import BDF, GNGF2, L1, L2, Alikhanov, BNTheta, Caputo, CrankNicolson, Trapezoidal

point = Body(2)
SCHEMES = [L1(), L2(), Alikhanov(), GNGF2(), BNTheta(0.3), CrankNicolson(), Trapezoidal()]
SCHEMES += [*map(BDF, range(1, 7)), BDF(2, corrections=[0.4, 0.8])]
MEMORIES = {
    "sum": lambda u: Caputo(u, fracfem.Orders([1, 0.8, 0.3], [0.2, 1, 0.5])),
    "distributed": lambda u: Caputo(u, fracfem.Orders.distributed(lambda alpha: 1 + alpha)),
    "tempered": lambda u: Caputo(u, 0.5, tempering=2),
    "two temperings": lambda u: Caputo(u, 0.5, tempering=40) + Caputo(u, 0.7),
    "varying": lambda u: Caputo(u, 0.2 + 0.8 * point.x[0]),
    "classical": lambda u: Caputo(u, 1),
}


def gap(derivative, scheme, **options):
    """Between the compressed history and the direct one, at any time."""
    grid = fracfem.Graded(2, 250, 1 if scheme.uniform_only else 4)
    first, second = (
        history_of(point.ode(derivative), grid, scheme, tolerance=1e-13, **choice)[1]
        for choice in (options, {"history": "direct"})
    )
    return np.abs(first - second).max()


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_every_scheme_agrees_with_its_direct_history(scheme):
    assert 0 < gap(Caputo(point.u, 0.4), scheme) < 1e-8


@pytest.mark.parametrize("scheme", [L1(), Alikhanov(), BDF(3)], ids=repr)
@pytest.mark.parametrize("memory", MEMORIES)
def test_every_memory_agrees_with_its_direct_history(memory, scheme):
    assert gap(MEMORIES[memory](point.u), scheme) < 1e-8


def test_averaged_equations_agree_with_their_direct_history():
    assert 0 < gap(Caputo(point.u, 1.6), L1()) < 1e-8
    assert 0 < gap(Caputo(point.u, 1) + fracfem.RiemannLiouville(point.u, 0.3), L1()) < 1e-8


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_the_error_follows_the_tolerance(tolerance):
    assert (
        tolerance / 1e4 < gap(Caputo(point.u, 0.5), L1(), history_tolerance=tolerance) < tolerance
    )


@pytest.mark.parametrize(
    ("scheme", "steps", "most"),
    [(L1(), 2048, 64), *((s, 20_000, 90) for s in (BDF(1), BDF(2), GNGF2(), CrankNicolson()))],
    ids=repr,
)
def test_few_vectors_are_held(scheme, steps, most):
    run = fracfem.solve(point.ode(Caputo(point.u, 0.5)), fracfem.Uniform(1, steps), scheme)
    assert 20 < run.history_vectors <= most


def test_terms_on_one_unknown_share_their_modes():
    u, grid = point.u, fracfem.Uniform(1, 300)
    one = fracfem.solve(point.ode(Caputo(u, 0.5)), grid).history_vectors
    three = fracfem.solve(point.ode(Caputo(u, 0.5) + Caputo(u, 0.2) + Caputo(u, 0.9)), grid)
    assert three.history_vectors == one + 2


def test_the_history_is_petsc_vectors():
    problem = point.ode(Caputo(point.u, 0.5))
    with fracfem.march(problem, fracfem.Uniform(1, 9), history="direct") as run:
        states = [1.0] + [next(run) and point.values[0] for _ in range(4)]
        vectors = run._histories.histories[0].vectors()
        assert [vector.sum() / 3 for vector in vectors] == pytest.approx(np.diff(states)[:3])


def test_a_history_that_cannot_fit_is_refused_with_its_size():
    body = Body(200_000)
    with pytest.raises(fracfem.InputError, match=r"needs about .* TB.*compressed"):
        fracfem.march(body.ode(Caputo(body.u, 0.5)), fracfem.Uniform(1, 10**6), history="direct")
