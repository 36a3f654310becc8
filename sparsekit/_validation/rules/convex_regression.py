"""The rule that says whether a held-out curve over rho is worth following further at one of its ends."""

import numpy as np

from ..._core.types import Floats

# All of these are chosen by hand. A power p stands for 10^p times the automatic rho.
# Among these, a level stretch may still lead to a dip.
_LEAST_USUAL_POWER = -1
_LARGEST_USUAL_POWER = 3
_FARTHEST_POWER = 12  # in either direction

# These are shares of the least held-out error.
_CLEAR_RISE = 0.03  # from which a rise is a turn and not a ripple
_SETTLED = 0.002  # the curve is near its limit if its last change is under this, and under half of the one before
_SETTLING = 3 * _SETTLED  # which must itself be under this


def is_usual(power: float) -> bool:
    return _LEAST_USUAL_POWER <= power <= _LARGEST_USUAL_POWER


def goes_on(losses: Floats, next_power: float, is_falling: bool) -> bool:
    """Return whether to try ``next_power``, beyond the last of the positive ``losses``.

    The losses are in order towards that end. ``is_falling`` says whether the last is the least, and still falls.
    """
    if is_falling and abs(next_power) <= _FARTHEST_POWER:
        return True
    least = losses.min()
    has_risen = not losses[-1] <= (1 + _CLEAR_RISE) * least
    if has_risen or not is_usual(next_power):
        return False
    if len(losses) < 3:
        return True
    earlier_change, last_change = np.abs(np.diff(losses[-3:])) / least
    has_settled = last_change < min(_SETTLED, earlier_change / 2) and earlier_change < _SETTLING
    return not has_settled
