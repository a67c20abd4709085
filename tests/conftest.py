import os
from importlib import import_module

from support import MPI_SETTINGS

for name, value in MPI_SETTINGS.items():
    os.environ.setdefault(name, value)

import_module("mpi4py.MPI")  # after its settings, and before DOLFINx
