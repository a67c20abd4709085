"""The grounds on which a solution is accepted: its residual, and the branch that it lies on."""
