"""Automatic steps: an accuracy sets their sizes and degrees, and their error is estimated."""
