"""Time grids, memory kernels and the weights of each scheme. NumPy and SciPy only."""
