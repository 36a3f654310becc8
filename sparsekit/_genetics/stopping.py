"""Walks down a path until the loss on held-out samples has turned."""

import numpy as np

from .._core import threads
from .._core.display.progress import Progress
from .._core.types import Floats
from .._paths import Fit, Path, Stop, coefficient_table
from .._validation import HeldOutFit, has_turned, is_clearly_above
from ..families._internal import Loss
from ..matrix._internal import Operator


class HeldOutSamples:
    """Scores a path, a stretch at a time, on rows whose ``weights`` sum to 1.

    Attributes
    ----------
    losses
        The loss at each lambda so far.
    """

    def __init__(self, matrix: Operator, loss: Loss, weights: Floats, offset: Floats) -> None:
        self.losses: list[float] = []
        self._matrix = matrix
        self._loss = loss
        self._weights = weights
        self._offset = offset
        self._best_index = 0
        self._best = self._last = self._previous = HeldOutFit(np.inf, offset, offset)

    def add(self, path: Path) -> None:
        """Score the next lambdas."""
        etas = self._matrix.combine(*coefficient_table(path, path.coef_sparse)) + path.intercept
        for eta in etas.T + self._offset:
            value, residual = self._loss(np.ascontiguousarray(eta[None]))
            self._previous = self._last
            self._last = HeldOutFit(value if np.isfinite(value) else np.inf, eta, residual[0])
            if self._last.loss < self._best.loss:
                self._best = self._last
                self._best_index = len(self.losses)
            self.losses.append(self._last.loss)

    def falls_clearly(self) -> bool:
        """Return whether the last lambda gained more than chance explains."""
        return is_clearly_above(self._previous, self._last, self._weights)

    def has_turned(self, grid: Floats) -> bool:
        """Return whether the rest of the grid is not worth fitting."""
        return has_turned(grid[: len(self.losses)], self._best_index, self._best, self._last, self._weights)


def walk(fit: Fit, held_out: HeldOutSamples, batch: int, progress: Progress) -> Path:
    """Return the path down to where it has turned. ``batch`` lambdas share a pass over the genotypes."""
    grid = fit.grid.first()
    done = 0
    while done < len(grid) and fit.grid.stop is None:
        fit.extend(grid[done : done + _stretch(held_out, batch)])
        if len(fit.solutions) == done:
            break
        stretch = fit.path(slice(done, None))
        with threads.solving(fit.settings.n_threads):
            held_out.add(stretch)
        done = len(held_out.losses)
        progress.update(done / len(grid), f"{stretch.n_active[-1]} groups in the model")
        if held_out.has_turned(grid):
            return fit.path(stop=Stop.VALIDATION_TURNED)
    return fit.path()


def _stretch(held_out: HeldOutSamples, batch: int) -> int:
    """Return how many lambdas to fit next. Those past the best are the dearest, so the walk slows down near there."""
    if not held_out.losses:
        return batch + 1  # the first lambda of a grid needs no pass
    return batch if held_out.falls_clearly() else batch // 2
