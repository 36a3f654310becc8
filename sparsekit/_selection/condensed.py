"""Least-squares folds of tall data, each condensed to a few rows with the same means and covariances.

Squared error sees the rows only through those moments, so the condensed rows pose the same problem. One pass finds the
moments of each fold's held-out rows; a fold's training moments are then pooled from the others', with no subtraction.

If the covariance of [X, y] is R'R for an R of r rows, the 2r rows ``mean + sqrt(r) R`` and ``mean - sqrt(r) R`` have
that mean and that covariance.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Floats, Indices, read_only, slices
from .._inputs import Data
from .._validation import Fold
from ..families._internal import Response
from ..matrix import Dense
from ..matrix._internal import describe_like

# All of these were chosen by hand. A table's width counts the columns of X and of y.
_ROWS_PER_COLUMN = 4  # with fewer, the condensed rows are not much fewer than the real ones
_COLUMNS_PER_LAMBDA = 4  # the width whose moments cost about what one lambda does on all the rows
_COLUMNS_PER_USED = 2  # likewise, for each column that enters the model
_MOST_ENTRIES = 2**25  # in the moments of all the folds
_CHUNK_ENTRIES = 2**17  # that are copied at once
_FEWEST_CHUNK_ROWS = 1000


class _Moments(NamedTuple):
    """The total weight and the mean of some rows, and the weighted sum of their outer products about that mean."""

    weight: float
    mean: Floats
    scatter: Floats


def pays(data: Data, folds: list[Fold], n_used: int, n_lambdas: int) -> bool:
    """Return whether the folds can be condensed, and for less than a path with ``n_used`` columns would cost."""
    response = data.response
    n, p = data.matrix.shape
    width = p + response.K
    return (
        response.is_built_in
        and response.traits.is_least_squares
        and _ROWS_PER_COLUMN * width <= n
        and width <= _COLUMNS_PER_LAMBDA * n_lambdas + _COLUMNS_PER_USED * n_used
        and len(folds) * width**2 <= _MOST_ENTRIES
        and len(folds) ** 2 <= n  # every fold pools the moments of all the others
        and _is_partition(folds, n)
    )


def _is_partition(folds: list[Fold], n: int) -> bool:
    """Return whether each row is held out by one fold, and fitted by all the others."""
    if any(fold.train is not None for fold in folds):
        return False
    times_held = np.bincount(np.concatenate([fold.test for fold in folds]), minlength=n)
    return bool((times_held == 1).all())


class CondensedFolds:
    """Stand-ins for the training rows of folds that partition the data, whose matrix holds ``array``.

    The threads that first need the moments share the work of finding them.
    """

    def __init__(self, data: Data, array: Floats, folds: list[Fold]) -> None:
        self._data = data
        self._X = array
        self._target = data.response.values if data.offset is None else data.response.values - data.offset
        self._weights = data.relative_weights()
        self._folds = folds
        self._locks = [threading.Lock() for _ in folds]
        self._held_out: dict[Any, _Moments | None] = {}  # by the fold's name; None if its rows have no weight

    def training_data(self, fold: Fold) -> Data:
        """Return a few rows, of equal weight and with no offset, that stand for the fold's training rows."""
        self._find_moments()
        others = [self._held_out[other.name] for other in self._folds if other.name != fold.name]
        parts = [moments for moments in others if moments is not None]
        if not parts:
            raise ValueError("weights must not all be zero")
        rows = _rows_with(_pooled(parts))
        n = len(rows)
        p = self._X.shape[1]
        matrix = Dense(rows[:, :p])
        describe_like(matrix, self._data.matrix)
        y = rows[:, p:].reshape(n, *self._target.shape[1:])
        return Data(matrix, Response(self._data.response.family, y, n), read_only(np.ones(n)), None)

    def _find_moments(self) -> None:
        """Find the moments of the folds that no other thread has begun, and then wait for the rest."""
        for fold, lock in zip(self._folds, self._locks, strict=True):
            if not lock.locked():
                self._find_once(fold, lock)
        for fold, lock in zip(self._folds, self._locks, strict=True):
            self._find_once(fold, lock)

    def _find_once(self, fold: Fold, lock: threading.Lock) -> None:
        with lock:
            if fold.name not in self._held_out:
                self._held_out[fold.name] = self._moments(fold.test[self._weights[fold.test] > 0])

    def _moments(self, rows: Indices) -> _Moments | None:
        """Return the moments of X and the target over these rows, or None if there are no rows."""
        step = max(_CHUNK_ENTRIES // self._X.shape[1], _FEWEST_CHUNK_ROWS)
        total = None
        for part in slices(len(rows), step):
            chunk = rows[part]
            moments = _about_mean(self._copy_of(chunk), self._weights[chunk])
            total = moments if total is None else _pooled([total, moments])
        return total

    def _copy_of(self, rows: Indices) -> Floats:
        """Return these rows of X with those of the target beside them, in the memory order of X."""
        X = self._X
        n, p = X.shape
        target = self._target.reshape(n, -1)
        is_by_columns = X.flags.f_contiguous
        values = np.empty((len(rows), p + target.shape[1]), order="F" if is_by_columns else "C")
        values[:, :p] = X.T.take(rows, axis=1).T if is_by_columns else X[rows]
        values[:, p:] = target[rows]
        return values


def _about_mean(values: Floats, weights: Floats) -> _Moments:
    """Return the moments of the rows of ``values``, which is overwritten."""
    origin = values[0].copy()  # working from the first row keeps a constant column exactly constant
    values -= origin
    shift = weights @ values / weights.sum()
    values -= shift
    if (weights != 1).any():
        values *= np.sqrt(weights)[:, None]
    return _Moments(weights.sum(), origin + shift, values.T @ values)


def _pooled(parts: list[_Moments]) -> _Moments:
    """Return the moments of all the parts' rows. Their scatter is that between the parts plus that within each."""
    between = _about_mean(np.array([part.mean for part in parts]), np.array([part.weight for part in parts]))
    return between._replace(scatter=sum((part.scatter for part in parts), between.scatter))


def _rows_with(moments: _Moments) -> Floats:
    """Return rows in Fortran order that have this mean and covariance, by a Cholesky factoring with pivots."""
    from scipy.linalg.lapack import dpstrf

    weight, mean, scatter = moments
    norms = np.sqrt(scatter.diagonal())
    scales = np.where(norms > 0, norms, 1)  # so that the rank does not depend on the columns' units
    factor, pivots, rank, _ = dpstrf(scatter / scales / scales[:, None])
    root = np.zeros((max(rank, 1), len(mean)))
    root[:rank, pivots - 1] = np.triu(factor[:rank])
    root *= norms * np.sqrt(rank / weight)
    return np.asfortranarray(np.vstack([mean + root, mean - root]))
