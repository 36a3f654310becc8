"""Reading a held-out curve: whether to go on down it, and how much of it to report."""

import numpy as np

from .._core.types import Floats, Mask
from .._paths.fit import Fit

_PAST_THE_BEST = 1.5  # the best lambda over the last, from which a rise is a turn and not a ripple
_MATERIAL = 0.01  # a share of the held-out loss
_CLEAR_RISE = 0.05  # likewise
_OVERRULING = 0.025  # likewise: what a second dip must gain for a curve that had turned not to stand
_SMALL_TABLE = 50_000  # entries
_SEPARATED = 1e-3  # the share of the deviance that is left when classes, or times, are told apart without error
_NOISE_FREE = 1e-6  # the same for measurements, which can be precise and still have noise


def is_falling(lambdas: Floats, losses: Floats) -> bool:
    """Whether the last lambda is the best, and the last halving of lambda gained enough for more to matter."""
    if len(lambdas) < 2 or lambdas[-1] == 0 or np.argmin(losses) < len(losses) - 1:
        return False
    before, earlier = np.interp(-np.log(lambdas[-1] * np.array([2, 4])), -np.log(lambdas), losses)
    gain, halvings = before - losses[-1], np.log2(lambdas[0] / lambdas[-1])
    # The top of a ridge path is flat too, but each halving gains twice as much as the one before.
    starting = halvings >= 2 and gain > 1.5 * (earlier - before) > 0 and losses[-1] > (1 - _MATERIAL) * losses[0]
    return bool(starting or gain > _MATERIAL / 4 * min(halvings, 1) * abs(losses[-1]))


def is_perfect(fit: Fit, losses: Floats) -> bool:
    """Whether there is nothing left to find."""
    only_ranks = fit.posed.observations is not None and fit.posed.observations.is_separable
    return bool(0 <= losses.min() <= (_SEPARATED if only_ranks else _NOISE_FREE) * losses[0])


def goes_on(fit: Fit, losses: Floats, n_rows: float) -> bool:
    """Whether smaller lambdas than the fit has may predict better. If so, it is made ready to go on."""
    lambdas, best = fit.grid.fitted, np.argmin(losses)
    fit.grid.saturate_at(1 - _NOISE_FREE / 100)
    if is_perfect(fit, losses) or not fit.grid.can_go_deeper:
        return False
    # A small table's curve is noisy: a slight rise is often followed by a second dip, and looking costs little.
    is_tall = fit.posed.problem.matrix.shape[1] < 0.8 * n_rows
    rise = (
        _CLEAR_RISE * abs(losses[best]) if is_tall and fit.posed.problem.matrix.shape[1] * n_rows <= _SMALL_TABLE else 0
    )
    if losses[-1] > losses[best] + rise and lambdas[best] >= _PAST_THE_BEST * lambdas[-1]:
        promising = False
    elif fit.grid.explains_nearly_all and not is_tall:  # its own deviance will never level off
        promising = is_falling(lambdas, losses)
    else:
        promising = not fit.grid.has_levelled()
    return promising or fit.grid.holds_back(n_rows)


def first_stands(losses: Floats, n_first: int) -> bool:
    """Whether the first grid is all there is, or had turned at a loss that going on did not materially lower."""
    first, least = losses[:n_first], losses.min()
    return n_first == len(losses) or bool(first[-1] > first.min() and first.min() - least <= _OVERRULING * abs(least))


def n_worth_reporting(losses: Floats, certified: Mask, n_first: int) -> int:
    """Below its best, a deepened grid ends before the first lambda that did not converge."""
    needed = max(int(np.argmin(losses)) + 1, n_first)
    return needed + int(np.argmin(np.append(certified[needed:], False)))
