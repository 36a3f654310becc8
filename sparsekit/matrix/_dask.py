"""A Dask array as X. Each chunk is a matrix of its own on the worker that holds it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices
from ._arrays import Block
from ._base import DEAR_BATCH, Matrix
from ._grid import Grid
from ._structured import Structured, gather_columns

Wrap = Callable[[Any], Matrix]  # `as_matrix`, which cannot be imported here because it makes these matrices


# Once `wrap` is bound, each of these is a task for `Grid.run`.


def _chunk_correlate(wrap: Wrap, chunk: Any, columns: Indices, V: Floats, _: None) -> Floats:
    is_whole = np.array_equal(columns, np.arange(chunk.shape[1]))
    return wrap(chunk)._correlate(V, None if is_whole else columns)


def _chunk_combine(wrap: Wrap, chunk: Any, columns: Indices, _: None, B: Floats) -> Floats:
    return wrap(chunk)._combine(columns, B)


def _chunk_take(wrap: Wrap, chunk: Any, columns: Indices, *_: None) -> Block:
    return wrap(chunk)._take(columns)


def _chunk_moments(wrap: Wrap, chunk: Any, columns: Indices, weights: Floats, _: None) -> Floats:
    """Return a row for each column, with the chunk's weight, its mean, and its weighted sum of squares about that."""
    mass = weights.sum()
    shares = weights / mass if mass > 0 else np.full(len(weights), 1 / len(weights))
    means, variances = wrap(chunk)._moments(shares)
    return np.column_stack([np.full(len(means), mass), means, mass * variances])[columns]


def _pool_moments(parts: list[Floats]) -> Floats:
    """Merge what `_chunk_moments` gave for the same columns in several bands of rows."""
    masses, means, squares = np.transpose(parts, (2, 0, 1))
    mass = masses.sum(axis=0)
    # Sums are taken about the heaviest chunk's mean, so that a constant column's variance is exactly zero.
    origin = means[np.argmax(masses[:, 0])]
    excess = (masses * (means - origin)).sum(axis=0) / np.where(mass > 0, mass, 1)
    pooled_squares = (squares + masses * (means - origin - excess) ** 2).sum(axis=0)
    return np.column_stack([mass, origin + excess, pooled_squares])


def _stack_rows(blocks: list[Block]) -> Block:
    return sp.vstack(blocks, format="csc") if any(map(sp.issparse, blocks)) else np.concatenate(blocks)


class DaskArray(Structured):
    """A two-dimensional Dask array of dense or sparse chunks. Only vectors and the columns asked for travel."""

    _batch = DEAR_BATCH
    _block_entries = 2**26  # each request may read every chunk again, so make few; chosen by hand

    def __init__(self, X: Any, name: str, wrap: Wrap) -> None:
        if X.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {X.dtype}")
        self.shape = X.shape
        self._wrap = wrap
        self._grid = Grid(name, X)

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        indices = self._or_all(indices)
        product = np.zeros((len(indices), V.shape[1]))
        self._grid.reduce(partial(_chunk_correlate, self._wrap), sum, indices, out=product, by_row=V)
        return product

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        task = partial(_chunk_combine, self._wrap)
        bands = self._grid.run(task, sum, self._grid.strips(indices), by_column=B, across=True)
        return np.concatenate(bands) if bands else np.zeros((self.shape[0], B.shape[1]))

    def _take(self, indices: Indices) -> Block:
        if self.shape[0] == 0:
            return np.empty((0, len(indices)))
        strips = self._grid.strips(indices)
        blocks = self._grid.run(partial(_chunk_take, self._wrap), _stack_rows, strips)
        placed = [(strip.places, block) for strip, block in zip(strips, blocks, strict=True)]
        return gather_columns(self.shape[0], placed)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        task = partial(_chunk_moments, self._wrap)
        table = np.zeros((self.shape[1], 3))
        self._grid.reduce(task, _pool_moments, self._or_all(None), out=table, by_row=weights)
        _, means, variances = table.T.copy()
        return means, variances
