"""What a whole run costs: start-up, memory on a large mesh, and communication."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import HERE, case
from targets import Row

SMALL = ("mesh.cells=32", "time.steps=64")


def startup() -> Iterator[str | Row]:
    with tempfile.TemporaryDirectory() as cache:
        case("allen_cahn", *SMALL, output=True)
        # matplotlib keeps its list of fonts under the same folder, and that is not to be measured.
        env = {"XDG_CACHE_HOME": cache}
        cold = case("allen_cahn", *SMALL, env=env)
        warm = case("allen_cahn", *SMALL, env=env)
    whole = min(case("allen_cahn", *SMALL, output=True).wall_seconds for _ in range(3))
    yield f"Allen-Cahn 32², 64 steps, whole process, cold form cache: {cold.wall_seconds:.2f} s"
    yield f"The same, warm: {warm.wall_seconds:.2f} s, of which stepping {warm.seconds:.2f} s"
    yield Row("The same, with 20 fields and the plots, in seconds", whole, most=3)


def large() -> Iterator[str]:
    for cells in (58, 126):
        settings = (
            "space.method=lumped",
            f"mesh.cells={cells}",
            "time.steps=40",
            "output.frames=1",
        )
        run = case("allen_cahn_3d", *settings, ranks=2, output=True)
        dofs = run.summary["dofs"]
        yield (
            f"Allen-Cahn, {dofs:,} unknowns, 40 steps, 2 ranks: {run.seconds:.1f} s, "
            f"{run.seconds / 40 / dofs * 1e6:.2f} µs an unknown and step, "
            f"{2 * run.peak_bytes / dofs:,.0f} bytes an unknown, {run.wall_seconds:.0f} s in all"
        )


def messages() -> Iterator[str]:
    """Counted in the MPI library itself: a run of 272 steps, less a run of 16."""
    with tempfile.TemporaryDirectory() as folder:
        library, log = Path(folder) / "count.so", Path(folder) / "counts"
        subprocess.run(
            ["cc", "-shared", "-fPIC", HERE / "count_calls.c", "-o", library, "-ldl"], check=True
        )
        env = {"LD_PRELOAD": str(library), "CALL_COUNTS": str(log)}
        for title, *posed in (
            ("Linear 2D, a direct solve", "linear", "mesh.cells=32"),
            ("Allen-Cahn 3D, CG with Jacobi", "allen_cahn_3d", "space.method=lumped"),
        ):
            counts = []
            for steps in (16, 272):
                log.write_text("")
                case(*posed, f"time.steps={steps}", ranks=2, env=env)
                counts.append(
                    max(tuple(map(int, line.split())) for line in log.read_text().splitlines())
                )
            collective, sent = ((late - early) / 256 for early, late in zip(*counts, strict=True))
            yield f"{title}, a step: {collective:.1f} collective calls, {sent:.1f} sends"
