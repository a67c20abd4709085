"""Meshes, fields, probes, plots and checkpoints."""
