"""Which control chooses the steps for which kind of grid."""

from fracfem.schemes.grids import Adaptive, Automatic, Grid
from fracfem.stepping.control.adaptive import AdaptiveControl
from fracfem.stepping.control.automatic.choosing import AutomaticControl
from fracfem.stepping.control.automatic.course import Course, CourseControl
from fracfem.stepping.control.fixed import Control

CONTROLS: dict[type, type[Control]] = {
    Adaptive: AdaptiveControl,
    Automatic: AutomaticControl,
    Course: CourseControl,
}


def control_for(grid: Grid) -> type[Control]:
    """Return the control that is registered for this kind of grid, or that for fixed grids."""
    return next((CONTROLS[kind] for kind in type(grid).__mro__ if kind in CONTROLS), Control)
