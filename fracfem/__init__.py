"""Time-fractional PDEs for FEniCSx."""
