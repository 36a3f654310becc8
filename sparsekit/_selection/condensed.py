"""Least-squares folds of tall data, each condensed to a few rows with the same means and covariances.

Squared error sees the rows only through those moments, so the condensed rows pose the same problem. One pass finds the
moments of each fold's held-out rows; a fold's training moments are then pooled from the others', with no subtraction.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Floats, Indices, slices
from .._validation.splits import Fold
from ..families import Gaussian, MultiGaussian
from ..families._response import Response
from ..matrix import Dense, Matrix
from ..matrix._operator import describe_like

_CHUNK_ENTRIES = 2**17
_MOST_ENTRIES = 2**25


class _Moments(NamedTuple):
    weight: float
    mean: Floats
    scatter: Floats  # the weighted sum of products about the mean


def pays(matrix: Matrix, response: Response, n_used: int, n_lambdas: int, folds: list[Fold]) -> bool:
    """Whether these folds can be condensed, for less than it would cost to fit them on all the rows."""
    n, p = matrix.shape
    width = p + response.K
    return (
        type(response.family) in (Gaussian, MultiGaussian)
        and 4 * width <= n
        and width <= 4 * n_lambdas + 2 * n_used
        and len(folds) * width**2 <= _MOST_ENTRIES
        and len(folds) ** 2 <= n
        and all(fold.train is None for fold in folds)
        and bool((np.bincount(np.concatenate([fold.test for fold in folds]), minlength=n) == 1).all())
    )


class Condensed:
    """``target`` is y less the offset. The threads that first need the moments share the work of finding them."""

    def __init__(self, matrix: Matrix, array: Floats, target: Floats, weights: Floats, folds: list[Fold]) -> None:
        self._matrix, self._X, self._target, self._weights = matrix, array, target, weights
        self._folds, self._locks = folds, [threading.Lock() for _ in folds]
        self._held: dict[Any, _Moments | None] = {}

    def training_data(self, fold: Fold) -> tuple[Dense, Floats]:
        """X and y that, at equal weights, stand for the fold's training rows."""
        from scipy.linalg.lapack import dpstrf

        self._find_moments()
        parts = [part for other in self._folds if other.name != fold.name and (part := self._held[other.name])]
        if not parts:
            raise ValueError("weights must not all be zero")
        weight, mean, scatter = _pooled(parts)
        norms = np.sqrt(scatter.diagonal())
        scales = np.where(norms > 0, norms, 1)
        factor, pivots, rank, _ = dpstrf(scatter / scales / scales[:, None])
        root = np.zeros((max(rank, 1), len(mean)))
        root[:rank, pivots - 1] = np.triu(factor[:rank])
        root *= norms * np.sqrt(rank / weight)
        rows, p = np.asfortranarray(np.vstack([mean + root, mean - root])), self._X.shape[1]
        X = Dense(rows[:, :p])
        describe_like(X, self._matrix)
        return X, rows[:, p:].reshape(len(rows), *self._target.shape[1:])

    def _find_moments(self) -> None:
        """Take those that no other thread has begun, then wait for the rest."""
        for waits in (False, True):
            for fold, lock in zip(self._folds, self._locks, strict=True):
                if waits or not lock.locked():
                    with lock:
                        if fold.name not in self._held:
                            self._held[fold.name] = self._moments(fold.test[self._weights[fold.test] > 0])

    def _moments(self, rows: Indices) -> _Moments | None:
        X, target, p = self._X, self._target.reshape(len(self._X), -1), self._X.shape[1]
        total, step, by_columns = None, max(_CHUNK_ENTRIES // p, 1000), X.flags.f_contiguous
        for chunk in (rows[part] for part in slices(len(rows), step)):
            values = np.empty((len(chunk), p + target.shape[1]), order="F" if by_columns else "C")
            values[:, :p] = X.T.take(chunk, axis=1).T if by_columns else X[chunk]
            values[:, p:] = target[chunk]
            part = _about_mean(values, self._weights[chunk])
            total = part if total is None else _pooled([total, part])
        return total


def _about_mean(values: Floats, weights: Floats) -> _Moments:
    """Overwrites ``values``. Working from the first row keeps a constant column exactly constant."""
    origin = values[0].copy()
    values -= origin
    shift = weights @ values / weights.sum()
    values -= shift
    if (weights != 1).any():
        values *= np.sqrt(weights)[:, None]
    return _Moments(weights.sum(), origin + shift, values.T @ values)


def _pooled(parts: list[_Moments]) -> _Moments:
    between = _about_mean(np.array([part.mean for part in parts]), np.array([part.weight for part in parts]))
    return between._replace(scatter=sum((part.scatter for part in parts), between.scatter))
