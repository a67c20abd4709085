"""Run the benchmarks on a quiet machine. The exit status is 1 if a target is missed.

python benchmarks/run.py            all but `large`, in about a quarter of an hour
python benchmarks/run.py heat large the named ones; `large` needs about 7 GB
"""

import sys

import heavy
import plots
import process
import targets
from measure import RESULTS

GROUPS = {
    group.__name__: group
    for group in (
        *(targets.textbook, targets.cube, targets.heat, targets.long, targets.ranks),
        *(targets.peer, targets.drift, targets.coefficients, targets.models, targets.measures),
        *(targets.pulse, targets.fit, heavy.meshes),
        *(process.startup, process.messages, process.large),
        plots.schemes,
    )
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(GROUPS):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: {', '.join(GROUPS)}.")
    RESULTS.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in names or [name for name in GROUPS if name != "large"]:
        for line in GROUPS[name]():
            print(line, flush=True)
            if isinstance(line, targets.Row):
                rows.append(line)
    plots.draw_gains(rows)
    return int(not all(row.holds for row in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
