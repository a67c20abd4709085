"""BLAS has one thread while fracfem computes, and the caller's number in the caller's code."""

import pytest
from problems import Body
from threadpoolctl import ThreadpoolController

import fracfem
from fracfem.stepping.stepper import Stepper
from fracfem.threads import CHOSEN_BY_USER


def _threaded(blas):
    """Some wheels bring a BLAS that is built for one thread alone."""
    return [pool["filepath"] for pool in blas.info() if pool["num_threads"] == 2]


@pytest.mark.parametrize(("variable", "computing"), [(None, 1), ("OMP_NUM_THREADS", 2)])
def test_the_limit_holds_only_inside_a_step(monkeypatch, variable, computing):
    blas, seen = ThreadpoolController().select(user_api="blas"), {}

    def note(place):
        seen.setdefault(place, set()).update(pool["num_threads"] for pool in blas.info())

    def update(t):
        note("update")
        if t > 2:
            raise LookupError

    for name in CHOSEN_BY_USER:
        monkeypatch.setenv(name, "2" if name == variable else "")
    accept, point = Stepper.accept, Body(2)
    monkeypatch.setattr(Stepper, "accept", lambda stepper: (note("step"), accept(stepper)))
    with blas.limit(limits=2):
        blas = blas.select(filepath=_threaded(blas))
        run = fracfem.march(point.ode(fracfem.Caputo(point.u, 0.5)), [1, 2, 3], update=update)
        note("before")
        with pytest.raises(LookupError):
            for _ in run:
                note("loop")
        note("after")
    assert seen == {"before": {2}, "update": {2}, "step": {computing}, "loop": {2}, "after": {2}}
