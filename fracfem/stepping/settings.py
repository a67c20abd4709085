"""The options of a march, checked."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fracfem.errors import InputError
from fracfem.schemes.checks import require_positive
from fracfem.solvers.linear.options import PetscOptions

DEFAULT_TOLERANCE = 1e-8
# An exact history still needs a rule for an order that varies. This is as fine as that gets.
FINEST_KERNEL = 1e-13


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `march` that say how the steps are solved and remembered."""

    history: str
    history_tolerance: float
    tolerance: float
    petsc_options: PetscOptions | None
    plain: bool
    # Whether automatic steps may choose the solver's tolerance, up to `tolerance`.
    follows_accuracy: bool = False

    def __post_init__(self) -> None:
        if self.history not in ("compressed", "direct"):
            raise InputError(
                f'`history` must be "compressed" or "direct", but is {self.history!r}.'
            )
        require_positive("history_tolerance", self.history_tolerance)
        require_positive("tolerance", self.tolerance)
        if self.tolerance >= 1:
            raise InputError(
                "The solver's `tolerance` is relative, so it must be below 1, not "
                f"{self.tolerance}."
            )
        if self.history == "direct" and self.history_tolerance != DEFAULT_TOLERANCE:
            raise InputError(
                "A direct history is exact, and has no `history_tolerance`. Leave it out."
            )
        if self.petsc_options is not None and not isinstance(self.petsc_options, Mapping):
            raise InputError('`petsc_options` must be a dictionary, such as {"pc_type": "gamg"}.')
        if not isinstance(self.plain, bool | np.bool_):
            raise InputError(f"`plain` must be True or False, but is {self.plain!r}.")

    @property
    def compression(self) -> float | None:
        """The tolerance of the compressed history, or None for a direct one."""
        return float(self.history_tolerance) if self.history == "compressed" else None

    @property
    def kernel_tolerance(self) -> float:
        return self.compression or FINEST_KERNEL
