"""The term that `space.upwind` adds to the equation."""

from collections.abc import Callable

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fracfem.assembly.clock import Clock, timed_among
from fracfem.assembly.matrices import LocalMatrix
from fracfem.cases.building.regions import at_time
from fracfem.cases.building.setting import Setting
from fracfem.cases.building.translation import OFF_SWITCHES, Coefficients
from fracfem.cases.experiment.capacity import Storage
from fracfem.cases.terms.source import source
from fracfem.errors import InputError
from fracfem.expressions.tree import SPACE, number
from fracfem.forms.coefficients import FixedFunction, TimedFunction
from fracfem.forms.traversal import form_inputs
from fracfem.models.integrand import Load, Term
from fracfem.models.subdiffusion import diffusion_and_advection
from fracfem.models.upwinding import EdgeDiffusion, along_edges, streamline_test, strong_transport


class _Refilled(TimedFunction):
    """A function that is filled anew whenever time moves."""

    def __init__(
        self, space: fem.FunctionSpace, fill: Callable[[fem.Function, float], None]
    ) -> None:
        fem.Function.__init__(self, space)
        self._fill, self.breaks = fill, None

    def set_time(self, t: float) -> None:
        self._fill(self, t)


def algebraic(setting: Setting) -> Load:
    """Return the diffusion along edges, as a term on the right. Collective."""
    method, t = setting.method, fem.Constant(setting.method.mesh, 0.0)
    coefficients, clock = Coefficients(method, setting.u, t, setting.case.time.end), Clock(t)
    w, v = ufl.TrialFunction(method.V), ufl.TestFunction(method.V)
    b, conservative = coefficients.vector(setting.advection), setting.case.equation.is_conservative
    forms, fields = (
        [diffusion_and_advection(method, w, v, None, b, conservative)],
        setting.advection,
    )
    # A diffusion in u may vanish at any moment, so nothing may count on it.
    if not any("u" in piece.names for piece in setting.diffusion):
        D, fields = coefficients.matrix(setting.diffusion), fields + setting.diffusion
        forms.append(diffusion_and_advection(method, w, v, D, None))
    timed = timed_among(part for form in forms for part in form_inputs(form))
    matrices, edges = [LocalMatrix(form) for form in forms], EdgeDiffusion(method.V)

    def fill(tensor: fem.Function, time: float) -> None:
        clock.set(time, timed)
        for matrix in matrices:
            matrix.assemble()
        edges.fill(tensor, matrices[0].csr, matrices[1].csr if len(matrices) > 1 else None)

    moves = any("t" in piece.names for piece in fields)
    tensor = _Refilled(edges.space, fill) if moves else FixedFunction(edges.space)
    fill(tensor, float(setting.times[0]))
    return lambda w, v: -along_edges(tensor, w, v)


def streamline(setting: Setting, storage: Storage, derivative: Term, D: Term, b: Term) -> Load:
    """Return the whole residual, tested along the streamlines, as a term on the right."""
    method, along, fed = setting.method, D, source(setting, any_test=True)
    if storage.nonlinear:
        _require_steady_test(setting)
        # The history holds the tested amount, so τ must not change with t or u.
        u = number(
            OFF_SWITCHES
            * (
                setting.checker.extreme(setting.initial)
                or max(setting.boundaries.held, key=abs, default=0.0)
            )
        )
        frozen = at_time(setting.diffusion, float(setting.times[0]))
        along = setting.coefficients.matrix([piece.substitute("u", u) for piece in frozen])

    def load(w: Expr, v: Expr) -> ufl.Form:
        test = streamline_test(method, along.value, b.value, v)
        transport = strong_transport(method, w, D, b, setting.case.equation.is_conservative)
        terms = fed(w, test) - method.mass(derivative, test) - method.mass(transport, test)
        # τ is no polynomial, so the terms cancel for the true u only if they share one rule.
        rules = [integral.metadata() for integral in terms.integrals()]
        finest = max(rules, key=lambda rule: rule["quadrature_degree"])
        return ufl.Form([integral.reconstruct(metadata=finest) for integral in terms.integrals()])

    return load


def _require_steady_test(setting: Setting) -> None:
    orders = setting.case.equation.alpha
    varies = not isinstance(orders, float | tuple | None) and any(
        piece.names & SPACE for piece in setting.regions.split(orders, "alpha")
    )
    if varies or any("t" in piece.names for piece in setting.advection):
        raise InputError(
            "With a `capacity` in u, `space.upwind` under 'galerkin' takes no "
            f"{'`alpha` that is an expression in space' if varies else '`advection` in t'}. "
            "Set space.method = 'lumped'."
        )
