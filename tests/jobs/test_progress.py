import pytest

from fracfem.jobs import progress
from fracfem.jobs.progress import Progress, Sample, expected_steps


def test_the_time_left_comes_from_the_latest_pace(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "perf_counter", lambda: clock[0])
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    bar = Progress(1.0, 100, shown=True)
    for step in range(1, 51):
        clock[0] = 30 + 0.5 * step  # a slow start, then half a second a step
        bar.update(step, step / 100)
    last = capsys.readouterr().out.split("\r")[-1]
    assert last.startswith(f"[{'#' * 12}{'-' * 12}]  50%  step 50/100  t = 0.5  about 25 s left")


def test_adaptive_steps_are_extrapolated_as_graded_ones():
    earlier, now = (Sample(step, 8 * (step / 200) ** 3, 0.0) for step in (20, 40))
    assert expected_steps(earlier, now, 8) == pytest.approx(200)
