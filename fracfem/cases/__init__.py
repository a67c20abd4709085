"""Case files: reading them, running them and studying their convergence."""
