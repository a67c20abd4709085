"""Which scheme, grid and memory go together."""

from collections.abc import Sequence

from fracfem.errors import InputError
from fracfem.history.readings import Reading
from fracfem.schemes.averaged import AveragedRule
from fracfem.schemes.grids import Automatic, Grid, Timeline
from fracfem.schemes.polynomial.pieces import Pieces
from fracfem.schemes.polynomial.rule import PolynomialRule, Polynomials
from fracfem.schemes.rules import Rule, Scheme

RIEMANN_LIOUVILLE = "a Riemann-Liouville derivative, as in the Fokker-Planck equation"
WAVE = "a diffusion-wave (alpha above 1)"


def rule_for(scheme: Scheme, grid: Grid, timeline: Timeline, readings: Sequence[Reading]) -> Rule:
    """Return the scheme's rule for this grid and these derivatives, or refuse the pairing."""
    if not isinstance(scheme, Scheme):
        raise InputError(f"`scheme` must be a scheme, such as `L1()` or `BDF(2)`, not {scheme!r}.")
    anchors = {reading.anchor for reading in readings}
    kernels = {reading.kernel for reading in readings}
    name = scheme.name
    if any(r.anchor == "rate" and r.kernel.tempering for r in readings):
        raise InputError(f"`tempering` does not apply to {WAVE}. Leave it out.")
    if isinstance(scheme, Polynomials):
        estimates = isinstance(grid, Automatic)
        return PolynomialRule(Pieces(timeline, waves="rate" in anchors), estimates=estimates)
    for anchor, memory in (("value", RIEMANN_LIOUVILLE), ("rate", WAVE)):
        if anchor in anchors and not scheme.anchors:
            raise InputError(f"The scheme {name} does not apply to {memory}. Use l1.")
        if anchor in anchors and not timeline.fixed:
            raise InputError(
                f"Adaptive steps (a time `tolerance`) do not apply to {memory}. Name an "
                "`accuracy`, or give the steps."
            )
    if not timeline.fixed and not scheme.adapts:
        raise InputError(
            f"The scheme {name} takes no adaptive steps (a time `tolerance`). Use l1, "
            "or give the steps."
        )
    if scheme.uniform_only and not timeline.uniform:
        raise InputError(
            f"The scheme {name} takes only uniform steps, with a grading of 1. On graded steps "
            "use l1, l2 or alikhanov."
        )
    if not scheme.tempers and any(kernel.tempering for kernel in kernels):
        raise InputError(f"The scheme {name} takes no `tempering`. Use bdf2, l1, l2 or alikhanov.")
    if scheme.two_level and len({order for k in kernels for order in k.orders}) > 1:
        raise InputError(
            f"The scheme {name} takes one constant alpha: no sum, distribution or alpha that "
            "varies in space. Use bdf2, l1, l2 or alikhanov."
        )
    if anchors != {None}:
        return AveragedRule(timeline, waves="rate" in anchors)
    return scheme.rule(timeline, [reading.mean_order_over(timeline.end) for reading in readings])
