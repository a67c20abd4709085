"""Ways to choose the steps as a run goes."""
