"""A case as plain values. Fields are named as the keys of the case file.

Defaults are filled in, and a key that does not apply to the case is None. So is a key that release
0.1.0 lacked, while it has its default: the identity of a case then stays that of its checkpoints.
"""

import json
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fracfem.expressions.lookups import Lookup
from fracfem.expressions.tree import Expression, Node
from fracfem.storage.tables.request import Request
from fracfem.storage.tables.table_rows import Rows

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

type Tensor = Expression | tuple[Expression, ...] | tuple[tuple[Expression, ...], ...]
type ByRegion[T] = T | dict[str, T]
type Document = dict[str, Any]  # the tables of a case file, as TOML gives them


@dataclass(frozen=True, kw_only=True)
class Mesh:
    shape: str | None = None
    lower: tuple[float, ...] | None = None  # these three have one entry per axis
    upper: tuple[float, ...] | None = None
    cells: tuple[int, ...] | None = None
    cell: str | None = None
    file: Path | None = None
    facets: Path | None = None
    size: float | None = None
    refine: int = 0
    periodic: tuple[str, ...] = ()
    symmetry: str | None = None
    stretch: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """`alpha_distribution`, whose keys `from` and `to` are `lower` and `upper` here."""

    lower: float
    upper: float
    density: Expression


@dataclass(frozen=True, kw_only=True)
class Equation:
    kind: str
    alpha: float | tuple[float, ...] | ByRegion[Expression] | None
    weights: tuple[float, ...] | None
    alpha_distribution: Distribution | None
    tempering: float | None
    beta: float | None
    diffusion: ByRegion[Tensor]
    advection: tuple[Expression, ...] | None
    source: ByRegion[Expression]
    initial: ByRegion[Expression]
    initial_rate: ByRegion[Expression] | None
    exact: Expression | None
    bounds: tuple[float, float] | None
    capacity: ByRegion[Expression] | None = None
    conservative: bool | None = None

    @property
    def is_conservative(self) -> bool:
        """Whether the flux q holds what the flow carries."""
        return bool(self.conservative) or self.kind == "fokker-planck"


@dataclass(frozen=True, kw_only=True)
class Boundary:
    on: tuple[str | int, ...]
    type: str
    value: Expression
    coefficient: Expression | None


@dataclass(frozen=True, kw_only=True)
class PointSource:
    at: tuple[float, ...]
    rate: Expression


@dataclass(frozen=True, kw_only=True)
class Space:
    method: str
    degree: int
    projection: str
    reaction: str | None
    upwind: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Time:
    end: float
    steps: int | None
    tolerance: float | None
    accuracy: float | None = None
    scheme: str | None  # None with an accuracy
    theta: float | None
    grading: float | None  # None leaves it to the scheme and the order
    corrections: str | tuple[float, ...] | None
    start_substeps: int | None
    nonlinearity: str
    history: str
    history_tolerance: float | None


@dataclass(frozen=True, kw_only=True)
class Solver:
    tolerance: float | None  # None lets it follow the accuracy
    plain: bool
    petsc: dict[str, str | int | float | bool]


@dataclass(frozen=True, kw_only=True)
class Output:
    directory: Path  # absolute if the case gave it; the default is under the working directory
    probes: tuple[tuple[float, ...], ...]
    times: tuple[float, ...] | None
    frames: int | None
    samples: tuple[float, ...] | int | None  # times, or a count of even ones
    plots: bool
    checkpoint_seconds: float

    def frame_times(self, end: float) -> list[float]:
        """Return the times of the saved fields."""
        return _even(self.frames or 0, end) if self.times is None else sorted(set(self.times))

    def sample_times(self, end: float) -> list[float]:
        """Return the times of samples.csv, which by default are those of the fields."""
        if self.samples is None:
            return self.frame_times(end)
        return _even(self.samples, end) if isinstance(self.samples, int) else list(self.samples)


def _even(count: int, end: float) -> list[float]:
    """Return so many times from the start to the end. A single one is the last."""
    return [end * (k / (count - 1)) for k in range(count)] if count > 1 else [end][:count]


@dataclass(frozen=True, kw_only=True)
class Data:
    """A [data.NAME]: its keys, the rows that they give, and those as a function."""

    request: Request
    between: str
    rows: Rows
    lookup: Lookup


@dataclass(frozen=True)
class Quantity:
    """One call of `at`, `integral`, `mean`, `flux` or `cumulative`, which is its `kind`."""

    kind: str
    tree: Node | None  # its first argument, which may hold the quantities before it
    point: tuple[float, ...] = ()
    on: tuple[str | int, ...] = ()
    order: float = 1.0
    key: str = field(default="", compare=False)  # of the first measure that holds it


@dataclass(frozen=True)
class Measures:
    """The measures by name. Their trees hold t, and the quantities as the variables #0, #1, …"""

    named: dict[str, Expression] = field(default_factory=dict)
    quantities: tuple[Quantity, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve:
    """A [[fit.curve]] with its data. The arrays have an entry for each datum."""

    key: str
    data: str
    model: Expression
    shift: float
    logarithmic: bool
    sigma: Expression
    clock: np.ndarray  # the times on the data's clock
    points: np.ndarray | None  # (datum, axis), for a profile
    values: np.ndarray
    sigmas: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The model's times. Before t = 0 it stays in its initial state."""
        return np.maximum(self.clock - self.shift, 0.0)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The curves that have the same `parameters`, and so share a run."""

    parameters: dict[str, float]
    curves: tuple[Curve, ...]
    measures: Measures  # the models of the curves in time, under their keys


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """The table [fit]. `document` is the case as written, to be read again with other values."""

    vary: dict[str, tuple[float, float] | None]
    values: dict[str, float]  # of those that vary
    starts: int
    curves: tuple[Curve, ...]
    experiments: tuple[Experiment, ...]
    document: Document = field(default_factory=dict)

    @property
    def times(self) -> list[float]:
        """The model's times of all the data, in rising order."""
        return np.unique(np.concatenate([curve.times for curve in self.curves])).tolist()


# The tables of a case file, in their order, and the keys that each takes.
TABLES = (Mesh, Equation, Boundary, PointSource, Space, Time, Solver, Output)
KEYS = {
    re.sub(r"\B([A-Z])", r"_\1", table.__name__).lower(): [key.name for key in fields(table)]
    for table in TABLES
}
# The tables that may stand many times, each with its field of `Case`.
REPEATED = {"boundary": "boundaries", "point_source": "point_sources"}


@dataclass(frozen=True, kw_only=True)
class Case:
    """All the tables of a case, checked as far as they can be without a mesh."""

    name: str
    path: Path | None  # of its file, if it has one
    parameters: dict[str, float]
    mesh: Mesh
    equation: Equation
    boundaries: tuple[Boundary, ...]
    point_sources: tuple[PointSource, ...] = ()
    space: Space
    time: Time
    solver: Solver
    output: Output
    data: dict[str, Data] = field(default_factory=dict)
    measures: Measures = field(default_factory=Measures)
    fit: Fit | None = None
    # No key: True for a run that release 0.1.0 began. Its checkpoint holds it to that release's
    # grading, comparisons and quadrature, which lean a little on the units and miss narrow data.
    legacy: bool = False

    def to_toml(self) -> str:
        """Return the text of the case as it is run, which runs again from any folder."""
        blocks = []
        data = [
            (f"data.{as_key(name)}", _entries(table.request) | {"between": table.between})
            for name, table in self.data.items()
        ]
        for name, table in self._tables() + data:
            if name == "output" and not self.output.directory.is_absolute():
                del table["directory"]
            lines = [f"{as_key(key)} = {as_toml(value)}" for key, value in table.items()]
            kind = name.partition(".")[0]
            if table.get("type") == "outflow":
                lines = [line for line in lines if not line.startswith("value")]
            header = f"[[{kind}]]" if kind in REPEATED else f"[{name}]"
            if lines:
                blocks.append("\n".join([header, *lines, ""]))
        return "\n".join(blocks)

    def identity(self) -> dict[str, str]:
        """Return all that decides the answer, by dotted key. Checkpoints hold this very spelling.

        Paths are left out, since folders move. A checkpoint knows its own mesh, and a table
        counts by its numbers.
        """
        data = {
            f"data.{name}": f"{len(d.rows.values)} rows, {d.between}, checksum {d.rows.checksum}"
            for name, d in self.data.items()
        }
        if self.measures.named:  # their order is that of the columns
            data["measures"] = ", ".join(self.measures.named)
        return data | {
            f"{name}.{key}": as_toml(value, compact=True)
            for name, table in self._tables()
            for key, value in table.items()
            if name not in ("solver", "output") and not isinstance(value, Path)
        }

    def _tables(self) -> list[tuple[str, dict[str, object]]]:
        tables: list[tuple[str, dict[str, object]]] = [("parameters", dict(self.parameters))]
        for name in KEYS:
            if name in REPEATED:
                listed = enumerate(getattr(self, REPEATED[name]), 1)
                tables += [(f"{name}.{n}", _entries(table)) for n, table in listed]
            else:
                tables.append((name, _entries(getattr(self, name))))
        return [*tables, ("measures", dict(self.measures.named))]


def _entries(table: "DataclassInstance") -> dict[str, object]:
    renamed = {"lower": "from", "upper": "to"} if isinstance(table, Distribution) else {}
    values = {renamed.get(f.name, f.name): getattr(table, f.name) for f in fields(table)}
    return {key: value for key, value in values.items() if value not in (None, (), {})}


# A checkpoint knows its case by this exact spelling, so a TOML library cannot take its place.
def as_toml(value: object, compact: bool = False) -> str:
    """Spell a value of a case in TOML."""
    match value:
        case Expression(text=str(text)):
            return as_toml("".join(text.split()) if compact else text)
        case Expression():
            return as_toml(float(value.text) if compact else value.text)
        case bool():
            return str(value).lower()
        case Path() if not str(value).isprintable():
            # The reader would take \t or \n in a path for the start of a folder's name.
            return '"' + "".join(f"\\U{ord(letter):08x}" for letter in str(value)) + '"'
        case str() | Path():
            return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")
        case tuple() | list():
            return f"[{', '.join(as_toml(item, compact) for item in value)}]"
        case dict():
            entries = (f"{as_key(key)} = {as_toml(item, compact)}" for key, item in value.items())
            return f"{{ {', '.join(sorted(entries) if compact else entries)} }}"
    return as_toml(_entries(value), compact) if isinstance(value, Distribution) else str(value)


def as_key(key: str) -> str:
    """Spell a key in TOML."""
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else as_toml(key)
