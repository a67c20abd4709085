"""A case that is given as a dictionary, turned into what its file would hold."""

import datetime
import os
import unicodedata
from collections.abc import Mapping
from numbers import Integral, Real

import numpy as np

from fracfem.errors import InputError

# No key of a case lies nearly this deep, so anything deeper holds itself.
MAX_DEPTH = 20


def as_document(tables: Mapping[str, object]) -> dict[str, object]:
    """A copy that shares nothing with the tables, and holds only what TOML can."""
    return _table(tables, ())


def _table(table: Mapping, place: tuple[str, ...]) -> dict[str, object]:
    entries = {}
    for key, value in table.items():
        # A region may go by its number.
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise InputError(f"{_named(place)} has the key {key!r}. Write it as a string.")
        name = _text(str(key), place)
        if name in entries:
            raise InputError(f"{_named((*place, name))} stands twice. Keep one.")
        entries[name] = _value(value, (*place, name))
    return entries


def _value(value: object, place: tuple[str, ...]) -> object:
    if len(place) > MAX_DEPTH:
        raise InputError(f"{_named(place[:2])} holds itself, or nests its lists too deeply.")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    match value:
        case bool() | np.bool_():
            return bool(value)
        case Integral():
            return int(value)
        case Real():
            return float(value)
        case str():
            return _text(value, place)
        case os.PathLike():
            return _text(os.fsdecode(value), place)
        case datetime.date() | datetime.time():
            return value
        case Mapping():
            return _table(value, place)
        case list() | tuple() | range():
            return [_value(item, (*place, str(number))) for number, item in enumerate(value, 1)]
        case None:
            cure = "For a key's default, leave the key out."
            raise InputError(f"{_named(place)} is None, which a case cannot hold. {cure}")
    cure = "Give a number, a string, a path, True or False, or a list or dictionary of those."
    if callable(value):
        cure = 'Write a formula as a string, such as "sin(pi*x)".'
    raise InputError(
        f"{_named(place)} has the type {type(value).__name__}, which a case cannot hold. {cure}"
    )


def _text(text: str, place: tuple[str, ...]) -> str:
    """With accents in the one form that they have in a case file once it is read."""
    try:
        return unicodedata.normalize("NFC", text.encode().decode())
    except UnicodeEncodeError:
        raise InputError(f"{_named(place)} holds {text!r}, which is not valid Unicode.") from None


def _named(place: tuple[str, ...]) -> str:
    return f"`{'.'.join(place)}`" if place else "The case"
