"""The error allowed at each time, and the times at which the data jump.

After Kopteva, "Pointwise-in-time a posteriori error control for time-fractional parabolic
equations". The error cannot pass a barrier E(t) while the residual stays below Dᵅ E + λ E. The
barrier is a sum of shares of the tolerance: one from the start, one that grows evenly, which keeps
its derivative positive at α = 1, and one from each jump in the data.
"""

import numpy as np

from fracfem.schemes.kernels import Kernel

# The share of the tolerance that is kept for all the jumps that are found only by trial.
UNFORESEEN = 0.05
# Two such jumps are taken for one if they are closer than this share of their time.
SAME_JUMP = 1e-5


class Barrier:
    """The error E(t) that is allowed at each time, in units of the tolerance.

    `switches` are the times of the foreseen jumps. `jumps` has the time and the share of each one
    met so far, the start first.
    """

    def __init__(self, end: float, switches: list[float], alpha: float) -> None:
        self.end, self.switches = end, switches
        # A constant has a derivative that fades as α nears 1, so the growing share takes over.
        self._growing = 0.05 + 0.45 * alpha**32
        rest = 1 - self._growing - UNFORESEEN
        self._foreseen = rest / 2 if switches else 0.0
        self.jumps = [[0.0, rest - self._foreseen]]
        self.unforeseen = 0

    @property
    def last_jump(self) -> float:
        return self.jumps[-1][0]

    def is_closing_in(self, time: float) -> bool:
        """Tell whether the last jump was a guess at what may be the very jump now met."""
        guessed = self.last_jump > 0 and self.last_jump not in self.switches
        return guessed and time - self.last_jump < SAME_JUMP * time

    def jump(self, time: float) -> None:
        """Raise the barrier by the share that is due to a jump at this time."""
        if time == self.last_jump:
            return
        if time in self.switches:
            share = self._foreseen / len(self.switches)
        elif self.is_closing_in(time):
            share = self.jumps.pop()[1]
        else:
            self.unforeseen += 1
            share = UNFORESEEN / self.unforeseen / (self.unforeseen + 1)
        self.jumps.append([time, share])

    def height(self, time: float) -> float:
        """Return E at a time since the last jump."""
        return sum(share for _, share in self.jumps) + self._growing * time / self.end

    def rate(self, kernel: Kernel, start: float, size: float, place: float) -> np.ndarray:
        """Return Dᵅ E / E for each order, at a fraction of the step that begins at `start`."""
        times, shares = np.array(self.jumps).T
        ages = (start - times + place * size)[None]
        rates = kernel.scaled(0, ages)[:, 0]
        if start == self.last_jump:
            # Half of a new share rises over the first step, which serves α = 1 too.
            rates[:, -1] = (rates[:, -1] + place * kernel.scaled(1, ages[:, -1:])[:, 0, 0]) / 2
        growing = self._growing * ages[0, 0] / self.end * kernel.scaled(1, ages[:, :1])[:, 0, 0]
        return (rates @ shares + growing) / self.height(ages[0, 0])
