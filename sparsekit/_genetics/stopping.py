"""Walks down a path until the loss on held-out samples has turned."""

from typing import NamedTuple

import numpy as np

from .._core import threads
from .._core.display.progress import Progress
from .._core.types import Floats
from .._paths.fit import Fit
from .._paths.path import Path
from .._paths.prediction import coefficient_table
from .._paths.stop import Stop
from ..families._loss import Loss
from ..matrix._operator import Operator

_CLEAR = 2.0  # standard errors by which a change in the loss is more than chance
_LEAST_PATIENCE = 3  # lambdas beyond the best
_PATIENCE = 0.5  # without a clear rise, the walk ends at this share of the best lambda


class _Score(NamedTuple):
    loss: float
    eta: Floats
    residual: Floats


class Validation:
    """The losses of a path so far on held-out rows, whose weights sum to 1."""

    def __init__(self, matrix: Operator, loss: Loss, weights: Floats, offset: Floats) -> None:
        self._matrix, self._loss, self._weights, self._offset = matrix, loss, weights, offset
        self.losses: list[float] = []
        self.best_index = 0
        self._best = self._last = self._before = _Score(np.inf, offset, offset)

    def add(self, path: Path) -> None:
        """Score the next lambdas."""
        etas = self._matrix.combine(*coefficient_table(path, path.coef_sparse)) + path.intercept
        for eta in etas.T + self._offset:
            value, residual = self._loss(np.ascontiguousarray(eta[None]))
            self._before, self._last = self._last, _Score(value if np.isfinite(value) else np.inf, eta, residual[0])
            if self._last.loss < self._best.loss:
                self._best, self.best_index = self._last, len(self.losses)
            self.losses.append(self._last.loss)

    def _clearly_above(self, high: _Score, low: _Score) -> bool:
        """A paired comparison. By the trapezoid rule, a row's share of the rise needs only its residuals."""
        if not np.isfinite(rise := high.loss - low.loss):
            return rise > 0
        shares = (high.residual + low.residual) / 2 * (low.eta - high.eta)
        return bool(rise > _CLEAR * np.linalg.norm(shares - self._weights * shares.sum()))

    @property
    def falls_clearly(self) -> bool:
        return self._clearly_above(self._before, self._last)

    def has_turned(self, grid: Floats) -> bool:
        last = len(self.losses) - 1
        if last - self.best_index < _LEAST_PATIENCE:
            return False
        return grid[last] <= _PATIENCE * grid[self.best_index] or self._clearly_above(self._last, self._best)


def walk(fit: Fit, validation: Validation, batch: int, progress: Progress) -> Path:
    """The path down to where it has turned. Lambdas past the best are the dearest, so it slows down near there."""
    grid = fit.grid.first()
    while (done := len(validation.losses)) < len(grid) and fit.grid.stop is None:
        # The first lambda of a grid needs no pass.
        fit.extend(grid[done : done + (batch if validation.falls_clearly or not done else batch // 2) + (not done)])
        if len(fit.solutions) == done:
            break
        piece = fit.path(slice(done, None))
        with threads.solving(fit.settings.n_threads):
            validation.add(piece)
        progress.update(len(validation.losses) / len(grid), f"{piece.n_active[-1]} groups in the model")
        if validation.has_turned(grid):
            return fit.path(stop=Stop.VALIDATION_TURNED)
    return fit.path()
