"""Linear algebra: the choice of a linear solver, its scaling and its null space."""
