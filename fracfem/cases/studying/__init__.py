"""The parts of a convergence study."""
