"""A case as it was written, with its expressions whole, so that its parameters can be changed."""

from collections.abc import Mapping
from copy import deepcopy

from fracfem.cases.case import KEYS, Case, Document, as_key, as_toml


def portable(document: Document, case: Case) -> Document:
    """Return a copy of a case's tables, with keywords in lower case and with absolute paths."""
    tables = deepcopy(document)
    for name, table in tables.items():
        if name in (*KEYS, "fit") and isinstance(table, dict):
            tables[name] = _lower(table)
    for name, key in (("mesh", "file"), ("mesh", "facets"), ("output", "directory")):
        if key in tables.get(name, {}):
            tables[name][key] = getattr(getattr(case, name), key)
    for name, data in case.data.items():
        tables["data"][name] = _lower(tables["data"][name]) | {"file": data.request.file}
    return tables


def with_values(document: Document, values: Mapping[str, float]) -> Document:
    """Return portable tables with other values of some parameters, or of alpha."""
    parameters, equation = document.get("parameters", {}) | dict(values), dict(document["equation"])
    if "alpha" in parameters:
        equation["alpha"] = parameters.pop("alpha")
        if equation["alpha"] <= 1:  # a wave's first rate has no place in its classical rival
            equation.pop("initial_rate", None)
    return document | {"parameters": parameters, "equation": equation}


def text_of(document: Document) -> str:
    """Return the text of a case file that has these tables."""
    return "\n".join(
        block for name, table in document.items() for block in _blocks(as_key(name), table)
    )


def _blocks(name: str, table: Document | list[Document], brackets: str = "[{}]") -> list[str]:
    if isinstance(table, list):
        return [block for entry in table for block in _blocks(name, entry, "[[{}]]")]
    headed = [key for key in table if name == "data" or (name, key) == ("fit", "curve")]
    lines = [f"{as_key(key)} = {as_toml(table[key])}" for key in table if key not in headed]
    own = ["\n".join([brackets.format(name), *lines, ""])] if lines else []
    return own + [b for key in headed for b in _blocks(f"{name}.{as_key(key)}", table[key])]


def _lower(table: Document) -> Document:
    return {key.strip().lower(): value for key, value in table.items()}
