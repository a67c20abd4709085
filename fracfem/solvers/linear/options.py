"""The user's PETSc options, kept under a prefix that no other solver shares."""

from collections.abc import Mapping
from itertools import count

import numpy as np
from petsc4py import PETSc

from fracfem.errors import warn

type OptionValue = str | float | bool | None
type PetscOptions = Mapping[str, OptionValue]

# PETSc reads the value of these as the name of a viewer, so the only way to say no is to omit them.
VIEWERS = ("monitor", "view", "converged_reason", "converged_rate")
_prefixes = count()


class Options:
    """Puts the user's options into PETSc's database, and reports those that go unused.

    `given` holds them by name. True sets a bare flag, as on PETSc's command line.
    """

    def __init__(self, options: PetscOptions | None) -> None:
        self.prefix = f"fracfem{next(_prefixes)}_"
        self.given: dict[str, OptionValue] = {}
        self._own: set[str] = set()
        for key, value in (options or {}).items():
            name = str(key).lstrip("-")
            if isinstance(value, bool | np.bool_):
                if not value and any(word in name for word in VIEWERS):
                    continue
                value = None if value else "false"
            self.given[name] = value
            PETSc.Options(self.prefix).setValue(name, value)
        self._unreported = bool(self.given)

    def has(self, *starts: str) -> bool:
        """Tell whether the name of any given option starts with one of these."""
        return any(name.startswith(starts) for name in self.given)

    @property
    def steers(self) -> bool:
        """Whether any given option changes the solver, and does not merely watch it."""
        return any(not any(word in name for word in VIEWERS) for name in self.given)

    def set_default(self, name: str, value: OptionValue) -> None:
        """Set an option unless the user has. petsc4py reaches some settings only so."""
        if name not in self.given:
            self._own.add(name)
            PETSc.Options(self.prefix).setValue(name, value)

    def report_unused(self) -> None:
        """Warn, once, of the given options that PETSc has not read. Call it after a solve."""
        if not self._unreported:
            return
        self._unreported = False
        unused = [name for name in self.given if not PETSc.Options().used(self.prefix + name)]
        if not unused:
            return
        cure = "Check the spelling, and that each suits the chosen ksp_type and pc_type."
        if any(name.startswith("snes_") for name in unused):
            cure += " Options that start with snes_ apply to the plain solver alone."
        noun = "options" if len(unused) > 1 else "option"
        warn(f"PETSc did not use the {noun} {', '.join(unused)}. {cure}")

    def close(self) -> None:
        for name in (*self.given, *self._own):
            PETSc.Options(self.prefix).delValue(name)


def name_of(reasons: type, code: int) -> str:
    """Return the name under which one of PETSc's classes of reasons lists this code."""
    return next(name for name, value in vars(reasons).items() if value == code)


def cause_of(error: PETSc.Error) -> str:
    """Return the last line of PETSc's message, without its rank."""
    return str(error).splitlines()[-1].split("] ", 1)[-1]
