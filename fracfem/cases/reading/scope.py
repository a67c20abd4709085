"""The names that expressions may use: variables, parameters and alpha."""

import math
import re
from collections.abc import Callable, Collection
from functools import partial

from fracfem.errors import InputError
from fracfem.expressions.parser import CONSTANTS, NAME, Unavailable, parse
from fracfem.expressions.tree import AXES, SPACE, Expression, Node, number, variable

VARIABLES = (*AXES, "t", "u")
MAX_CHAIN = 16


class Scope:
    """Parses expressions. Parameters may use each other and alpha, and alpha them, in any order."""

    def __init__(self, parameters: dict[str, object], alpha: object) -> None:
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
        self._pending: list[str] = []
        self.unused = set(parameters)
        self.parameters = {name: self._definition(name).value for name in parameters}

    def expression(self, written: object, key: str, variables: Collection[str] = ()) -> Expression:
        """Parse the value of a key. With "alpha" among the variables, the order is left open."""
        if isinstance(written, bool) or not isinstance(written, str | int | float):
            raise InputError(f"`{key}` takes a number or an expression, not {describe(written)}.")
        if not isinstance(written, str):
            finite = isinstance(written, float) or abs(written) < 1e308
            return Expression(written, number(written if finite else math.inf), key)
        names: dict[str, Callable[[], Node]] = {
            **{name: partial(self._variable, name, variables) for name in VARIABLES},
            "alpha": partial(self._order, variables),
            **{name: partial(self._parameter, name) for name in self._written},
        }
        return Expression(written, parse(written, names, key), key)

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

    def _definition(self, name: str) -> Node:
        if name in self._pending:
            circle = " → ".join([*self._pending[self._pending.index(name) :], name])
            raise InputError(f"'{name}' is defined by itself: {circle}. Give one of them a number.")
        if name not in self._known:
            if len(self._pending) >= MAX_CHAIN:
                raise InputError(f"Define the parameter '{name}' above those that use it.")
            self._pending.append(name)
            if name == "alpha":
                tree = self.expression(self._alpha, "equation.alpha", SPACE).tree
            else:
                tree = self.expression(self._written[name], f"parameters.{name}").tree
                if not math.isfinite(tree.value):
                    raise InputError(f"`parameters.{name}` must be finite, not {tree.value}.")
            self._known[self._pending.pop()] = tree
        return self._known[name]


def describe(value: object) -> str:
    """A TOML value in a message."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else f"a list of {len(value)}"
    return str(value).lower() if isinstance(value, bool) else f"'{str(value)[:60]}'"
