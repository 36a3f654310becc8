"""Choosing the dispersion phi that gives a fit its greatest likelihood.

If the deviance D is in units of phi, then minus twice the log-likelihood is ``D / phi`` less twice the log-likelihood
of a perfect fit. The second part does not depend on the fit, so one grid in log phi serves every deviance of a path.
A parabola through the best three points of the grid then gives the least value.
"""

from collections.abc import Callable

import numpy as np

from .._core.types import Floats

GRID_STEP = 0.01  # in log phi; chosen by hand
# The grid extends this far below and above the log of the mean deviance, which is the usual estimate of phi.
_GRID_BELOW = 7
_GRID_ABOVE = 4


def profile_dispersion(perfect_log_likelihood: Callable[[Floats], Floats], deviances: Floats, count: float) -> Floats:
    """Return the least over phi of minus twice the log-likelihood, for each deviance of ``count`` observations.

    ``perfect_log_likelihood`` takes consecutive whole numbers, and gives its values where log phi is so many steps.
    """
    result = np.full(len(deviances), -np.inf)  # an exact fit's likelihood has no bound
    inexact = deviances > 0
    if not inexact.any():
        return result
    guesses = np.log(deviances[inexact] / count)
    steps = np.arange((guesses.min() - _GRID_BELOW) // GRID_STEP, (guesses.max() + _GRID_ABOVE) // GRID_STEP)
    values = np.outer(deviances[inexact], np.exp(-GRID_STEP * steps)) - 2 * perfect_log_likelihood(steps)
    best = values.argmin(axis=1).clip(1, len(steps) - 2)
    left, middle, right = (values[np.arange(len(best)), best + side] for side in (-1, 0, 1))
    result[inexact] = middle - (left - right) ** 2 / (8 * (left + right - 2 * middle))
    return result
