import os
import signal
from importlib import import_module

from support import MPI_SETTINGS

for name, value in MPI_SETTINGS.items():
    os.environ.setdefault(name, value)

# Jobs have sessions of their own, so a test run that is terminated must unwind to end them.
signal.signal(signal.SIGTERM, signal.default_int_handler)

import_module("mpi4py.MPI")  # after its settings, and before DOLFINx
