"""What an accuracy asks of each step, of the solver and of the history."""

# Errors add up over the steps, whose number grows as the sixth root of the accuracy falls. So a
# step may err by this share of the accuracy at the accuracy beside it, and by less at finer ones.
STEP_SHARE, AT_ACCURACY, ADDING_UP = 0.08, 1e-2, 0.2
# A memory forgives errors: as the order falls to 0 a step may err by this factor more, but never by
# more than this share of the accuracy.
FORGIVING, MOST_SHARE = 12.0, 0.25
# The solves and the kernels may err by these shares of that, and need be no finer than the last.
SOLVE_SHARE, KERNEL_SHARE, FINEST = 0.03, 0.1, 1e-13
COARSEST_SOLVE = 1e-3
# The estimate does not see the kernel's error, so even a rough run keeps that far below its own.
COARSEST_KERNEL = 1e-6
# The error so far may be this share of the accuracy at the start, and that at the end.
BUDGET = (0.08, 0.3)
# Beyond it the tolerance tightens, by this power of the excess, and up to this factor.
STEEPNESS, MOST_TIGHTENING = 10, 1e5
# More than this is of use only while the errors to come could add up to too much.
FOR_GROWTH = 300.0
# In one step, the tightening rises by at most this factor.
MOST_CHANGE = 1.5
# It falls only as this power of the time since the last break. Were it to follow an oscillating
# error, the steps would be long while that rises and short while it falls, and so pump it up.
# But it falls as fast as it rises while the error is below this share of the budget.
RELAXING, AT_EASE = 4.0, 0.02
# At so many times the accuracy the error is out of hand, as near a blow-up, and is let go.
HOPELESS = 10.0


def step_tolerance(accuracy: float, order: float = 1.0) -> float:
    """Return the error allowed to one step, as a share of the spread."""
    share = STEP_SHARE * (accuracy / AT_ACCURACY) ** ADDING_UP * FORGIVING ** max(1 - order, 0)
    return accuracy * min(share, MOST_SHARE)


def kernel_tolerance(accuracy: float) -> float:
    return min(max(KERNEL_SHARE * step_tolerance(accuracy), FINEST), COARSEST_KERNEL)


def solve_tolerance(tolerance: float) -> float:
    """Return the solver's tolerance for a step that has this one."""
    return min(max(SOLVE_SHARE * tolerance, FINEST), COARSEST_SOLVE)


def tightened(
    tightening: float, error: float, to_come: float, progress: float, ageing: float
) -> float:
    """Return the next tightening, at the share `progress` of the run.

    `error` is that so far, and `to_come` the sum of those that steps like this one would be allowed
    up to the end. Both are shares of the accuracy. `ageing` is the step as a share of the time
    since the last break, or 0 if the tightening must not fall.
    """
    budget = BUDGET[0] + (BUDGET[1] - BUDGET[0]) * progress
    wanted = max(error / budget, 1.0) ** STEEPNESS if error < HOPELESS else 1.0
    wanted = min(wanted, max(to_come / BUDGET[0], FOR_GROWTH), MOST_TIGHTENING)
    is_at_ease = ageing > 0 and error < AT_EASE * budget
    least = tightening / (MOST_CHANGE if is_at_ease else min(1 + RELAXING * ageing, MOST_CHANGE))
    return min(max(wanted, least), tightening * MOST_CHANGE)
