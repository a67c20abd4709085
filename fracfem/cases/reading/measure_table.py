"""The table [measures], whose expressions may also hold integrals, fluxes and values at points."""

import math
import re
from collections import ChainMap
from collections.abc import Callable
from functools import partial

from fracfem.cases.case import Measures, Quantity
from fracfem.cases.reading.scope import VARIABLES, Scope, describe
from fracfem.errors import InputError
from fracfem.expressions.parser import CONSTANTS, NAME, Parser, Token, Unavailable
from fracfem.expressions.tree import Expression, Node, variable

USAGE = {
    "at": "at(u, 0.5), with one number for each axis",
    "integral": "integral(u), or integral(u, 'name') for a region or faces",
    "mean": "mean(u), or mean(u, 'name') for a region or faces",
    "flux": "flux('xmax'), with the faces named as for `on`",
    "cumulative": "cumulative(m), or cumulative(m, order) with a constant order",
}
COLUMNS = r"t|integral|min|max|probe_[0-9]+"
QUOTES = {"'": "'", '"': '"', "‘": "’", "“": "”"}
HIGHEST_ORDER, LONGEST_CHAIN = 10, 40


def read_measures(written: object, scope: Scope) -> Measures:
    """Read the measures, which may use each other in any order."""
    if not isinstance(written, dict):
        raise InputError(f"`measures` must be a table of keys, not {describe(written)}.")
    for name in written:
        if not re.fullmatch(NAME, name):
            raise InputError(
                f"The measure {name!r} needs a name like a parameter's. "
                "Use letters, digits and underscores, and start with a letter."
            )
        if re.fullmatch(COLUMNS, name):
            raise InputError(f"The measure '{name}' is a column of series.csv already: rename it.")
        if name in scope.parameters:
            raise InputError(f"'{name}' is both a measure and a parameter. Rename one of them.")
        if name in (*VARIABLES, *CONSTANTS, "alpha", "π"):
            raise InputError(f"The measure '{name}' is a built-in name: rename it.")
    reader = MeasureReader(written, scope)
    named = {name: reader.named(name) for name in written}
    return Measures(named, tuple(reader.quantities))


class MeasureReader:
    """Parses measures. Each quantity that they hold becomes the variable #0, #1, … of its tree."""

    def __init__(self, written: dict[str, object], scope: Scope) -> None:
        self._written, self._scope = written, scope
        self._known: dict[str, Expression] = {}
        self._open: list[str] = []
        self.quantities: dict[Quantity, Node] = {}

    def named(self, name: str) -> Expression:
        """Return one of the table's measures."""
        if name in self._open:
            links = " → ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"The measure '{name}' is defined by itself: {links}.")
        if len(self._open) > LONGEST_CHAIN:
            raise InputError(
                f"The measure '{self._open[0]}' leads through more than {LONGEST_CHAIN} others. "
                "Write each after those that it uses."
            )
        if name not in self._known:
            self._open.append(name)
            self._known[name] = self.expression(self._written[name], f"measures.{name}")
            self._open.pop()
        return self._known[name]

    def expression(self, written: object, key: str) -> Expression:
        """Parse a measure that stands under any key."""
        if not isinstance(written, str):
            return self._scope.expression(written, key)
        parser = _MeasureParser(written, self._scope.names(("t",)), key, self._scope.tables)
        parser.quantities = self.quantities
        own: dict[str, Callable[[], Node]] = {n: partial(self._tree, n) for n in self._written}
        own |= {name: partial(parser.of_the_field, name) for name in VARIABLES if name != "t"}
        parser.names = ChainMap(own, dict(parser.names))
        return Expression(written, parser.whole(), key)

    def _tree(self, name: str) -> Node:
        return self.named(name).tree


class _MeasureParser(Parser):
    quantities: dict[Quantity, Node]
    _in_field = False  # whether x and u have a meaning at the present token

    def of_the_field(self, name: str) -> Node:
        if not self._in_field:
            raise Unavailable(
                f"'{name}' has many values, and a measure has one. Put it inside at(...), "
                "integral(...) or mean(...)."
            )
        return variable(name)

    def functions(self) -> list[str]:
        return [*super().functions(), *USAGE]

    def call(self, token: Token) -> Node:
        kind = token.text.lower()
        if kind not in USAGE or token.text in self.tables:
            return super().call(token)
        self.take()
        outer, self._in_field = self._in_field, kind in ("at", "integral", "mean")
        tree = None if kind == "flux" else self.comparison()
        self._in_field = False
        more = [self._argument()] if tree is None else []
        while self.next.text == ",":
            self.take()
            more.append(self._argument())
        self._in_field = outer
        self.expect(")")
        numbers = tuple(part for part in more if isinstance(part, float))
        wrong = self.error(token, f"Write {USAGE[kind]}.")
        if kind in ("at", "cumulative"):
            if len(numbers) < len(more) or len(more) not in ((1, 2, 3) if kind == "at" else (0, 1)):
                raise wrong
            if kind == "at":
                return self._variable(Quantity(kind, tree, point=numbers, key=self.key))
            return self._cumulative(token, tree, numbers[0] if numbers else 1.0)
        if None in more or not all(number.is_integer() for number in numbers):
            raise wrong
        on = tuple(part if isinstance(part, str) else int(part or 0) for part in more)
        return self._variable(Quantity(kind, tree, on=on, key=self.key))

    def _argument(self) -> str | float | None:
        """Read a name in quotes, or a finite number. None stands for anything else."""
        opening = self.next
        if opening.text not in QUOTES:
            unknown = opening.kind == "name" and opening.text not in {*self.names, *CONSTANTS}
            if unknown and self.tokens[self.position + 1].text in (")", ","):
                raise self.error(
                    opening,
                    f"Unknown name '{opening.text}'. The name of a region or of faces stands "
                    "in quotes.",
                )
            tree = self.comparison()
            return None if tree.names or not math.isfinite(tree.value) else tree.value
        end = self.text.find(QUOTES[opening.text], opening.start + 1)
        if end < 0:
            raise self.error(opening, "This quote is never closed.")
        while self.next.start <= end:
            self.take()
        return self.text[opening.start + 1 : end]

    def _cumulative(self, token: Token, tree: Node | None, order: float) -> Node:
        """Write an integral of any order as a chain of orders up to 1."""
        assert tree is not None
        if not 0 <= order <= HIGHEST_ORDER:
            raise self.error(token, f"The order must be from 0 to {HIGHEST_ORDER}, not {order:g}.")
        for part in [1.0] * int(order) + [order % 1] * bool(order % 1):
            tree = self._variable(Quantity("cumulative", tree, order=part, key=self.key))
        return tree

    def _variable(self, quantity: Quantity) -> Node:
        return self.quantities.setdefault(quantity, variable(f"#{len(self.quantities)}"))
