"""Which control chooses the steps for which kind of grid."""

from fracfem.schemes.grids import Adaptive, Grid
from fracfem.stepping.control.adaptive import AdaptiveControl
from fracfem.stepping.control.fixed import Control

CONTROLS: dict[type, type[Control]] = {
    Adaptive: AdaptiveControl,
}


def control_for(grid: Grid) -> type[Control]:
    """Return the control that is registered for this kind of grid, or that for fixed grids."""
    return next((CONTROLS[kind] for kind in type(grid).__mro__ if kind in CONTROLS), Control)
