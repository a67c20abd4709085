"""The search for the values that bring the model nearest to the data."""
