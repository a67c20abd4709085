"""The ways in which a step's solve can fail. Each is raised on every rank alike."""


class StepFailure(ArithmeticError):
    """The equations of a step have no solution that could be found."""

    # What the user might do about it, if it is not the usual advice.
    cure = ""


class LinearFailure(StepFailure):
    """No solver that may be tried could solve a linear system."""


class Singular(LinearFailure):
    """The equations do not determine the unknown."""

    cure = (
        "If a field is known only up to a constant, as a pressure between closed walls or a "
        "floating potential is, give that null space as `Problem(..., nullspace=[f])`. Otherwise "
        "add the equation or the boundary condition that it lacks."
    )

    def __init__(self) -> None:
        super().__init__("the matrix is singular, so the equations have a null space")
