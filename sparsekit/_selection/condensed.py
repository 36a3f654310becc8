"""Least-squares folds of tall data, each condensed to a few rows with the same means and covariances.

Squared error sees the rows only through those moments, so the condensed rows pose the same problem. One pass finds the
moments of each fold's held-out rows; a fold's training moments are then pooled from the others', with no subtraction.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from ..families import Gaussian, MultiGaussian
from ..families._response import Response
from ..matrix import Dense, Matrix
from ..matrix._base import slices
from ..matrix._operator import describe_like
from .folds import Fold

_CHUNK_ENTRIES = 2**19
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
    """``target`` is y less the offset."""

    def __init__(self, matrix: Matrix, array: Floats, target: Floats, weights: Floats, folds: list[Fold]) -> None:
        self._matrix, self._X, self._target, self._weights = matrix, array, target, weights
        self._held = {fold.name: self._moments(fold.test[weights[fold.test] > 0]) for fold in folds}

    def training_data(self, fold: Fold) -> tuple[Dense, Floats]:
        """X and y that, at equal weights, stand for the fold's training rows."""
        from scipy.linalg.lapack import dpstrf

        parts = [part for name, part in self._held.items() if name != fold.name and part is not None]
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

    def _moments(self, rows: Indices) -> _Moments | None:
        total, step = None, max(_CHUNK_ENTRIES // self._X.shape[1], 1000)
        for chunk in (rows[part] for part in slices(len(rows), step)):
            values, weights = np.column_stack([self._X[chunk], self._target[chunk]]), self._weights[chunk]
            part = _about_mean(values, weights)
            total = part if total is None else _pooled([total, part])
        return total


def _about_mean(values: Floats, weights: Floats) -> _Moments:
    """Overwrites ``values``. Working from the first row keeps a constant column exactly constant."""
    origin = values[0].copy()
    values -= origin
    shift = weights @ values / weights.sum()
    values -= shift
    values *= np.sqrt(weights)[:, None]
    return _Moments(weights.sum(), origin + shift, values.T @ values)


def _pooled(parts: list[_Moments]) -> _Moments:
    between = _about_mean(np.array([part.mean for part in parts]), np.array([part.weight for part in parts]))
    return between._replace(scatter=sum((part.scatter for part in parts), between.scatter))
