"""Constraints, the solve of one step, and the march through time."""
