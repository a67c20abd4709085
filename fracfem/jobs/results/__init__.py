"""The results folder: what a run measures, and the files that it writes."""
