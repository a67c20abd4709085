from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import Body

import fracfem
from fracfem import BDF, L1, L2, Adaptive, Alikhanov, Caputo, Graded, Uniform

body = Body(8)
u, t, x = body.u, body.t, body.x[0]
EVEN, GRADED = Uniform(1, 70), Graded(1, 70, 3)
RUNS = {
    "l1": (Caputo(u, 0.5), -(u**3), GRADED, L1(), {}),
    "direct": (Caputo(u, 0.5), -(u**3), GRADED, L2(), {"history": "direct"}),
    "extrapolated": (Caputo(u, 0.5), -fracfem.Extrapolated(u**3), GRADED, Alikhanov(), {}),
    "bdf4": (Caputo(u, 0.5, tempering=1), t, EVEN, BDF(4), {}),
    "starting weights": (Caputo(u, 0.5), -(u**3), EVEN, BDF(2, corrections=[0.5, 1, 1.5]), {}),
    "substeps": (Caputo(u, 0.5), t, EVEN, BDF(2, corrections=[0.5, 1, 1.5], start_substeps=3), {}),
    "crank-nicolson": (Caputo(u, 0.5), t, EVEN, fracfem.CrankNicolson(corrections="none"), {}),
    "wave": (Caputo(u, 1.5), t, EVEN, L1(), {}),
    "riemann-liouville": (Caputo(u, 1) + fracfem.RiemannLiouville(u, x / 2), t, GRADED, L1(), {}),
    "adaptive": (Caputo(u, 0.5), ufl.conditional(t < 0.01, 9, 0), Adaptive(1, 3e-3), L1(), {}),
}


def start(name, *, resume=None, **changes):
    parts = dict(
        zip(("derivative", "source", "grid", "scheme", "options"), RUNS[name], strict=True)
    )
    parts |= {"wall": 1 + t} | changes
    body.values[:] = 0 if resume else 1 + body.V.tabulate_dof_coordinates()[:, 0] ** 2 / 4
    walls = [fracfem.Dirichlet(parts["wall"], body.faces)]
    problem = body.diffusion(parts["derivative"], parts["source"], walls)
    return fracfem.march(problem, parts["grid"], parts["scheme"], resume=resume, **parts["options"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stop", [0, 2, 50])
@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_matches_an_unbroken_one(name, stop, tmp_path):
    with start(name) as run:
        for _ in range(stop):
            next(run)
        run.save(tmp_path / "saved", notes={"seen": stop})
        time = run.t
        list(run)
    unbroken = body.values.copy()
    resumed = start(name, resume=tmp_path / "saved")
    assert (resumed.index, resumed.t, float(t), resumed.notes) == (stop, time, time, {"seen": stop})
    list(resumed)
    assert resumed.index == run.index
    assert body.values == pytest.approx(unbroken, abs=2e-8)


@pytest.mark.parametrize(
    ("reason", "changes"),
    [
        ("alpha", {"derivative": Caputo(u, 0.6)}),
        ("kind of memory", {"derivative": Caputo(u, 0.5, tempering=1)}),
        ("equation or data", {"source": -fem.Constant(body.mesh, 1.01) * u**3}),
        ("equation or data", {"wall": 1 + 2 * t}),
        ("time grid", {"grid": Graded(1, 70, 2)}),
        ("scheme", {"scheme": L2()}),
        ("history", {"options": {"history_tolerance": 1e-6}}),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(reason, changes, tmp_path):
    with start("l1") as run:
        next(run)
        run.save(tmp_path / "saved")
    with pytest.raises(fracfem.InputError, match=f"another {reason}"):
        start("l1", resume=tmp_path / "saved", **changes)
    assert not body.values.any()


def test_a_run_that_the_user_steers_can_be_resumed(tmp_path):
    def steer(run, dose):
        for step in run:
            dose.value = step.index % 4
            if step.index == 21:
                run.save(tmp_path / "saved")
        return body.values.copy()

    first, second = fem.Constant(body.mesh, 0.0), fem.Constant(body.mesh, 0.0)
    unbroken = steer(start("l1", source=first), first)
    resumed = start("l1", source=second, resume=tmp_path / "saved")
    second.value = 21 % 4
    assert np.abs(steer(resumed, second) - unbroken).max() < 2e-8


@pytest.mark.parametrize("length", [1e-9, 1e9])
def test_problems_are_told_apart_in_any_units(length, tmp_path):
    def march(wall=1.0, cells=slice(None), resume=None):
        element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
        points = length * np.array([[0, 0], [1, 0], [0.1, 1], [1, 1.3], [0.4, 0.3]])
        corners = np.array([[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]])[:, cells]
        square = mesh.create_mesh(MPI.COMM_SELF, corners, element, points)
        square.topology.create_connectivity(1, 2)
        w = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
        w.x.array[:] = 1
        v = ufl.TestFunction(w.function_space)
        F = (Caputo(w, 0.5) * v + ufl.dot(ufl.grad(w), ufl.grad(v))) * ufl.dx
        bcs = [fracfem.Dirichlet(wall, mesh.exterior_facet_indices(square.topology))]
        return fracfem.march(fracfem.Problem(F, w, bcs), EVEN, resume=resume)

    with march() as run:
        run.save(tmp_path / "saved")
    # With the vertices in another order, diffusion leaves another rounding error on a constant.
    with march(cells=[2, 0, 1], resume=tmp_path / "saved") as run:
        assert run.index == 0
    with pytest.raises(fracfem.InputError, match="another equation or data"):
        march(wall=2.0, resume=tmp_path / "saved")


@pytest.mark.parametrize("other", ["list of times", "alpha in space"])
def test_other_times_or_orders_with_the_same_extremes_are_refused(other, tmp_path):
    rod = Body(4)

    def started(times, order, **options):
        return fracfem.march(rod.ode(Caputo(rod.u, order)), times, **options)

    with started([0.1, 0.9, 1], 0.4 + rod.x[0] / 2) as run:
        next(run)
        run.save(tmp_path / "state")
    times = [0.45, 0.55, 1] if other == "list of times" else [0.1, 0.9, 1]
    with pytest.raises(fracfem.InputError, match=f"another {other}"):
        started(times, 0.9 - rod.x[0] / 2, resume=tmp_path / "state")
