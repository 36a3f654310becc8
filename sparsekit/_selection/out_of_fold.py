"""Each row's linear predictor from the folds that held it out, gathered a stretch of lambdas at a time."""

from math import prod

import numpy as np

from .._core import checks
from .._core.types import Floats, Indices


class OutOfFold:
    """The predictions of ``n_paths`` paths, each with a linear predictor of shape (n,) or (n, K).

    A row that several folds hold out gets their mean, and one that none does gets NaN.
    """

    def __init__(self, eta_shape: tuple[int, ...], n_paths: int) -> None:
        self._n_rows = eta_shape[0]
        self._cell = (n_paths, *eta_shape[1:])  # the shape of one row's predictions at one lambda
        self._stretches: list[Floats] = []  # each has the shape (n, its lambdas, *cell)
        self._times_held = np.zeros(self._n_rows)  # in the last stretch

    def begin_stretch(self, count: int) -> None:
        """Make room for this many more lambdas."""
        n_lambdas = count + sum(stretch.shape[1] for stretch in self._stretches)
        n_copies = 2 if self._stretches else 1  # since `at` then copies the stretches into one array
        size = 8.0 * self._n_rows * n_lambdas * prod(self._cell) * n_copies
        checks.fits_in_memory("keeping the out-of-fold predictions", size, "pass keep_predictions=False")
        self._stretches.append(np.zeros((self._n_rows, count, *self._cell)))
        self._times_held[:] = 0

    def add(self, rows: Indices, eta: Floats) -> None:
        """Add one fold's predictions of these rows, which have the shape (paths, lambdas of the stretch, K, rows)."""
        sums = self._stretches[-1]
        by_row = eta.transpose(3, 1, 0, 2).reshape(len(rows), *sums.shape[1:])
        if self._times_held[rows].any():
            sums[rows] += by_row
        else:
            sums[rows] = by_row
        self._times_held[rows] += 1

    def end_stretch(self) -> None:
        """Turn the sums of the last stretch into means."""
        if (self._times_held != 1).any():
            self._stretches[-1].T[...] /= np.where(self._times_held > 0, self._times_held, np.nan)

    def at(self, places: Indices) -> Floats:
        """Return the predictions at these increasing places in the grid, with the shape (n, places, paths, ...)."""
        first = self._stretches[0]
        if places[-1] + 1 == len(places) == first.shape[1]:
            return first
        chosen = np.empty((self._n_rows, len(places), *self._cell))
        start = 0
        for stretch in self._stretches:
            end = start + stretch.shape[1]
            low, high = np.searchsorted(places, [start, end])
            chosen[:, low:high] = stretch[:, places[low:high] - start]
            start = end
        return chosen
