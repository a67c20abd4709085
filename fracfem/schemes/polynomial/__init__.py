"""The scheme of automatic steps: on each step, u is a polynomial through its latest values."""
