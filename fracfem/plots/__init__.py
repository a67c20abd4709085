"""Graphs, and pictures of a field."""
