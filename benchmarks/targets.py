"""The headline ratios. Each row gives its name, the ratio, the target, and the evidence."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

from measure import Measurement, best, by_accuracy, case, example, script

LUMPED = "space.method=lumped"


@dataclass(frozen=True)
class Row:
    name: str
    ratio: float
    # Either a least or a greatest ratio, or neither.
    least: float = 0.0
    most: float = inf
    note: str = ""
    agrees: bool = True

    @property
    def holds(self) -> bool:
        return self.agrees and self.least <= self.ratio <= self.most

    def __str__(self) -> str:
        target = (
            f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}" if self.most < 1e9 else ""
        )
        verdict = "" if self.holds else "  MISSED"
        return f"{self.name:<52}{self.ratio:8.2f}  {target:<7} {self.note}{verdict}"


def faster(name: str, ours: Measurement, other: Measurement, least: float, within: float) -> Row:
    gap = abs(ours.norm - other.norm)
    note = f"{ours.seconds:.3g} s against {other.seconds:.3g} s; answers {gap:.0e} apart"
    return Row(name, other.seconds / ours.seconds, least, note=note, agrees=gap <= within)


def slower(name: str, ours: Measurement, other: Measurement, most: float = inf) -> Row:
    note = f"{ours.seconds:.3g} s against {other.seconds:.3g} s"
    note += f"; {ours.summary['history_vectors']} history vectors"
    return Row(name, ours.seconds / other.seconds, most=most, note=note)


def textbook() -> Iterator[Row]:
    """Lumping is another method in space, so its answer is held only to that method's error."""
    by_hand = script("textbook", 128, 512)
    yield faster("Allen-Cahn 2D, Galerkin", best(2, "allen_cahn"), by_hand, 22, 1e-6)
    yield faster("Allen-Cahn 2D, own form", script("own_form", 128, 512), by_hand, 22, 1e-6)
    yield faster("Allen-Cahn 2D, lumped", best(3, "allen_cahn", LUMPED), by_hand, 50, 3e-4)
    exact = case("allen_cahn", "time.scheme=l2", "time.steps=1024").norm
    allowed, coarsest = abs(by_hand.norm - exact), 1e-5
    # From fine to coarse, so that an error that passes through zero cannot win by luck.
    for accuracy in (1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2):
        if abs(case("allen_cahn", *by_accuracy("allen_cahn", accuracy)).norm - exact) > allowed:
            break
        coarsest = accuracy
    ours = best(3, "allen_cahn", *by_accuracy("allen_cahn", coarsest))
    name = f"Allen-Cahn 2D, same error by accuracy = {coarsest:g}"
    yield faster(name, ours, by_hand, 100, 2 * allowed)


def pulse() -> Iterator[Row]:
    adaptive = best(2, "column", "time.tolerance=1e-3")
    automatic = best(3, "column", "time.accuracy=1e-4")
    row = faster("A pulse, accuracy 1e-4 against tolerance 1e-3", automatic, adaptive, 25, 1e-3)
    steps = f"; {automatic.summary['steps']} steps against {adaptive.summary['steps']}"
    yield replace(row, note=row.note + steps)


def cube() -> Iterator[Row]:
    by_hand = script("textbook", 24, 64, 3)
    yield faster("Allen-Cahn 3D, Galerkin", case("allen_cahn_3d"), by_hand, 5, 1e-6)
    yield faster("Allen-Cahn 3D, lumped", case("allen_cahn_3d", LUMPED), by_hand, 20, 1e-2)


def heat() -> Iterator[Row]:
    yield slower(
        "Linear 256², against the heat equation",
        case("linear"),
        script("heat_floor", 256, 2048),
        1.15,
    )


def long() -> Iterator[Row]:
    many, few = (case("linear", "mesh.cells=128", f"time.steps={n}") for n in (20_000, 2000))
    yield slower("Linear 128², 20,000 steps against 2,000", many, few, 11.5)
    note = f"{many.peak_bytes / 1e6:.0f} MB against {few.peak_bytes / 1e6:.0f} MB"
    yield Row("The same, in peak memory", many.peak_bytes / few.peak_bytes, most=1.1, note=note)


def ranks() -> Iterator[Row]:
    two, one = (case("allen_cahn_3d", LUMPED, "mesh.cells=64", ranks=n) for n in (2, 1))
    yield faster("Allen-Cahn 64³, 2 ranks against 1", two, one, 1.6, 1e-6)


def peer() -> Iterator[Row]:
    line = (
        "mesh.shape=interval",
        "mesh.cells=128",
        "equation.initial=sin(pi*x)",
        "output.probes=[[0.5]]",
    )
    yield faster(
        "Linear 1D, against pycaputo", best(3, "linear", *line), script("peer", 128, 2048), 50, 1e-8
    )


def drift() -> Iterator[Row]:
    """The two methods in space are held to each other within their own error."""
    steps = "time.steps=256"
    lumped = best(2, "fokker_planck", steps)
    galerkin = best(2, "fokker_planck", steps, "space.method=galerkin")
    row = slower("Fokker-Planck, α(x), Galerkin against lumped", galerkin, lumped, 3)
    yield replace(row, agrees=abs(galerkin.norm - lumped.norm) <= 1e-4)
    constant = best(2, "fokker_planck", steps, "equation.alpha=0.75")
    yield slower("The same, lumped, against a constant α", lumped, constant, 2)


def coefficients() -> Iterator[Row]:
    yield from _against_linear(
        ("D = exp(−u)", 3.5, "equation.diffusion=exp(-u)"),
        ("a source cos(5tx)", 2.5, "equation.source=cos(5*t*x)"),
    )


def models() -> Iterator[Row]:
    yield from _against_linear(
        ("graded steps", inf, "time.grading=3"),
        ("a source g(t) h(x)", inf, "equation.source=cos(5*t)*x*y"),
        ("D = exp(−u), lagged", inf, "equation.diffusion=exp(-u)", "time.nonlinearity=lagged"),
    )


def _against_linear(*works: tuple) -> Iterator[Row]:
    """Each work is a name, its target, and the settings that it adds to the linear problem."""
    small = ("mesh.cells=128", "time.steps=512", "equation.alpha=0.6")
    plain = best(2, "linear", *small)
    for name, most, *settings in works:
        yield slower(f"Linear 128², with {name}", best(2, "linear", *small, *settings), plain, most)


def measures() -> Iterator[Row]:
    """The stepping is the CPU time of a long run less that of a short one."""

    def stepping(name: str, *settings: str) -> float:
        long, short = (
            min(case(name, *settings, f"time.steps={steps}").cpu_seconds for _ in range(3))
            for steps in (4112, 16)
        )
        return long - short

    ours, bare = stepping("measured"), stepping("linear", "mesh.cells=128")
    note = f"{ours:.3g} s against {bare:.3g} s of CPU"
    yield Row("Linear 128², with five measures and a table", ours / bare, most=1.15, note=note)


def fit() -> Iterator[Row]:
    """Whole processes, with their plots. The fit includes its classical rival."""
    run, whole = example("fit", "run", 3), example("fit", "fit", 2)
    note = f"{whole.wall_seconds:.3g} s against {run.wall_seconds:.3g} s"
    note += f"; {whole.summary['runs']} runs"
    ratio, converged = whole.wall_seconds / run.wall_seconds, whole.summary["status"] == "converged"
    yield Row("The example fit, against one run of it", ratio, most=15, note=note, agrees=converged)
