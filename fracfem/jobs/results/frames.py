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


def frame_times(times: Sequence[float] | None, frames: int | None, end: float) -> list[float]:
    """The given times, or so many from the start to the end. A single frame is the last."""
    if times is not None:
        return sorted(set(times))
    count = frames or 0
    return [end * (k / (count - 1)) for k in range(count)] if count > 1 else [end][:count]


class Frames:
    """Saves fields. It takes u to be linear in time within a step, which keeps its bounds."""

    def __init__(
        self,
        directory: Path,
        u: fem.Function,
        t: float,
        times: Sequence[float],
        notes: FrameNotes | None,
        snapshots: Pictures | None,
    ) -> None:
        self._array, self._snapshots = u.x.array, snapshots
        self._writer = FieldWriter(directory, u.function_space, kept=notes["kept"] if notes else ())
        self.saved: list[float] = list(notes["saved"]) if notes else []
        self._pending = [time for time in reversed(times) if time > t or not notes]
        if missed := set(times) - set(self._pending) - set(self.saved):
            warn(
                f"The run resumes at t = {t:.6g}, so {len(missed)} of the fields now asked for, "
                f"from t = {min(missed):.6g} on, are past and will not be saved."
            )
        chosen = np.linspace(0, len(times) - 1, min(PANELS, len(times))).round()
        self._pictured = {times[int(k)] for k in chosen}
        self._before, self._t_before = self._array.copy(), t

    def advance(self, t: float) -> None:
        """Save the fields that lie between the last call and t, which u has now reached."""
        while self._pending and self._pending[-1] <= t:
            time, field = self._pending.pop(), self._array
            if time < t:
                share = (time - self._t_before) / (t - self._t_before)
                field = self._before + share * (field - self._before)
            self._writer.write(field, time)
            self.saved.append(time)
            if self._snapshots is not None and time in self._pictured:
                self._snapshots.add(field, time)
        if self._pending:
            self._before[:], self._t_before = self._array, t

    def notes(self) -> FrameNotes:
        return {"kept": self._writer.frames, "saved": self.saved}
