"""The march through time, one step after another."""
