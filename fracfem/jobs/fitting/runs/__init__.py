"""The model of a fit: its experiments run at given values, and compared with the data."""
