"""The loss on validation rows as the weight decay falls, and when to stop lowering it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.display.progress import Progress
from .._core.types import Floats, Indices

_FIRST_RATIO = 1e-3  # an open grid has the steps of one that ends here
_DEEPEST = 1e-6
_SATURATED = 0.999  # share of the training deviance explained

# Each of these is a factor by which the decay falls.
_TURNED = 4.0  # after the least loss, if the loss has risen by more than `_SLIGHT`
_LEVEL = 5.0  # while the least loss falls by less than `_SLIGHT`
_WAITING = 300.0  # likewise, but if no network has helped yet or none has grown: the next neuron may be faint
_SETTLED = 2.0  # after neurons are added, before the loss shows what they are worth
_BEYOND_FULL = 20.0  # after a network may not widen, by when the decay no longer shapes it
_BEYOND_FULL_IF_TALL = 4.0  # with ten rows for each weight it hardly needs a decay, and a weak one is slow to certify
_SLIGHT = 0.03


class Validation(NamedTuple):
    """The curve on which a decay was chosen.

    Attributes
    ----------
    lambdas, loss, widths : ndarray
        The decays, the mean loss on the validation rows at each, and the width of the network that had it.
    """

    lambdas: Floats
    loss: Floats
    widths: Indices


class Curve:
    """A validation curve in the making.

    With a ``min_ratio`` the grid is fixed. Otherwise it goes on until the loss has turned or levelled off.
    """

    def __init__(self, count: int, min_ratio: float | None, progress: Progress) -> None:
        self.count, self.min_ratio, self.progress = count, min_ratio, progress
        self.lambdas, self.losses, self.widths = list[float](), list[float](), list[int]()
        self._trimmed, self._explained = list[float](), 0.0

    def decays(self, top: float, widest: float = np.inf, is_tall: bool = False) -> Iterator[float]:
        """The grid, for a caller who adds each decay's result before asking for the next."""
        while not self._is_done(widest, _BEYOND_FULL_IF_TALL if is_tall else _BEYOND_FULL):
            yield top * (self.min_ratio or _FIRST_RATIO) ** (len(self.lambdas) / max(self.count - 1, 1))

    def add(self, decay: float, loss: float, trimmed: float, width: int, explained: float) -> None:
        """``trimmed`` is the loss without its few worst rows."""
        self._trimmed.append(trimmed)
        self.lambdas.append(decay)
        self.losses.append(loss)
        self.widths.append(width)
        self._explained, done = explained, len(self.lambdas)
        note = f"decay {decay:.3g}, {width} neurons, validation loss {loss:.4g}"
        self.progress.update(done / (max(self.count, done) + 5), note)

    def rows(self) -> Indices:
        """At most ``count`` of the decays, evenly spread, with the best among them."""
        rows = np.unique(np.linspace(0, len(self.lambdas) - 1, self.count).round().astype(np.intp))
        rows[np.argmin(np.abs(rows - self.best))] = self.best
        return rows

    @property
    def best(self) -> int:
        return int(np.argmin(self.losses))

    def result(self) -> Validation:
        rows = self.rows()
        return Validation(
            np.array(self.lambdas)[rows], np.array(self.losses)[rows], np.array(self.widths, np.intp)[rows]
        )

    def _is_done(self, widest: float, beyond_full: float) -> bool:
        if not self.lambdas:
            return False
        if self._explained >= _SATURATED or self.count == 1:
            return True
        if self.min_ratio is not None:
            return len(self.lambdas) == self.count
        falls, widths = np.array(self.lambdas) / self.lambdas[-1], np.array(self.widths)
        if falls[0] * _DEEPEST > 1 or (falls[widths >= widest] >= beyond_full).any():
            return True
        # One wild row, on which the networks extrapolate, can turn the mean for a while.
        return all(_has_ended(falls, np.array(losses), widths) for losses in (self.losses, self._trimmed))


def _has_ended(falls: Floats, losses: Floats, widths: Indices) -> bool:
    """Whether the losses have turned or levelled off. ``falls`` are the decays over the last one."""
    best = np.argmin(losses)
    if falls[best] >= _TURNED and losses[-1] > (1 + _SLIGHT) * losses[best]:
        return True
    level_from = int(np.argmax((1 - _SLIGHT) * losses <= losses[best]))
    settled = widths[max(int(np.count_nonzero(falls >= _SETTLED)) - 1, 0)]
    is_waiting = level_from == 0 or settled <= 1.5 * widths[level_from] + 3
    return bool(falls[level_from] >= (_WAITING if is_waiting else _LEVEL))
