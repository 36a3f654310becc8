"""When the walk of a polygenic score ends.

A lambda of a biobank takes minutes, and those past the best are the dearest. So the walk ends as soon as the held-out
loss is clearly above its least, by a comparison that pairs each row with itself.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Floats

# These were chosen by hand.
_CLEAR = 2.0  # standard errors by which a change in the loss is more than chance
_LEAST_PATIENCE = 3  # lambdas beyond the best
_PATIENCE = 0.5  # without a clear rise, the walk ends at this share of the best lambda


class HeldOutFit(NamedTuple):
    """The loss of one fit on the held-out rows, with their linear predictors and weighted residuals."""

    loss: float
    eta: Floats
    residual: Floats


def is_clearly_above(high: HeldOutFit, low: HeldOutFit, weights: Floats) -> bool:
    """Return whether one loss exceeds another by more than chance. The rows' ``weights`` sum to 1."""
    rise = high.loss - low.loss
    if not np.isfinite(rise):
        return rise > 0
    # By the trapezoid rule, a row's share of the rise needs only its residuals.
    shares = (high.residual + low.residual) / 2 * (low.eta - high.eta)
    return bool(rise > _CLEAR * np.linalg.norm(shares - weights * shares.sum()))


def has_turned(lambdas: Floats, best_index: int, best: HeldOutFit, last: HeldOutFit, weights: Floats) -> bool:
    """Return whether to stop at the last of these lambdas."""
    if len(lambdas) - 1 - best_index < _LEAST_PATIENCE:
        return False
    return lambdas[-1] <= _PATIENCE * lambdas[best_index] or is_clearly_above(last, best, weights)
