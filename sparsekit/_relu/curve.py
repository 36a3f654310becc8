"""The loss on validation rows as the weight decay falls."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.display.progress import Progress
from .._core.types import Floats, Indices
from .._validation import SATURATED
from .._validation import network_rule as rule

_OPEN_RATIO = 1e-3  # an open grid has the steps of one that ends at this share of its start
_CLOSING_STEPS = 5  # the progress bar counts the work after the curve as this many decays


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


class HeldOutLoss(NamedTuple):
    """A network's mean loss on validation rows, and the same sum without the few worst rows."""

    mean: float
    trimmed: float


class DecayGrid(NamedTuple):
    """A geometric grid of decays. Without ``min_ratio`` it is open, and ``size`` sets its steps but not its end."""

    size: int
    min_ratio: float | None

    @classmethod
    def checked(cls, n_alphas: Any, min_ratio: Any) -> "DecayGrid":
        """Check an estimator's parameters of these names."""
        size = checks.integer("n_alphas", n_alphas, 1)
        if min_ratio is None:
            return cls(size, None)
        return cls(size, checks.number("min_ratio", min_ratio, 0, 1, strict=True))

    def share_at(self, place: int) -> float:
        """Return the decay at this place, over the first."""
        return (self.min_ratio or _OPEN_RATIO) ** (place / max(self.size - 1, 1))


class DecayCurve:
    """A validation curve in the making. On an open grid it goes on until the rule for networks ends it."""

    def __init__(self, grid: DecayGrid, progress: Progress) -> None:
        self.lambdas: list[float] = []
        self.losses: list[float] = []
        self._trimmed_losses: list[float] = []
        self._widths: list[int] = []
        self._is_saturated = False
        self._grid = grid
        self._progress = progress

    def decays(self, top: float, widest: float = np.inf, is_tall: bool = False) -> Iterator[float]:
        """Yield the decays from ``top`` down. The caller must `add` each one's result before asking for the next.

        ``widest`` is the most neurons that a network may have, and ``is_tall`` is what the rule says of the table.
        """
        while not self._is_done(widest, is_tall):
            yield top * self._grid.share_at(len(self.lambdas))

    def add(self, decay: float, loss: HeldOutLoss, width: int, explained: float) -> None:
        """Record the network at the next decay. ``explained`` is its share of the training deviance."""
        self.lambdas.append(decay)
        self.losses.append(loss.mean)
        self._trimmed_losses.append(loss.trimmed)
        self._widths.append(width)
        self._is_saturated = explained >= SATURATED
        done = len(self.lambdas)
        expected = max(self._grid.size, done) + _CLOSING_STEPS
        self._progress.update(done / expected, f"decay {decay:.3g}, {width} neurons, validation loss {loss.mean:.4g}")

    @property
    def best(self) -> int:
        """The place of the least loss."""
        return int(np.argmin(self.losses))

    def reported_places(self) -> Indices:
        """Return the places of at most as many decays as the grid's size, evenly spread, with the best among them."""
        places = np.unique(np.linspace(0, len(self.lambdas) - 1, self._grid.size).round().astype(np.intp))
        nearest = np.argmin(np.abs(places - self.best))
        places[nearest] = self.best
        return places

    def result(self) -> Validation:
        """Return the curve at its `reported_places`."""
        places = self.reported_places()
        return Validation(
            lambdas=np.array(self.lambdas)[places],
            loss=np.array(self.losses)[places],
            widths=np.array(self._widths, np.intp)[places],
        )

    def _is_done(self, widest: float, is_tall: bool) -> bool:
        if not self.lambdas:
            return False
        if self._is_saturated or self._grid.size == 1:
            return True
        if self._grid.min_ratio is not None:
            return len(self.lambdas) == self._grid.size
        lambdas = np.array(self.lambdas)
        widths = np.array(self._widths)
        if rule.is_too_deep(lambdas) or rule.has_long_been_full(lambdas, widths, widest, is_tall):
            return True
        # One wild row, on which the networks extrapolate, can turn the mean for a while. So both curves must end.
        return all(
            rule.has_turned(lambdas, losses) or rule.has_levelled_off(lambdas, losses, widths)
            for losses in (np.array(self.losses), np.array(self._trimmed_losses))
        )
