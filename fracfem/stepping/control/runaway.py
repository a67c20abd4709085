"""Noticing a solution that heads for a blow-up, which no absolute tolerance can follow."""

from fracfem.errors import warn

# The tolerance widens by this with each further doubling, so that the run soon learns its fate.
WIDENING = 16.0
# Doublings come faster if each takes less than this share of the time of the one before.
QUICKENING = 0.75


class Runaway:
    """Watches the times at which u doubles, and gives the tolerance `slack` if they come faster."""

    def __init__(self) -> None:
        # A checkpoint keeps these three under their names.
        self.level = 0.0
        self.doublings = [0.0]
        self.slack = 1.0

    def note(self, time: float, magnitude: float, amplifying: bool) -> None:
        """Take in the size of u after a step, and whether the problem amplifies errors there."""
        if not amplifying or not self.level:
            self.level, self.doublings, self.slack = magnitude, [time], 1.0
        elif magnitude > 2 * self.level:
            self.level, self.doublings = magnitude, [*self.doublings[-3:], time]
            gaps = [b - a for a, b in zip(self.doublings, self.doublings[1:], strict=False)]
            if len(gaps) == 3 and gaps[2] < QUICKENING * gaps[1] < QUICKENING**2 * gaps[0]:
                if self.slack == 1:
                    warn(
                        f"Near t = {time:.6g} the solution grows faster than any exponential, and "
                        "may blow up. From here on its error is not held to the time tolerance."
                    )
                self.slack *= WIDENING
