"""How deep a cross-validation's grid goes, and how much of it is reported.

All the folds fit a first grid. They go on below it, a stretch at a time, while the mean held-out loss `is_promising`
and not `is_perfect`. If that finds nothing much better, the first grid is reported alone. A loss is 0 at best.
"""

import numpy as np

from ..._core.types import Floats, Mask
from ..curve import losses_above_last

# All of these were chosen by hand.
_PAST_THE_BEST = 1.5  # the best lambda over the last, from which a rise is a turn and not a ripple
_MATERIAL = 0.01  # a share of the held-out loss
_MATERIAL_HALVING = _MATERIAL / 4  # the share that one halving of lambda must gain for the curve to be falling
_CLEAR_RISE = 0.05  # the share by which a small table's curve must rise to have turned
_OVERRULING = 0.025  # the share that a second dip must gain for a curve that had turned not to stand
_QUICKENING = 1.5  # one halving's gain over that of the halving before, from which the fall is only beginning
_TALL = 0.8  # a table with fewer columns than this for each row is tall
_SMALL_TABLE = 50_000  # entries
_SEPARATED = 1e-3  # the share of the deviance that is left when classes, or times, are told apart without error
_NOISE_FREE = 1e-6  # the same for measurements, which can be precise and still have noise

# The share of the training deviance at which the grid must end. It is so high that the held-out curve decides first.
SATURATION = 1 - _NOISE_FREE / 100


def is_falling(lambdas: Floats, losses: Floats) -> bool:
    """Return whether the last lambda is the best, and the last halving of lambda gained enough for more to matter."""
    if len(lambdas) < 2 or lambdas[-1] == 0 or np.argmin(losses) < len(losses) - 1:
        return False
    before, earlier = losses_above_last(lambdas, losses, (2, 4))
    gain = before - losses[-1]
    n_halvings = np.log2(lambdas[0] / lambdas[-1])
    # The top of a ridge path is flat too, but each halving gains twice as much as the one before.
    is_near_top = losses[-1] > (1 - _MATERIAL) * losses[0]
    if n_halvings >= 2 and is_near_top and gain > _QUICKENING * (earlier - before) > 0:
        return True
    return bool(gain > _MATERIAL_HALVING * min(n_halvings, 1) * abs(losses[-1]))


def is_perfect(losses: Floats, is_separable: bool) -> bool:
    """Return whether there is nothing left to find. ``is_separable`` says that y holds classes or survival times."""
    share_left = _SEPARATED if is_separable else _NOISE_FREE
    return bool(0 <= losses.min() <= share_left * losses[0])


def is_promising(
    lambdas: Floats, losses: Floats, *, n_rows: float, n_columns: int, is_saturated: bool, has_levelled_off: bool
) -> bool:
    """Return whether the curve suggests that smaller lambdas would predict better.

    ``n_rows`` is the effective number under the weights. The two flags describe the fit to all the rows: it explains
    nearly all of its deviance, and its own loss has levelled off.
    """
    is_tall = n_columns < _TALL * n_rows
    # A small table's curve is noisy: a slight rise is often followed by a second dip, and looking costs little.
    is_noisy = is_tall and n_columns * n_rows <= _SMALL_TABLE
    if _has_turned(lambdas, losses, is_noisy):
        return False
    if is_saturated and not is_tall:  # its own deviance will never level off
        return is_falling(lambdas, losses)
    return not has_levelled_off


def _has_turned(lambdas: Floats, losses: Floats, is_noisy: bool) -> bool:
    best = np.argmin(losses)
    ripple = _CLEAR_RISE * abs(losses[best]) if is_noisy else 0
    return bool(losses[-1] > losses[best] + ripple and lambdas[best] >= _PAST_THE_BEST * lambdas[-1])


def first_grid_stands(losses: Floats, n_first: int) -> bool:
    """Return whether the first grid is all there is, or had turned at a loss that going on did not much lower."""
    if n_first == len(losses):
        return True
    first = losses[:n_first]
    least = losses.min()
    return bool(first[-1] > first.min() and first.min() - least <= _OVERRULING * abs(least))


def count_worth_reporting(losses: Floats, certified: Mask, n_first: int) -> int:
    """Return the length of a deepened grid, which ends before the first uncertified lambda below its best."""
    needed = max(int(np.argmin(losses)) + 1, n_first)
    uncertified = np.flatnonzero(~certified[needed:])
    if len(uncertified) == 0:
        return len(certified)
    return needed + int(uncertified[0])
