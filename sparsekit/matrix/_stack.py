"""Matrices side by side."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.labels import encode_labels
from .._core.types import Floats, Indices, index_range
from ._arrays import Block
from ._base import Matrix, runs
from ._columns import Columns
from ._convert import as_matrix
from ._scaling import Scaling
from ._structured import Structured, gather_columns, owners_of, split


def hstack(blocks: Iterable[Any]) -> Matrix:
    """Put matrices side by side, each in its own storage and without a copy.

    Parameters
    ----------
    blocks : sequence of array_like, sparse matrix or Matrix
        Anything that a fit takes as X, all with the same number of rows.

    Returns
    -------
    Matrix
        If a block has groups, so has the result: they are numbered from 0, block after block, and each column of a
        block without groups is alone. If a block has feature names, a column j without one is called ``xj``.
    """
    if hasattr(blocks, "shape") or not isinstance(blocks, Iterable):
        raise TypeError(f"blocks must be a list of matrices, not {type(blocks).__name__}")
    parts = [as_matrix(block, f"blocks[{i}]") for i, block in enumerate(blocks)]
    if not parts:
        raise ValueError("blocks must hold at least one matrix")
    for i, part in enumerate(parts):
        if part.shape[0] != parts[0].shape[0]:
            raise ValueError(f"blocks[{i}] must have {parts[0].shape[0]} rows, as blocks[0] has, not {part.shape[0]}")
    return Stacked(parts)


def _joined_groups(parts: list[Matrix]) -> Indices:
    """Return each column's group, numbered from 0 and block after block."""
    joined = []
    first = 0
    for part in parts:
        numbers = index_range(part.shape[1]) if part.groups is None else encode_labels("groups", part.groups)[1]
        joined.append(first + numbers)
        first += numbers.max(initial=-1) + 1
    return np.concatenate(joined)


class Stacked(Structured):
    """Matrices side by side. Matrix i has the columns from ``_starts[i]`` up to ``_starts[i + 1]``."""

    def __init__(self, parts: list[Matrix]) -> None:
        self._matrices = parts
        self._starts = np.cumsum([0, *(part.shape[1] for part in parts)])
        self.shape = (parts[0].shape[0], int(self._starts[-1]))
        self._batch = max(part._batch for part in parts)
        self._indexable = all(part._indexable for part in parts)
        if any(part.groups is not None for part in parts):
            self.groups = _joined_groups(parts)
        if any(part.feature_names is not None for part in parts):
            self.feature_names = np.concatenate([self._names(i) for i in range(len(parts))])

    def _names(self, i: int) -> NDArray[Any]:
        """Return the names of matrix i's columns. If it has none, they are named by their places in the whole."""
        names = self._matrices[i].feature_names
        if names is None:
            return np.array([f"x{j}" for j in range(self._starts[i], self._starts[i + 1])], object)
        return np.array(names, object)

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        if indices is None:
            return np.concatenate([part._correlate(V) for part in self._matrices])
        product = np.empty((len(indices), V.shape[1]))
        for i, places, own in split(indices, self._starts):
            product[places] = self._matrices[i]._correlate(V, own)
        return product

    def _pass_cost(self) -> float:
        return sum(part._pass_cost() for part in self._matrices)

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        product = np.zeros((self.shape[0], B.shape[1]))
        for i, places, own in split(indices, self._starts):
            product += self._matrices[i]._combine(own, B[places])
        return product

    def _take(self, indices: Indices) -> Block:
        blocks = [(places, self._matrices[i]._take(own)) for i, places, own in split(indices, self._starts)]
        return gather_columns(self.shape[0], blocks)

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        for i, run in runs(owners_of(indices, self._starts)):
            self._matrices[i]._add_columns(indices[run] - self._starts[i], scaling.take(run), store)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        means, variances = np.concatenate([part._moments(weights) for part in self._matrices], axis=1)
        return means, variances

    def _check_finite(self, name: str = "X") -> None:
        for i, part in enumerate(self._matrices):
            part._check_finite(f"blocks[{i}]")
