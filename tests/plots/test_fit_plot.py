"""The plot of a fit."""

import numpy as np
from matplotlib.figure import Figure

from fracfem.plots.fit_plot import Comparison, Prediction, _draw


def test_a_poor_rival_does_not_flatten_the_residuals_of_the_fit():
    times, ours, theirs = np.arange(1.0, 4), np.array([0.01, -0.02, 0]), np.array([5, 0.01, -5])
    models = [Prediction("", times + residuals, None, residuals) for residuals in (ours, theirs)]
    upper, lower = Figure().subplots(2)
    _draw(upper, lower, Comparison("data", "u", "residual", times, times, False, models))
    assert 0.02 < lower.get_ylim()[1] < 0.1
    drawn = {line.get_marker(): list(line.get_xdata()) for line in lower.lines[-3:]}
    assert drawn == {"x": [2], "^": [1], "v": [3]}
