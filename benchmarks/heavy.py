"""Large meshes and solids, on which the linear solver takes most of the time.

Each baseline makes its solver anew at every step, so all its steps cost about the same. It would
need many minutes for a whole run. So it takes a few steps, and the ratio is that of one mean step.
"""

from collections.abc import Callable, Iterator

from measure import Measurement, case, script
from targets import Row

FEW = 3
# The same answer, as a share of its norm.
AGREEMENT = 1e-6


def meshes() -> Iterator[Row]:
    for title, name in (("Fractured rock, 2D", "rock"), ("Borehole, 3D", "borehole")):
        yield _by_step(
            f"{title}, against plain",
            100,
            lambda steps, name=name: case(name, f"time.steps={steps}"),
            case(name, f"time.steps={FEW}", "solver.plain=true"),
        )
    yield _by_step(
        "Cantilever, 3D, against plain",
        24,
        lambda steps: script("cantilever", 17, steps, 0),
        script("cantilever", 17, FEW, 1),
    )
    yield _by_step(
        "Allen-Cahn 64³, against the loop",
        40,
        lambda steps: case("allen_cahn_3d", "mesh.cells=64", f"time.steps={steps}"),
        script("textbook", 64, FEW, 3),
    )


def _by_step(name: str, steps: int, run: Callable[..., Measurement], baseline: Measurement) -> Row:
    whole, gap = run(steps), abs(run(FEW).norm / baseline.norm - 1)
    ours, theirs = whole.seconds / steps, baseline.seconds / FEW
    note = f"{ours:.3g} s a step against {theirs:.3g} s; {whole.peak_bytes / 1e6:,.0f} MB"
    note += f"; answers {gap:.0e} apart"
    return Row(name, theirs / ours, note=note, agrees=gap <= AGREEMENT)
