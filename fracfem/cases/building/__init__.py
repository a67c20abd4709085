"""From the values of a case to forms, initial data and time grids, with their checks."""
