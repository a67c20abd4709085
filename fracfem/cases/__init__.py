"""The case file: reading its tables, and building the problem that they describe."""
