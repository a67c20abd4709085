"""Drawing recipes. The rules here keep each one well posed, and within what the manual offers."""

import math
from dataclasses import replace

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from .models import MODELS
from .posing import ANY_GRID, INITIAL, QUADRATURES
from .recipe import Recipe
from .terms import GENERAL, KEEPING_SIGN, NEEDING_SIGN, UNSYMMETRIC

SCALAR = ("p1", "p2", "dg")
SADDLES = ("darcy", "stokes")
SYSTEMS = tuple(name for name in MODELS if name not in (*SCALAR, "solid"))
# Their steps have further roots, with negative values.
POSITIVE_MODELS = ("trapping", "annihilation")
LUMPABLE = ("p1", "exchange", "potential", "floating", "solid")
TWO_LEVEL = ("crank-nicolson", "trapezoidal")
# These hold a jump in time, after which the manual promises adaptive steps nothing.
JUMPING = {"moving_sink", "jumping_sink", "moving_conductor"}
EXPLICIT = {"lagged", "extrapolated", "lagged_conduction"}
POWERS = st.sampled_from([0, -9, 9, -6, 6, -3, 3, -8, 7, -4, 1])


def one_of(*choices):
    return st.sampled_from(choices)


@st.composite
def structures(draw, models):
    """A recipe with only those entries set that decide its forms."""
    model = draw(one_of(*models))
    positive = model in POSITIVE_MODELS or (model == "p1" and draw(one_of(False, False, True)))
    cells = ["interval"] * 4 + ["triangle"] * 2 + ["tetrahedron"]
    if model in (*SADDLES, "solid"):
        cells = ["triangle"] * 3 + ["tetrahedron"] * (model != "stokes")
    elif not positive:
        cells.append("quadrilateral")

    operators = ["caputo"] * 5 + ["pair"]
    if model not in (*SADDLES, "solid"):
        operators += ["varying"] * 2
    if model in ("p1", "p2") and not positive:
        operators += ["projected", "riemann-liouville", "riemann-liouville"]

    return Recipe(
        model=model,
        cell=draw(one_of(*cells)),
        lumped=positive or (model in LUMPABLE and draw(st.booleans())),
        operator=draw(one_of(*operators)),
        terms=tuple(sorted(draw(_terms(model, positive)))),
    )


@st.composite
def _terms(draw, model, positive):
    if model in ("stokes", "solid"):
        return draw(one_of((), ("yield_stress",)))
    if model in POSITIVE_MODELS:
        return draw(st.sets(one_of(*KEEPING_SIGN), max_size=1))
    if positive:
        return {draw(one_of(*NEEDING_SIGN))} | draw(st.sets(one_of(*KEEPING_SIGN), max_size=1))
    names = [name for name in GENERAL if name != "interpolated" or model in ("p1", "p2")]
    if model in ("dg", "darcy"):  # a term in the gradient would need its own terms on the facets
        with_gradient = ("advection", "conduction", "yield_stress", "moving_conductor", "layers")
        names = [name for name in names if not name.endswith(with_gradient)]
    count = draw(one_of(1, 2, 2, 3) if model in SCALAR else one_of(0, 1, 1, 2))
    return {draw(one_of(*names)) for _ in range(count)}


@st.composite
def recipes(draw, structure):
    """The structure, with values."""
    recipe = draw(_in_time(structure))
    mild = recipe.grid == "adaptive"
    recipe = replace(
        recipe,
        strength=draw(one_of(0, 1) if mild else one_of(0, 1, 2, 4, 6, 8, 10, 10)),
        initial="zero" if recipe.model == "stokes" else draw(one_of("smooth", *INITIAL)),
        boundary=draw(one_of(*_boundaries(recipe))),
        history=draw(one_of("compressed", "compressed", "direct")),
        change=draw(one_of(*_changes(recipe))),
        length=draw(POWERS),
        sizes=(draw(POWERS), draw(POWERS)),
        equations=(draw(POWERS), draw(POWERS)),
    )
    return replace(
        recipe,
        time=draw(POWERS) if _has_unit_of_time(recipe) else 0,
        tolerance=draw(one_of(1e-8, 1e-8, 1e-10)) if recipe.strength <= 2 else 1e-8,
        solver=draw(one_of(*_solvers(recipe))),
        update=draw(one_of(*_updates(recipe))),
    )


@st.composite
def _in_time(draw, recipe):
    """Add a memory, a scheme and a grid that go together."""
    positive = _needs_sign(recipe)
    memory = "one"
    if recipe.operator == "caputo":
        memories = ["one", "one", "classical", "sum", "distribution", "tempered"]
        memory = draw(one_of(*memories, *["wave"] * (not positive)))
    averaged = memory == "wave" or recipe.operator == "riemann-liouville"

    schemes = ["l1"]
    if not (positive or averaged):
        schemes = [*ANY_GRID, "l1"] * 4 + list(QUADRATURES)
        if memory == "tempered":
            schemes = [name for name in schemes if name in ANY_GRID or name.startswith("bdf")]
        elif recipe.operator != "caputo" or memory in ("sum", "distribution"):
            schemes = [name for name in schemes if name not in TWO_LEVEL]
    scheme = draw(one_of(*schemes))

    grids = ["uniform", "graded", "graded", "list"] if scheme in ANY_GRID else ["uniform"]
    if scheme == "l1" and not averaged and not JUMPING & set(recipe.terms):
        grids.append("adaptive")
    grid = draw(one_of(*grids))
    corrections = ["auto", "auto", "none", "weights", "substeps"]
    return replace(
        recipe,
        memory=memory,
        alpha=draw(one_of(0.5, 0.8) if grid == "adaptive" else one_of(0.5, 0.15, 0.3, 0.7, 0.9)),
        scheme=scheme,
        corrections=draw(one_of(*corrections)) if scheme in QUADRATURES else "auto",
        grid=grid,
        steps=draw(one_of(8, 8, 11, 24)),  # the history is first compressed after 17 steps
    )


def with_automatic_steps(recipe):
    """The same problem on automatic steps, if it can take them. They keep no sign exactly."""
    if _needs_sign(recipe) or EXPLICIT & set(recipe.terms):
        return recipe
    return replace(recipe, grid="automatic", steps=Recipe.steps, scheme="l1", corrections="auto")


def _needs_sign(recipe):
    return recipe.model in POSITIVE_MODELS or bool(NEEDING_SIGN.keys() & set(recipe.terms))


def _has_unit_of_time(recipe):
    """Whether a coefficient T^α undoes a change of the unit of time, in the discrete equations."""
    if recipe.operator == "varying":
        return recipe.lumped
    return recipe.operator != "projected" and recipe.change != "order"


def _boundaries(recipe):
    if recipe.model == "stokes":
        return ["enclosed", "channel"]
    if recipe.model in ("dg", "darcy"):
        return ["closed"]
    if recipe.model == "solid":  # a rigid motion has no strain, and so no memory
        return ["fixed", "moving"]
    return ["closed", "fixed", "moving", "periodic", "dolfinx"]


def _changes(recipe):
    changes = ["none"] * 4 + ["source", "array", "vector"]
    if recipe.grid != "adaptive":
        changes += ["weaken", "stiffen"]
    single = recipe.operator == "caputo" and recipe.memory in ("one", "tempered")
    if recipe.scheme in ANY_GRID and (single or recipe.operator in ("varying", "projected")):
        changes += ["order"] * 2
    return changes


def _updates(recipe):
    """An `update` would overwrite some of the changes that the loop makes."""
    if recipe.change == "source":
        return ["none"]
    return ["none", "none", "data"] + ["all"] * (recipe.change not in ("weaken", "stiffen"))


def _solvers(recipe):
    """Only a solver that suits the matrix is asked for."""
    solvers = ["automatic"] * 5
    if recipe.model in (*SADDLES, "floating"):
        return solvers
    solvers.append("lu")
    if recipe.strength <= 4:
        solvers += ["gmres", "ilu"]
        symmetric = recipe.model in (*SCALAR, "solid") and recipe.operator in ("caputo", "pair")
        together = recipe.corrections in ("weights", "substeps")
        if symmetric and not together and not UNSYMMETRIC.keys() & set(recipe.terms):
            solvers += ["cg", "multigrid"]
    return solvers


def draw_recipes(count, number, each, *, blocked=False, automatic=False):
    """So many recipes from the seed `number`, of which `each` in a row share their forms.

    A system at every fifth place is in blocks. With `blocked`, all are such systems. Every
    seventh recipe takes automatic steps if it can, and with `automatic` every one.
    """
    models = SYSTEMS if blocked else [*["p1"] * 6, *MODELS]
    shapes = _examples(structures(models), -(-count // each), number)
    drawn = [
        replace(recipe, blocked=recipe.model in SYSTEMS and (blocked or place % 5 == 4))
        for place, shape in enumerate(shapes)
        for recipe in _examples(recipes(shape), each, f"{number} {place}")
    ]
    chosen = slice(None) if automatic else slice(6, None, 7)
    drawn[chosen] = map(with_automatic_steps, drawn[chosen])
    return drawn[:count]


def _examples(strategy, count, number):
    """Hypothesis follows each example with near copies, so draw more and keep the least alike."""
    found = []

    @seed(number)
    @settings(
        max_examples=6 + 4 * count,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(strategy)
    def collect(example):
        found.append(example)

    collect()
    kept, distances = [], dict.fromkeys(reversed(found), math.inf)
    while distances and len(kept) < count:
        kept.append(max(distances, key=distances.get))
        del distances[kept[-1]]
        for other, distance in distances.items():
            distances[other] = min(distance, _differences(other, kept[-1]))
    return kept


def _differences(first, second):
    return sum(value != vars(second)[name] for name, value in vars(first).items())
