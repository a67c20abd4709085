"""Evaluating the measures of a case along a run. Nothing here writes a file."""
