"""The tables [equation], [[boundary]] and [[point_source]]."""

from collections.abc import Callable, Collection
from functools import partial

from fracfem.cases.case import Boundary, ByRegion, Distribution, Equation, Mesh, PointSource, Tensor
from fracfem.cases.reading.scope import describe
from fracfem.cases.reading.table import Table
from fracfem.errors import InputError
from fracfem.expressions.parser import DECIMAL_COMMA
from fracfem.expressions.tree import ONE, SPACE, ZERO, Expression

KINDS = ("subdiffusion", "fokker-planck", "space-fractional")
DATA = SPACE | {"t"}


def read_equation(table: Table) -> Equation:
    kind = table.choice("kind", KINDS, "subdiffusion")
    _refuse_foreign_keys(table, kind)
    alpha = None if "alpha_distribution" in table else _alpha(table, kind)
    highest = max(alpha) if isinstance(alpha, tuple) else alpha if isinstance(alpha, float) else 1
    if highest <= 1:
        table.refuse("initial_rate", "only a diffusion-wave, with 1 < alpha ≤ 2, needs u_t(0)")
    # An order by region is filled in where the regions are known.
    data = DATA | {"alpha"} if isinstance(alpha, dict) else DATA
    state = data if kind == "fokker-planck" else data | {"u"}
    scalar = partial(table.as_expression, variables=data)
    tensor = partial(_tensor, table, variables=state)
    if "advection" in table and (
        isinstance(table.get("advection"), dict) or not table.listed("advection")
    ):
        raise table.error(
            "advection", "takes one entry for each axis, and no table by region. Use where(...)."
        )
    return Equation(
        kind=kind,
        alpha=alpha,
        weights=_weights(table, alpha),
        alpha_distribution=_distribution(table) if alpha is None else None,
        tempering=(
            table.number("tempering", "at least 0", lambda rate: rate >= 0)
            if "tempering" in table
            else None
        ),
        beta=(
            table.number("beta", "in the range 1 < beta ≤ 2", lambda beta: 1 < beta <= 2)
            if kind == "space-fractional"
            else None
        ),
        diffusion=_by_region(table, "diffusion", 1, tensor),
        advection=(
            tuple(scalar("advection", entry) for entry in table.listed("advection"))
            if "advection" in table
            else None
        ),
        source=_by_region(table, "source", 0, partial(table.as_expression, variables=state)),
        initial=_by_region(table, "initial", 0, scalar),
        initial_rate=_by_region(table, "initial_rate", 0, scalar) if highest > 1 else None,
        exact=table.expression("exact", DATA) if "exact" in table else None,
        bounds=_bounds(table) if "bounds" in table else None,
        capacity=_capacity(table, state - {"t"}),
        conservative=table.flag("conservative", False) or None,
    )


def read_boundary(table: Table, kind: str) -> Boundary:
    on = table.listed("on")
    words = tuple(w for w in on if isinstance(w, str | int) and not isinstance(w, bool))
    if not on or len(words) < len(on):
        raise table.error(
            "on", "takes 'all', a side such as 'xmin', a group's name or number, or a list of them."
        )
    condition = table.choice("type", ("dirichlet", "neumann", "robin", "outflow"))
    if condition != "robin":
        table.refuse("coefficient", f"it belongs to a robin condition, and this is {condition}")
    if condition == "outflow":
        table.refuse("value", "the flow alone decides what leaves by an outflow")
    variables = DATA | {"u"} if kind == "subdiffusion" and condition != "dirichlet" else DATA
    value = table.expression("value", variables, 0)
    if kind == "space-fractional" and (condition != "dirichlet" or value.tree != ZERO):
        raise InputError(
            f"`{table.name}` must be dirichlet with value 0: "
            "the space-fractional equation is posed with zero ends."
        )
    coefficient = table.expression("coefficient", variables) if condition == "robin" else None
    return Boundary(on=words, type=condition, value=value, coefficient=coefficient)


def read_point_source(table: Table, mesh: Mesh) -> PointSource:
    at = table.numbers("at")
    dim = len(mesh.cells) if mesh.cells else min(max(len(at), 1), 3)
    if len(at) < dim or len(at) > 3 or any(at[dim:]):
        hint = f" {DECIMAL_COMMA}" if len(at) > dim else ""
        raise table.error("at", f"needs one coordinate per axis ({dim}), not {list(at)}.{hint}")
    return PointSource(at=at[:dim], rate=table.expression("rate", ["t"]))


def _capacity(table: Table, variables: Collection[str]) -> ByRegion[Expression] | None:
    capacity = _by_region(table, "capacity", 1, partial(table.as_expression, variables=variables))
    return None if isinstance(capacity, Expression) and capacity.tree == ONE else capacity


def _refuse_foreign_keys(table: Table, kind: str) -> None:
    if kind != "subdiffusion":
        table.refuse("capacity conservative", f"it is for kind = 'subdiffusion', not {kind}")
    if kind == "space-fractional":
        table.refuse("advection", "the space-fractional equation has none")
        table.positive("diffusion", 1)
    else:
        table.refuse("beta", f"it is the order in space of kind = 'space-fractional', not {kind}")
    if kind == "fokker-planck":
        table.refuse(
            "weights alpha_distribution tempering initial_rate",
            "the fokker-planck equation has one order, 0 < alpha ≤ 1, which may vary in space",
        )
    if "alpha_distribution" in table:
        table.refuse("alpha", "`alpha_distribution` stands in its place")


def _alpha(table: Table, kind: str) -> float | tuple[float, ...] | ByRegion[Expression]:
    def order(key: str, written: object, variables: Collection[str], waves: bool) -> Expression:
        expression = table.as_expression(key, written, variables)
        value = expression.tree.value
        if not (expression.tree.names or 0 < value <= 1 or (waves and 1 < value <= 2)):
            wider = ", or 1 < alpha ≤ 2 for a wave" if waves else ""
            raise table.error(key, f"must lie in the range 0 < alpha ≤ 1{wider}, not {value:.15g}.")
        return expression

    written, varied = table.get("alpha"), DATA if kind == "subdiffusion" else SPACE
    if kind == "fokker-planck" and isinstance(written, list | dict):
        raise table.error(
            "alpha",
            f"cannot be {describe(written)} for the fokker-planck equation, which takes the "
            "gradient of one order. Give a number, or a continuous expression in space.",
        )
    if isinstance(written, dict):
        return _by_region(table, "alpha", None, partial(order, variables=varied, waves=False))
    if isinstance(written, list) and written:
        return tuple(order("alpha", entry, (), True).tree.value for entry in written)
    alpha = order("alpha", written, varied, kind != "fokker-planck")
    return alpha if alpha.tree.names else alpha.tree.value


def _weights(table: Table, alpha: object) -> tuple[float, ...] | None:
    if not isinstance(alpha, tuple):
        table.refuse("weights", "they go with a list of orders, such as alpha = [0.8, 0.3]")
        return None
    weights = table.numbers("weights", [1] * len(alpha))
    if len(weights) != len(alpha):
        raise table.error(
            "weights", f"needs one entry for each of the {len(alpha)} orders, not {len(weights)}."
        )
    if min(weights) < 0 or max(weights) == 0:
        raise table.error("weights", f"must be at least 0, and not all 0, but are {list(weights)}.")
    return weights


def _distribution(equation: Table) -> Distribution:
    name, written = "equation.alpha_distribution", equation.get("alpha_distribution")
    table = Table(name, written, equation.scope, ("from", "to", "density"))
    lower = table.number("from", "in the range 0 ≤ from < 1", lambda order: 0 <= order < 1, 0)
    upper = table.number("to", f"in the range {lower:g} < to ≤ 1", lambda to: lower < to <= 1, 1)
    return Distribution(lower=lower, upper=upper, density=table.expression("density", ["alpha"], 1))


def _by_region[T](
    table: Table, key: str, default: float | None, read: Callable[[str, object], T]
) -> ByRegion[T]:
    written = table.get(key, default)
    if not isinstance(written, dict):
        return read(key, written)
    if not written:
        raise table.error(key, "is an empty table. Give a value for each region of the mesh.")
    return {region: read(f"{key}.{region}", value) for region, value in written.items()}


def _tensor(table: Table, key: str, written: object, variables: Collection[str]) -> Tensor:
    entry = partial(table.as_expression, key, variables=variables)
    if not isinstance(written, list):
        return entry(written)
    if 1 <= len(written) <= 3:
        if not any(isinstance(row, list) for row in written):
            return tuple(map(entry, written))
        if all(isinstance(row, list) and len(row) == len(written) for row in written):
            return tuple(tuple(map(entry, row)) for row in written)
    raise table.error(
        key, "takes a scalar, a list with one entry per axis, or a square list of such lists."
    )


def _bounds(table: Table) -> tuple[float, float]:
    bounds = [table.as_expression("bounds", end).tree.value for end in table.listed("bounds")]
    if len(bounds) != 2 or not bounds[0] < bounds[1]:
        raise table.error("bounds", f"takes [low, high], with low < high, not {bounds}.")
    return bounds[0], bounds[1]
