"""Fields at the times that a case asks for, which seldom are the times of its steps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem

from fracfem.errors import warn
from fracfem.jobs.results.records import FrameNotes
from fracfem.jobs.results.run_plots import Pictures
from fracfem.plots.png_files import PANELS
from fracfem.storage.field_series import FieldWriter


class Frames:
    """Saves the fields at its `times`, and hands some of them on as snapshots."""

    def __init__(
        self,
        directory: Path,
        u: fem.Function,
        t: float,
        times: Sequence[float],
        notes: FrameNotes | None,
        snapshots: Pictures | None,
    ) -> None:
        self.times, self._snapshots = set(times), snapshots
        self._writer = FieldWriter(directory, u.function_space, kept=notes["kept"] if notes else ())
        self.saved: list[float] = list(notes["saved"]) if notes else []
        if missed := {time for time in times if notes and time <= t} - set(self.saved):
            warn(
                f"The run resumes at t = {t:.6g}, so {len(missed)} of the fields now asked for, "
                f"from t = {min(missed):.6g} on, are past and will not be saved."
            )
        chosen = np.linspace(0, len(times) - 1, min(PANELS, len(times))).round()
        self._pictured = {times[int(k)] for k in chosen}

    def save(self, field: np.ndarray, time: float) -> None:
        self._writer.write(field, time)
        self.saved.append(time)
        if self._snapshots is not None and time in self._pictured:
            self._snapshots.add(field, time)

    def notes(self) -> FrameNotes:
        return {"kept": self._writer.frames, "saved": self.saved}
