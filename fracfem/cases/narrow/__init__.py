"""Data that are narrower than a cell: finding them, integrating them, and standing in for them."""
