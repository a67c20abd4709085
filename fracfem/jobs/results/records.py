"""What a run hands on: its summary, and the notes in its checkpoints. Both are JSON."""

from typing import Any, TypedDict

from fracfem.storage.field_series import Frame

# The content of summary.json. Its keys depend on the case, and the manual lists them.
type Summary = dict[str, Any]


class FrameNotes(TypedDict):
    kept: list[Frame]
    saved: list[float]


class Notes(TypedDict, total=False):
    """Totals since t = 0. They are empty for a run that is only beginning."""

    case: dict[str, str]
    unit_free: bool  # False, or missing, if release 0.1.0 began the run
    seconds: dict[str, float]
    iterations: dict[str, int]
    history_vectors: int
    warnings: list[str]
    extremes: list[float]  # the least u, the greatest u and the greatest error
    series: list[int]  # the size and the checksum of series.csv
    errors: list[int]  # the same of errors.csv, if the run keeps one
    samples: list[int]  # and of samples.csv
    frames: FrameNotes
    track: dict[str, Any]  # the measures' sums, and the times of the last few steps
    # Only where all steps are done and the plots are not: the summary, and the times of the
    # snapshots that are stored after u.
    summary: Summary
    snapshots: list[float]


def is_legacy(notes: Notes) -> bool:
    """Tell whether release 0.1.0 began the run whose checkpoint has these notes."""
    return bool(notes) and not notes.get("unit_free", False)
