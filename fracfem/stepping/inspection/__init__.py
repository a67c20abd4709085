"""Looking into a run between its steps: its fluxes, and its states inside a step."""
