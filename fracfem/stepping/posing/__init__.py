"""The problem as the user states it, and compiled so that each step can be posed."""
