"""A step is all or nothing, wherever an exception strikes it."""

import sys
from itertools import count

import pytest
from problems import Body

import fracfem
from fracfem import BDF, L1, Adaptive, Caputo, Lagged, Uniform

point = Body(2)
# A prime, so that the lines struck are spread over all parts of a step.
STRIDE = 37


def interrupted(run, line):
    """Take a step, with Ctrl-C at the so-manyth line of fracfem. Tell whether it came to that."""
    lines = count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(fracfem.__path__[0]):
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        next(run)
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


@pytest.mark.parametrize(
    ("grid", "scheme", "before", "stride"),
    [
        (Uniform(1, 20), L1(), 17, STRIDE),
        (Uniform(1, 4), BDF(2, corrections=[0.5, 1]), 0, 17 * STRIDE),
        (Adaptive(1, 0.05), L1(), 2, 3 * STRIDE),
    ],
    ids=["as the history is compressed", "in coupled steps", "in adaptive steps"],
)
def test_an_interrupted_run_goes_on_rightly_or_refuses(grid, scheme, before, stride, tmp_path):
    def problem():
        return point.ode(Caputo(point.u, 0.5), -(point.u**3) - Lagged(point.u) / 9)

    fracfem.solve(problem(), grid, scheme)
    unbroken, went_on = point.values[0], 0
    for line in count(0, stride):
        run = fracfem.march(problem(), grid, scheme)
        for _ in range(before):
            next(run)
        if not interrupted(run, line):
            break
        try:
            if line % 2:
                run.save(tmp_path / "state")
                run = fracfem.march(problem(), grid, scheme, resume=tmp_path / "state")
            list(run)
        except fracfem.RunError as error:
            assert "interrupted in the middle of a step" in str(error)
        else:
            went_on += 1
            assert point.values == pytest.approx(unbroken, abs=getattr(grid, "tolerance", 1e-7))
    assert went_on > 3
