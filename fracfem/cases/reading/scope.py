"""The names that expressions may use: variables, parameters and alpha."""

import math
import re
from collections import ChainMap
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial

from fracfem.errors import InputError
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.parser import CONSTANTS, NAME, Names, Unavailable, names_in, parse
from fracfem.expressions.tree import AXES, SPACE, Expression, Node, number, variable

VARIABLES = (*AXES, "t", "u")
SHOWN_LINKS = 12  # of a circle of definitions


class Scope:
    """Parses expressions. Parameters may use each other and alpha, and alpha them, in any order."""

    def __init__(
        self,
        parameters: dict[str, object],
        alpha: object,
        tables: Mapping[str, Callable[["Scope"], Lookup]] | None = None,
    ) -> None:
        for name in parameters:
            if name in (*VARIABLES, *CONSTANTS, "alpha", "π"):
                place = " It belongs under [equation]." if name == "alpha" else ""
                raise InputError(f"The parameter '{name}' is a built-in name: rename it.{place}")
            if not re.fullmatch(NAME, name):
                raise InputError(
                    f"The parameter '{name}' cannot stand in an expression. "
                    "Use letters, digits and underscores, and start with a letter."
                )
        self._written, self._alpha = parameters, alpha
        self._known: dict[str, Node] = {}
        self._names: dict[str, Callable[[], Node]] = {
            name: partial(self._parameter, name) for name in parameters
        }
        self.tables = {name: partial(read, self) for name, read in (tables or {}).items()}
        self.unused = set(parameters)
        self.parameters = {name: self._definition(name).value for name in parameters}

    def expression(self, written: object, key: str, variables: Collection[str] = ()) -> Expression:
        """Parse the value of a key. With "alpha" among the variables, the order is left open."""
        if isinstance(written, bool) or not isinstance(written, str | int | float):
            raise InputError(f"`{key}` takes a number or an expression, not {describe(written)}.")
        if not isinstance(written, str):
            finite = isinstance(written, float) or abs(written) < 1e308
            return Expression(written, number(written if finite else math.inf), key)
        tree = parse(written, self.names(variables), key, self.tables)
        return Expression(written, tree, key)

    def names(self, variables: Collection[str]) -> Names:
        """Return what each name stands for, in an expression of these variables."""
        names: dict[str, Callable[[], Node]] = {
            **{name: partial(self._variable, name, variables) for name in VARIABLES},
            **{name: partial(variable, name) for name in variables if name not in VARIABLES},
            "alpha": partial(self._order, variables),
        }
        return ChainMap(self._names, names)

    def _variable(self, name: str, variables: Collection[str]) -> Node:
        if name in variables:
            return variable(name)
        allowed = ", ".join(other for other in (*VARIABLES, "alpha") if other in variables)
        rule = f"may depend only on {allowed}" if allowed else "must be a constant"
        raise Unavailable(f"'{name}' has no meaning here: this value {rule}.")

    def _parameter(self, name: str) -> Node:
        self.unused.discard(name)
        return self._definition(name)

    def _order(self, variables: Collection[str]) -> Node:
        if "alpha" in variables:
            return variable("alpha")
        if self._alpha is not None and not isinstance(self._alpha, list | dict):
            order = self._definition("alpha")
            if order.names <= set(variables):
                return order
        raise Unavailable(
            "'alpha' has no single value here, since the case does not give it as one number. "
            "Write the order that you mean, or a parameter."
        )

    def _definition(self, wanted: str) -> Node:
        """Parse a parameter or alpha, after all that it uses. A chain may have any length."""
        path = [] if wanted in self._known else [(wanted, self._uses(wanted))]
        on_path = {wanted}
        while path:
            name, uses = path[-1]
            used = next((other for other in uses if other not in self._known), None)
            if used is None:
                self._known[name] = self._parsed(path.pop()[0])
            elif used in on_path:
                names = [link for link, _ in path]
                circle = [*names[names.index(used) :], used]
                if len(circle) > SHOWN_LINKS:
                    circle[SHOWN_LINKS - 2 : -1] = ["…"]
                links = " → ".join(circle)
                raise InputError(
                    f"'{used}' is defined by itself: {links}. Give one of them a number."
                )
            else:
                path.append((used, self._uses(used)))
                on_path.add(used)
        return self._known[wanted]

    def _uses(self, name: str) -> Iterator[str]:
        """Yield the parameters, and alpha, that stand in a definition."""
        written = self._alpha if name == "alpha" else self._written[name]
        for word in names_in(written) if isinstance(written, str) else ():
            if word in self._written:
                yield word
            elif word.lower() == "alpha" and isinstance(self._alpha, str | int | float):
                yield "alpha"

    def _parsed(self, name: str) -> Node:
        if name == "alpha":
            return self.expression(self._alpha, "equation.alpha", SPACE | {"t"}).tree
        tree = self.expression(self._written[name], f"parameters.{name}").tree
        if not math.isfinite(tree.value):
            raise InputError(f"`parameters.{name}` must be finite, not {tree.value}.")
        return tree


def describe(value: object) -> str:
    """A TOML value in a message."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else f"a list of {len(value)}"
    return str(value).lower() if isinstance(value, bool) else f"'{str(value)[:60]}'"
