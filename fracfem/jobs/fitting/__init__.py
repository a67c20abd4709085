"""Fitting the parameters of a case to measured data. Start with `fit.py`."""
