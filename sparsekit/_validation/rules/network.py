"""How far the weight decay of a ReLU network is lowered.

The walk ends when the validation loss has turned or levelled off, when the network has long been as wide as it may be,
or at a least decay. A flat stretch proves little while the network is not growing, since the next neuron may be faint.
In each function, ``widths`` holds the number of neurons at each of the decreasing ``lambdas``.
"""

import numpy as np

from ..._core.types import Floats, Indices

# All of these were chosen by hand.
_DEEPEST = 1e-6  # the least decay, as a share of the first
_SLIGHT = 0.03  # a change in the loss by less than this share does not count
_GROWTH = 1.5  # a network has grown if its width exceeds this multiple of what it was ...
_FEW_NEURONS = 3  # ... by more than this many neurons
_TALL = 10  # rows for each weight of the widest network, from which a table is tall

# Each of these is a factor by which the decay must fall.
_PAST_THE_BEST = 4.0  # after the least loss, for a rise to be a turn
_LEVEL = 5.0  # without a gain, for the loss to have levelled off
_LEVEL_IF_WAITING = 300.0  # the same, if no network has helped yet or none has grown
_LAG = 2.0  # after neurons are added, before the loss shows what they are worth
_PAST_FULL = 20.0  # after a network may not widen, by when the decay no longer shapes it
_PAST_FULL_IF_TALL = 4.0  # a tall table hardly needs a decay, and a weak one is slow to certify


def is_tall(n_rows: int, n_weights: int) -> bool:
    """Return whether a table has many rows for each weight of a network."""
    return n_rows >= _TALL * n_weights


def is_too_deep(lambdas: Floats) -> bool:
    """Return whether the last decay is below the least that is ever tried."""
    return bool(lambdas[0] / lambdas[-1] * _DEEPEST > 1)


def has_long_been_full(lambdas: Floats, widths: Indices, widest: float, is_tall_table: bool) -> bool:
    """Return whether the decay has fallen far since a network first had the ``widest`` number of neurons."""
    needed_fall = _PAST_FULL_IF_TALL if is_tall_table else _PAST_FULL
    falls = lambdas[widths >= widest] / lambdas[-1]
    return bool((falls >= needed_fall).any())


def has_turned(lambdas: Floats, losses: Floats) -> bool:
    """Return whether the loss has clearly risen, well below the best decay."""
    best = np.argmin(losses)
    return bool(lambdas[best] / lambdas[-1] >= _PAST_THE_BEST and losses[-1] > (1 + _SLIGHT) * losses[best])


def has_levelled_off(lambdas: Floats, losses: Floats, widths: Indices) -> bool:
    """Return whether the decay has fallen far enough since the loss first came close to its least."""
    falls = lambdas / lambdas[-1]
    first_close = int(np.argmax((1 - _SLIGHT) * losses <= losses.min()))
    last_judged = max(int(np.count_nonzero(falls >= _LAG)) - 1, 0)
    has_helped = first_close > 0
    has_grown = widths[last_judged] > _GROWTH * widths[first_close] + _FEW_NEURONS
    needed_fall = _LEVEL if has_helped and has_grown else _LEVEL_IF_WAITING
    return bool(falls[first_close] >= needed_fall)
