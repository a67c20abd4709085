"""Meshes with their named groups, and the values of functions at places in them."""
