"""Code that runs in a worker process. It imports neither MPI nor DOLFINx."""
