"""A curve of losses along decreasing lambdas: reading it between its points, and thinning it for a report."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._core.types import Floats, Indices

SATURATED = 0.999  # the share of the deviance explained at which an automatic grid stops; glmnet's
_KEEP = 1e3  # more than any gap between the logarithms of two lambdas
_GAP_DECIMALS = 9  # gaps are rounded to these, so that rounding error breaks no tie


def losses_above_last(lambdas: Floats, losses: Floats, multiples: Sequence[float]) -> Floats:
    """Return the loss at these multiples of the last lambda, which must be positive.

    The curve is interpolated in the logarithm of lambda, and is flat above its first point.
    """
    return np.interp(-np.log(lambdas[-1] * np.array(multiples)), -np.log(lambdas), losses)


def thinned(lambdas: Floats, count: int, keep: Iterable[int] = ()) -> Indices:
    """Return the places of at most ``count`` lambdas, spread evenly in the logarithm.

    Those to ``keep`` are the last to go, and before them the two ends.
    """
    rows = np.arange(len(lambdas))
    logs = -np.log(lambdas)
    ranks = np.zeros(len(lambdas))
    for rank, row in enumerate([len(lambdas) - 1, 0, *keep], 1):
        ranks[row] = rank
    while len(rows) > count:
        gaps_if_dropped = np.pad(logs[rows[2:]] - logs[rows[:-2]], 1).round(_GAP_DECIMALS)
        rows = np.delete(rows, np.argmin(gaps_if_dropped + _KEEP * ranks[rows]))
    return rows
