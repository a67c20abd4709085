"""Parsing an expression. The text is only ever data: nothing in it reaches `eval`."""

import math
import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

from fracfem.errors import InputError, suggest
from fracfem.expressions.functions import COMPARISONS, FUNCTIONS
from fracfem.expressions.lookups import Lookup
from fracfem.expressions.tree import Node, apply, join, number

MAX_LENGTH = 20_000
MAX_DEPTH = 64
CONSTANTS = {"pi": math.pi, "e": math.e}
# Signs that come with a formula pasted from a paper.
TYPESET = {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "**": "^", "π": "pi"}
NAME = r"[^\W\d²³][^\W²³]*"
TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|\S)"
)
ARGUMENTS = {"where": (3,), "min": (2,), "max": (2,), "bessel_j": (2,), "mittag_leffler": (2, 3)}
ARGUMENTS |= {"mod": (2,), "atan2": (2,)}
DECIMAL_COMMA = "If that is a decimal comma, write a point: 0.5, not 0,5."
HINTS = {
    "=": "Write == to compare.",
    **dict.fromkeys(("and", "&"), "For 'a and b', multiply the comparisons: (a) * (b)."),
    **dict.fromkeys(("or", "|"), "For 'a or b', write max(a, b)."),
    **dict.fromkeys(("if", "?"), "Write a choice as where(test, a, b)."),
    **dict.fromkeys("[]{}", "Use round brackets, and x, y and z for the coordinates."),
    **dict.fromkeys("²³", "Write a power with ^."),
    ")": "It closes no bracket.",
}

# What each name stands for. It is asked for late, and may refuse with an InputError.
type Names = Mapping[str, Callable[[], Node]]
type Tables = Mapping[str, Callable[[], Lookup]]


class Token(NamedTuple):
    kind: str
    text: str
    start: int


class Unavailable(InputError):
    """A name that exists, but has no meaning under this key."""


def parse(text: str, names: Names, key: str, tables: Tables | None = None) -> Node:
    """The tree of `text`, which stands under `key`."""
    return Parser(text, names, key, tables or {}).whole()


def names_in(text: str) -> list[str]:
    """Return the names that an expression uses, apart from those of functions."""
    tokens = list(TOKEN.finditer(text[:MAX_LENGTH] + " ;"))
    return [token[0] for token, after in pairwise(tokens) if token["name"] and after[0] != "("]


class Parser:
    """Recursive descent, with one method for each level of binding, the loosest first."""

    def __init__(self, text: str, names: Names, key: str, tables: Tables) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"`{key}` is {len(text):,} characters long, and the limit is {MAX_LENGTH:,}. "
                "Move repeated numbers to [parameters]."
            )
        self.text, self.names, self.key, self.tables = text, names, key, tables
        self.tokens = [
            Token(str(match.lastgroup), TYPESET.get(match[0], match[0]), match.start())
            for match in TOKEN.finditer(text)
        ]
        self.tokens.append(Token("end", "", len(text)))
        self.position = self.nesting = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def whole(self) -> Node:
        """Return the tree of the whole text."""
        tree = self.comparison()
        self.expect("")
        return tree

    def functions(self) -> list[str]:
        """Return the names that may be called."""
        return [*self.tables, *FUNCTIONS]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def comparison(self) -> Node:
        """a < b < c means what it does in mathematics."""
        left, tests = self.sum(), []
        while self.next.text in COMPARISONS:
            sign, right = self.take().text, self.sum()
            tests.append(apply(sign, left, right))
            left = right
        tree = join("*", tests) if tests else left
        self.limit(tree.depth)
        return tree

    def sum(self) -> Node:
        terms = [self.product()]
        while self.next.text in ("+", "-"):
            sign, term = self.take().text, self.product()
            terms.append(term if sign == "+" else apply("negate", term))
        return join("+", terms)

    def product(self) -> Node:
        above, below = [self.power()], list[Node]()
        while self.next.text in ("*", "/"):
            (above if self.take().text == "*" else below).append(self.power())
        return apply("/", join("*", above), join("*", below)) if below else join("*", above)

    def power(self) -> Node:
        """A sign binds less tightly than the power after it, and powers group from the right."""
        self.limit(self.nesting)
        self.nesting += 1
        if self.next.text in ("+", "-"):
            tree = self.power() if self.take().text == "+" else apply("negate", self.power())
        else:
            tree = self.atom()
            if self.next.text == "^":
                self.take()
                tree = apply("^", tree, self.power())
        self.nesting -= 1
        return tree

    def atom(self) -> Node:
        token = self.take()
        if token.kind == "number":
            return number(float(token.text))
        if token.kind == "name":
            return self.call(token) if self.next.text == "(" else self.name(token)
        if token.text != "(":
            found = f"'{token.text}'" if token.text else "the end"
            raise self.error(token, f"Expected a number, a name or '(', but found {found}.")
        tree = self.comparison()
        self.expect(")")
        return tree

    def name(self, token: Token) -> Node:
        word = token.text
        if word not in self.names and word.lower() in ("pi", "alpha"):
            word = word.lower()
        if word in CONSTANTS:
            return number(CONSTANTS[word])
        if word in self.names:
            try:
                return self.names[word]()
            except Unavailable as reason:
                raise self.error(token, str(reason)) from None
        if word.lower() in FUNCTIONS or word in self.tables:
            raise self.error(token, f"'{word}' is a function: write {word}(...).")
        if word in ("np", "numpy", "math", "ufl"):
            raise self.error(token, f"Leave out '{word}.', and write exp(x) or pi alone.")
        choices = suggest(word, [*self.names, *CONSTANTS])
        raise self.error(token, f"Unknown name '{word}'. {choices} Define others in [parameters].")

    def call(self, token: Token) -> Node:
        function = token.text.lower()
        counts = ARGUMENTS.get(function, (1,))
        if token.text in self.tables:
            function = lookup = self.tables[token.text]()
            counts = (lookup.arity,)
        elif function not in FUNCTIONS:
            if token.text in self.names or token.text in CONSTANTS:
                raise self.error(token, f"'{token.text}' is not a function. Write * to multiply.")
            nearest = suggest("log" if function == "ln" else function, self.functions())
            raise self.error(token, f"Unknown function '{token.text}'. {nearest}")
        self.take()
        arguments, commas = [self.comparison()], list[Token]()
        while self.next.text == ",":
            commas.append(self.take())
            arguments.append(self.comparison())
        self.expect(")")
        tight = [comma for comma in commas if self.within_number(comma)]
        if len(arguments) not in counts and not (function in ("min", "max") and commas):
            wanted = " or ".join(map(str, counts)) + (
                " argument" if counts == (1,) else " arguments"
            )
            hint = f" {DECIMAL_COMMA}" if tight else ""
            raise self.error(token, f"{token.text} takes {wanted}, not {len(arguments)}.{hint}")
        # With spaces after its other commas, max(u, 0,5) may well mean max(u, 0.5).
        if tight and function != "where" and any(self.text[c.start + 1] == " " for c in commas):
            raise self.error(tight[0], f"{DECIMAL_COMMA} If not, put a space after it.")
        if function in ("min", "max"):
            return join(function, arguments)
        if function == "mittag_leffler" and len(arguments) == 2:
            arguments.insert(1, number(1))
        return apply(function, *arguments)

    def within_number(self, comma: Token) -> bool:
        before = re.search(r"(?<![\w.])\d+$", self.text[max(comma.start - 20, 0) : comma.start])
        return bool(before and re.match(r"\d+(?![\d.])", self.text[comma.start + 1 :]))

    def expect(self, text: str) -> None:
        token = self.take()
        if token.text == text:
            return
        if token.kind == "end":
            raise self.error(token, "A bracket is still open: add ')'.")
        hint = HINTS.get(token.text, "")
        if token.text == ",":
            hint = DECIMAL_COMMA
        elif not hint and (token.kind != "sign" or token.text == "("):
            hint = "Write * to multiply."
        raise self.error(token, f"Unexpected '{token.text}'. {hint}".strip())

    def limit(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            message = f"The nesting is deeper than the limit of {MAX_DEPTH} levels. Flatten it."
            raise self.error(self.next, message)

    def error(self, token: Token, message: str) -> InputError:
        first = max(token.start - 40, 0)
        line = "".join(c if c.isprintable() else " " for c in self.text[first : token.start + 40])
        pointer = " " * (token.start - first) + "^"
        return InputError(
            f"In `{self.key}`, at character {token.start + 1}: {message}\n    {line}\n    {pointer}"
        )
