"""The past of a solution, direct or compressed, as PETSc vectors."""
