"""The weak forms of the built-in equations."""
