"""Reads arrays from HDF5 files with h5py, in a process that `workers.py` starts."""

import numpy as np


def main(request: tuple[list[tuple[str, str]], float]) -> list[np.ndarray] | str:
    """Read each pair of a file and a dataset within so many bytes, or say why that fails."""
    wanted, memory = request
    try:
        import h5py
    except ImportError as error:
        return f"h5py cannot load ({error}). Install it with `pip install h5py`"
    arrays = []
    for name, dataset in wanted:
        try:
            # Locks fail on some cluster file systems, and on a file that its writer has open.
            with h5py.File(name, "r", locking=False) as file:
                data = file[dataset]
                memory -= data.nbytes
                if data.size and not data.is_virtual and not data.id.get_storage_size():
                    return f"the array '{dataset}' of '{name}' was never written"
                if memory < 0:
                    return f"the array '{dataset}', of shape {data.shape}, would not fit in memory"
                arrays.append(np.asarray(data))
        except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
            return f"'{name}' is damaged, or has no array '{dataset}' ({error})"
    return arrays
