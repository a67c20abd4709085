"""The tables [time], [solver] and [output]."""

from pathlib import Path

from fracfem import schemes
from fracfem.cases.case import Mesh, Output, Solver, Time
from fracfem.cases.reading.scope import describe
from fracfem.cases.reading.table import Table
from fracfem.errors import InputError
from fracfem.expressions.parser import DECIMAL_COMMA
from fracfem.schemes.convolution import Convolution
from fracfem.schemes.grids import ACCURACIES, DEFAULT_ACCURACY

# Each scheme's name in a case, with its class and the arguments that the name stands for.
SCHEMES: dict[str, tuple[type, *tuple[int, ...]]] = {
    "l1": (schemes.L1,),
    "l2": (schemes.L2,),
    "alikhanov": (schemes.Alikhanov,),
    **{f"bdf{levels}": (schemes.BDF, levels) for levels in range(1, 7)},
    "gngf2": (schemes.GNGF2,),
    "bn-theta": (schemes.BNTheta,),
    "crank-nicolson": (schemes.CrankNicolson,),
    "trapezoidal": (schemes.Trapezoidal,),
}
QUADRATURES = [name for name, (kind, *_) in SCHEMES.items() if issubclass(kind, Convolution)]
TOLERANCE = 1e-8  # the default for the solver and for the history
FRAMES, MAX_FRAMES = 20, 1_000_000
CHECKPOINT_SECONDS = 600


def read_time(table: Table, kind: str) -> Time:
    end = table.positive("end")
    accuracy = _accuracy(table)
    scheme = table.choice("scheme", SCHEMES, "l1")
    nonlinearity = table.choice("nonlinearity", ("implicit", "lagged", "extrapolated"), "implicit")
    if kind == "fokker-planck" and scheme != "l1":
        raise table.error("scheme", f"'{scheme}' does not apply to fokker-planck. Use 'l1'.")
    if kind == "fokker-planck" and nonlinearity != "implicit":
        table.refuse("nonlinearity", "the fokker-planck equation is linear")
    if scheme != "bn-theta":
        table.refuse("theta", f"it belongs to the scheme 'bn-theta', not '{scheme}'")
    history = table.choice("history", ("compressed", "direct"), "compressed")
    if direct := history == "direct":
        table.refuse("history_tolerance", "the direct history is exact")
    corrections = _corrections(table, scheme)
    if not isinstance(corrections, tuple):
        table.refuse("start_substeps", "it needs starting weights, a list of `corrections`")
    adaptive = accuracy is None and _adaptive(table, scheme)
    if accuracy and nonlinearity != "implicit":
        raise table.error(
            "nonlinearity",
            f"cannot be '{nonlinearity}' with an `accuracy`, which solves each step in full. Leave "
            "it out, or give `steps`.",
        )
    follows = direct or (accuracy and "history_tolerance" not in table)
    return Time(
        end=end,
        steps=None if adaptive or accuracy else table.whole("steps", 1),
        tolerance=table.positive("tolerance") if adaptive else None,
        accuracy=accuracy,
        scheme=None if accuracy else scheme,
        theta=table.as_number("theta", table.get("theta")) if scheme == "bn-theta" else None,
        grading=_grading(table, scheme) if "grading" in table else None,
        corrections=corrections,
        start_substeps=table.whole("start_substeps", 1) if "start_substeps" in table else None,
        nonlinearity=nonlinearity,
        history=history,
        history_tolerance=None if follows else table.fraction("history_tolerance", TOLERANCE),
    )


def read_solver(table: Table, time: Time) -> Solver:
    petsc = table.get("petsc", {})
    if not isinstance(petsc, dict) or not all(
        isinstance(value, str | int | float) for value in petsc.values()
    ):
        raise table.error("petsc", 'takes a table of options, such as { ksp_type = "cg" }.')
    options = {name.lstrip("-").lower(): value for name, value in petsc.items()}
    follows = time.accuracy and "tolerance" not in table
    return Solver(
        tolerance=None if follows else table.fraction("tolerance", TOLERANCE),
        plain=table.flag("plain", False),
        petsc=options,
    )


def read_output(table: Table, folder: Path, name: str, mesh: Mesh, end: float) -> Output:
    times = None
    if "times" in table:
        table.refuse("frames", "`times` says when the fields are saved")
        times = _times(table, "times", end)
    frames = None if times else table.whole("frames", 0, FRAMES if times is None else 0)
    if (count := frames or len(times or ())) > MAX_FRAMES:
        raise table.error(
            "frames" if frames else "times",
            f"asks for {count:,} fields, each a file, and the limit is {MAX_FRAMES:,}. To follow u "
            "at every step, use `probes`.",
        )
    return Output(
        directory=table.path("directory", folder)
        if "directory" in table
        else Path("results", name),
        probes=_probes(table, mesh),
        times=times or None,
        frames=frames,
        samples=_samples(table, end),
        plots=table.flag("plots", True),
        checkpoint_seconds=table.number(
            "checkpoint_seconds", "at least 0", lambda s: s >= 0, CHECKPOINT_SECONDS
        ),
    )


def _times(table: Table, key: str, end: float) -> tuple[float, ...]:
    times = table.numbers(key)
    for time in times:
        if not 0 <= time <= end * (1 + 1e-12):
            raise table.error(key, f"must lie between 0 and the end, {end:g}, not {time}.")
    return tuple(sorted({min(time, end) for time in times}))


def _samples(table: Table, end: float) -> tuple[float, ...] | int | None:
    if "samples" not in table:
        return None
    if isinstance(table.get("samples"), list):
        return _times(table, "samples", end) or 0
    rule = f"a list of times, such as [0.5], or a whole count up to {MAX_FRAMES:,}"
    return int(table.number("samples", rule, lambda n: n % 1 == 0 and 0 <= n <= MAX_FRAMES))


def _accuracy(table: Table) -> float | None:
    """Return the accuracy of automatic steps, or None if the case chooses its steps otherwise."""
    manual = [key for key in ("steps", "tolerance", "scheme", "grading") if key in table]
    if manual and "accuracy" in table:
        raise table.error(
            manual[0],
            "does not go with `time.accuracy`, which chooses the steps and their order. Leave out "
            f"one of the two. An empty value removes a key, as in `time.{manual[0]}=`.",
        )
    if manual:
        return None
    table.refuse("theta corrections start_substeps", "automatic steps take no `scheme`")
    low, high = ACCURACIES
    rule = f"between {low:g} and {high:g}"
    return table.number("accuracy", rule, lambda a: low <= a <= high, DEFAULT_ACCURACY)


def _adaptive(table: Table, scheme: str) -> bool:
    if "tolerance" not in table:
        if "steps" not in table:
            raise InputError(
                "[time] needs `steps`, or a `tolerance` by which to choose them, since it has a "
                "`scheme` or a `grading`. Leave those out, and the steps follow from `accuracy`."
            )
        return False
    table.refuse("steps grading", "`time.tolerance` chooses the steps")
    if scheme in QUADRATURES:
        raise table.error(
            "tolerance", f"does not go with '{scheme}', which needs uniform `steps`. Use 'l1'."
        )
    return True


def _grading(table: Table, scheme: str) -> float:
    grading = table.number("grading", "at least 1", lambda exponent: exponent >= 1)
    if scheme in QUADRATURES and grading != 1:
        raise table.error(
            "grading",
            f"must be 1 for '{scheme}', not {grading:g}: convolution quadrature needs uniform "
            "steps. For graded steps use 'l1', 'l2' or 'alikhanov'.",
        )
    return grading


def _corrections(table: Table, scheme: str) -> str | tuple[float, ...] | None:
    if scheme not in QUADRATURES:
        table.refuse("corrections", f"'{scheme}' is not a convolution quadrature")
        return None
    if not isinstance(table.get("corrections", "auto"), list):
        return table.choice("corrections", ("auto", "none"), "auto")
    exponents = table.numbers("corrections")
    if any(exponent <= 0 for exponent in exponents) or len(set(exponents)) < len(exponents):
        raise table.error("corrections", f"takes distinct positive exponents, not {exponents}.")
    return exponents or "none"


def _probes(table: Table, mesh: Mesh) -> tuple[tuple[float, ...], ...]:
    probes = []
    for written in table.listed("probes", []):
        point = written if isinstance(written, list) else [written]
        if point is not written and mesh.shape != "interval":
            raise table.error(
                "probes", f"takes a list of points, such as [[0.5, 0.5]], not {describe(written)}."
            )
        coordinates = tuple(table.as_number("probes", value) for value in point)
        dim = len(mesh.cells) if mesh.cells else min(max(len(point), 1), 3)
        if len(point) < dim or len(point) > 3 or any(coordinates[dim:]):
            hint = f" {DECIMAL_COMMA}" if len(point) > dim else ""
            raise table.error(
                "probes", f"needs one coordinate per axis ({dim}), not {point}.{hint}"
            )
        probes.append(coordinates[:dim])
    return tuple(probes)
