"""The initial data, and what some schemes do in their first steps."""
