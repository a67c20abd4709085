"""Typed access to one table of a case file, with messages that name the key."""

import math
import os
import unicodedata
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from fracfem.cases.case import KEYS
from fracfem.cases.reading.scope import Scope, describe
from fracfem.errors import InputError, option, suggest
from fracfem.expressions.tree import Expression


def keywords(written: object, name: str, choices: Sequence[str]) -> dict[str, object]:
    """Return the entries of a table under their keys in lower case, and refuse unknown keys."""
    if not isinstance(written, dict):
        raise InputError(f"`{name}` must be a table of keys, not {describe(written)}.")
    entries: dict[str, object] = {}
    for key, value in written.items():
        word, dotted = key.strip().lower(), f"{name}.{key}".lstrip(".")
        if word in entries:
            raise InputError(f"`{dotted}` stands twice, in different letter case. Keep one.")
        if word not in choices:
            homes = " or ".join(f"[{table}]" for table, keys in KEYS.items() if word in keys)
            home = f"'{word}' belongs under {homes}. " if homes else ""
            raise InputError(f"Unknown key `{dotted}`. {home}{suggest(key, choices)}")
        entries[word] = value
    return entries


class Table:
    """One table of a case. Each method returns a checked value, or raises an error that names it.

    The methods whose names start with `as_` check a value that the caller has already taken out.
    """

    def __init__(self, name: str, written: object, scope: Scope, keys: Sequence[str] = ()) -> None:
        self.name, self.scope = name, scope
        self.entries = keywords(written, name, keys or KEYS[name.partition(".")[0]])

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def get(self, key: str, default: object = None) -> object:
        """The value as it was written. A key with no default is required."""
        if key not in self and default is None:
            raise InputError(f"`{self.name}.{key}` is missing, and it has no default. Add it.")
        return self.entries.get(key, default)

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"`{self.name}.{key}` {message}")

    def refuse(self, keys: str, reason: str) -> None:
        """Refuse any of these space-separated keys, since they would do nothing."""
        for key in keys.split():
            if key in self:
                unset = option(f"--set {self.name}.{key}=")
                raise self.error(
                    key, f"does not apply: {reason}. Remove it, or unset it with {unset}"
                )

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        return self.as_choice(key, self.get(key, default), choices)

    def as_choice(self, key: str, written: object, choices: Collection[str]) -> str:
        word = written.strip().lower() if isinstance(written, str) else ""
        if word not in choices:
            raise self.error(key, f"cannot be {describe(written)}. {suggest(word, choices)}")
        return word

    def flag(self, key: str, default: bool) -> bool:
        written = self.get(key, default)
        if isinstance(written, bool):
            return written
        return self.as_choice(key, written, ("true", "false")) == "true"

    def expression(
        self, key: str, variables: Collection[str], default: object = None
    ) -> Expression:
        return self.as_expression(key, self.get(key, default), variables)

    def as_expression(
        self, key: str, written: object, variables: Collection[str] = ()
    ) -> Expression:
        return self.scope.expression(written, f"{self.name}.{key}", variables)

    def as_number(self, key: str, written: object) -> float:
        value = self.as_expression(key, written).tree.value
        if not math.isfinite(value):
            raise self.error(key, f"must be a finite number, not {value}.")
        return value

    def number(
        self, key: str, rule: str, test: Callable[[float], bool], default: float | None = None
    ) -> float:
        value = self.as_expression(key, self.get(key, default)).tree.value
        if not (math.isfinite(value) and test(value)):
            raise self.error(key, f"must be {rule}, not {value:.15g}.")
        return value

    def positive(self, key: str, default: float | None = None) -> float:
        return self.number(key, "a positive number", lambda value: value > 0, default)

    def fraction(self, key: str, default: float) -> float:
        return self.number(key, "above 0 and below 1", lambda value: 0 < value < 1, default)

    def whole(self, key: str, least: int, default: int | None = None) -> int:
        return self.as_whole(key, self.get(key, default), least)

    def as_whole(self, key: str, written: object, least: int) -> int:
        value = self.as_number(key, written)
        if round(value) < least or not math.isclose(value, round(value), rel_tol=1e-13):
            raise self.error(key, f"must be a whole number of at least {least}, not {value:.15g}.")
        return round(value)

    def listed(self, key: str, default: object = None) -> list[object]:
        """A list, where a lone value stands for a list of one."""
        written = self.get(key, default)
        return written if isinstance(written, list) else [written]

    def numbers(self, key: str, default: object = None) -> tuple[float, ...]:
        return tuple(self.as_number(key, item) for item in self.listed(key, default))

    def path(self, key: str, folder: Path) -> Path:
        """Return a path. Windows separators are understood, and accents in either Unicode form."""
        written = self.get(key)
        if not isinstance(written, str) or not written.strip() or "\0" in written:
            raise self.error(key, f"takes a path in quotes, not {describe(written)}.")
        plain = os.path.expanduser(written.replace("\\", "/"))
        spellings = [plain, *(unicodedata.normalize(form, plain) for form in ("NFC", "NFD"))]
        paths = [folder / spelling for spelling in spellings]
        return next((path for path in paths if os.path.exists(path)), paths[0])
