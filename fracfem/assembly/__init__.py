"""A form turned into vectors and matrices: compiling, dofs and constraints."""
