import mpi4py.MPI  # noqa: F401 (it must be loaded before DOLFINx is)
