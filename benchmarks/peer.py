"""pycaputo's L1 method on the system that linear elements give in 1D, with its Jacobian.

python peer.py CELLS STEPS
"""

import json
import sys
from time import perf_counter

import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode.caputo import L1
from pycaputo.stepping import evolve


def main(cells: int, steps: int) -> None:
    same = np.eye(cells - 1)
    neighbours = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
    mass, stiffness = (4 * same + neighbours) / (6 * cells), (2 * same - neighbours) * cells
    operator = -np.linalg.solve(mass, stiffness)
    method = L1(
        ds=(CaputoDerivative(0.5),) * (cells - 1),
        control=make_fixed_controller(1 / steps, nsteps=steps),
        source=lambda t, y: operator @ y,
        source_jac=lambda t, y: operator,
        y0=(np.sin(np.pi * np.arange(1, cells) / cells),),
    )
    started = perf_counter()
    for event in evolve(method, dtinit=1 / steps):
        if isinstance(event, StepCompleted):
            y = event.y
    seconds = perf_counter() - started
    print(json.dumps({"stepping_seconds": seconds, "final": {"l2_norm": np.sqrt(y @ mass @ y)}}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
