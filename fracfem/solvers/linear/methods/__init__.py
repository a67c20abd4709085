"""The linear methods: which ones PETSc offers, what each costs, and how it is set up."""
