"""Splitting a form by what each term costs, without changing what it computes."""
