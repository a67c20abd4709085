"""The expressions of a case file: parsed, evaluated by NumPy, and translated to UFL."""
