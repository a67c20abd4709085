import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Body

import fracfem
from fracfem import Caputo, RiemannLiouville

body = Body(2, dim=2)
u, v, t, dx = body.u, body.v, body.t, ufl.dx
F = Caputo(u, 0.5) * v * dx + u * v * dx


def test_nodes_differ_by_kind_order_and_options():
    nodes = [
        Caputo(u, 0.5),
        Caputo(u, 0.6),
        Caputo(u, 0.5, tempering=1),
        Caputo(u, body.x[0]),
        Caputo(u, body.x[0], projected=True),
        RiemannLiouville(u, 0.5),
    ]
    gradients = [ufl.grad(node) for node in nodes]
    assert np.array_equal(
        [[bool(a == b) for a in gradients] for b in gradients], np.eye(len(nodes))
    )
    assert Caputo(u, 0.5) == nodes[0]


def test_ufl_can_rebuild_a_node():
    other = fem.Function(body.V)
    replaced = ufl.replace(Caputo(u, 0.4, tempering=2), {u: other})
    assert isinstance(replaced, Caputo) and replaced.ufl_operands[0] is other
    assert (replaced.order, replaced.tempering) == (0.4, 2)


def test_an_unreplaced_node_does_not_compile():
    with pytest.raises(Exception, match=r"Operator|Caputo"):
        fem.form(F)


def run(form=F, grid=None, scheme=None, bcs=(), rate=None, **options):
    body.values[:] = 1
    problem = fracfem.Problem(form, u, bcs, t, initial_rate=rate)
    fracfem.solve(problem, grid or fracfem.Uniform(1, 4), scheme or fracfem.L1(), **options)


def of(derivative):
    return (derivative + u) * v * dx


ADAPTIVE, GRADED = fracfem.Adaptive(1, 0.1), fracfem.Graded(1, 4, 2)
REFUSALS = {
    "alpha.*is 0": lambda: Caputo(u, 0),
    "alpha.*is 2.5": lambda: Caputo(u, 2.5),
    "alpha.*is nan": lambda: Caputo(u, float("nan")),
    "alpha.*is -0.1": lambda: run(of(Caputo(u, fem.Constant(body.mesh, -0.1)))),
    r"alpha.*is 1.2 at the point \(1, ": lambda: run(of(Caputo(u, 0.2 + body.x[0]))),
    r"RiemannLiouville must lie in \[0, 1\)": lambda: RiemannLiouville(u, 1),
    "Orders": lambda: Caputo(u, [0.5, 0.3]),
    "one weight for each": lambda: fracfem.Orders([0.5, 0.3], [1]),
    "plain numbers": lambda: fracfem.Orders([t], [1]),
    "Python function": lambda: Caputo(u, lambda x: x[0]),
    "must be a scalar": lambda: Caputo(u, body.x),
    "not with u": lambda: run(of(Caputo(u, 0.5 + u / 4))),
    "free of t": lambda: run(of(Caputo(t * u, 0.5))),
    "cannot hold a time derivative": lambda: run(of(Caputo(Caputo(u, 0.5), 0.5))),
    "must be the unknown": lambda: run(of(Caputo(fem.Function(body.V), 0.5))),
    "no time derivative": lambda: run(u * v * dx),
    "No time derivative is left": lambda: run(
        ufl.derivative(Caputo(u, 0.5) ** 2 * dx + u**2 * dx, u, v)
    ),
    "TrialFunction": lambda: run(F + ufl.TrialFunction(body.V) * v * dx),
    "test function, once": lambda: run(F + u * dx),
    "no tags": lambda: run(F + v * dx(3)),
    "bdf2 takes only uniform": lambda: run(grid=GRADED, scheme=fracfem.BDF(2)),
    "l2 takes no adaptive": lambda: run(grid=ADAPTIVE, scheme=fracfem.L2()),
    "Adaptive.*wave": lambda: run(of(Caputo(u, 1.5)), ADAPTIVE),
    "bdf1 does not apply to a diffusion-wave": lambda: run(
        of(Caputo(u, 1.5)), scheme=fracfem.BDF(1)
    ),
    "l2 does not apply to a Riemann": lambda: run(
        of(RiemannLiouville(u, 0.5)), scheme=fracfem.L2()
    ),
    "tempering.*wave": lambda: run(of(Caputo(u, 1.5, tempering=1))),
    "gngf2 takes no `tempering`": lambda: run(
        of(Caputo(u, 0.5, tempering=1)), scheme=fracfem.GNGF2()
    ),
    "one constant alpha": lambda: run(
        of(Caputo(u, 0.5) + Caputo(u, 1)), scheme=fracfem.CrankNicolson()
    ),
    "data at t = 0": lambda: run(F + v / t * dx, scheme=fracfem.BDF(2)),
    "initial_rate": lambda: run(rate=1),
    "no order 7": lambda: fracfem.BDF(7),
    "theta": lambda: fracfem.BNTheta(0.7),
    "start_substeps": lambda: fracfem.BDF(2, start_substeps=4),
    "such as `L1": lambda: run(scheme=fracfem.L1),
    "underflow": lambda: fracfem.Graded(1, 1000, 200),
    "steps.*whole number": lambda: fracfem.Uniform(1, 2.5),
    "0.5 is followed by 0.4": lambda: run(grid=[0.5, 0.4]),
    "history_tolerance.*between": lambda: run(history_tolerance=1e-20),
    "direct history is exact": lambda: run(history="direct", history_tolerance=1e-4),
    "PETSc refused": lambda: run(petsc_options={"ksp_type": "conjugate"}),
    "holds no unknown": lambda: run(bcs=[fracfem.Dirichlet(0, [])]),
    "does not have": lambda: run(bcs=[fracfem.Dirichlet(0, [10**6])]),
    "has 2 components": lambda: run(bcs=[fracfem.Dirichlet([0, 1], body.faces)]),
    "no extent in z": lambda: run(bcs=[fracfem.Periodic("z")]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_handled_is_refused_by_name(message):
    with pytest.raises(fracfem.InputError, match=message):
        REFUSALS[message]()
