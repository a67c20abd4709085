"""The UFL operators, and the rewriting and splitting of a form."""
