"""The loss's Hessian in some coefficients, from rows of data or from a Gram matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core import checks
from ..._core.types import Floats, Indices, index_range
from ...families._loss import Loss
from ...matrix._operator import Operator
from ...matrix._scaling import Scaling

_ADVICE = "raise min_ratio, or set max_active"


def read_columns(matrix: Operator, columns: Indices) -> Any:
    """A new array, which is sparse if all of these columns are."""
    n, array = matrix.shape[0], matrix.array
    if array is not None:
        return array.T.take(columns, axis=0).T if array.flags.f_contiguous else array[:, columns]
    blocks = []
    for _, block in matrix.blocks(columns):
        if not sp.issparse(block):
            checks.fits_in_memory(f"a copy of {len(columns)} columns of X", 24.0 * n * len(columns), _ADVICE)
        blocks.append(block)
    if blocks and all(map(sp.issparse, blocks)):
        return sp.csc_array(sp.hstack(blocks, format="csc"), copy=True)
    return np.hstack([np.empty((n, 0)), *map(_dense, blocks)])


def _dense(block: Any) -> Floats:
    return block.toarray() if sp.issparse(block) else block


class RowHessians:
    """Of a loss of ``offset + design @ B``. The design's first column is ones, and the rest are scaled as the solver's.

    A coefficient is named by its column of the design and its response.
    """

    def __init__(self, block: Any, scaling: Scaling, loss: Loss, offset: Floats) -> None:
        (n, count), self._loss, self._offset, self._hessian = block.shape, loss, offset, loss.hessian()
        self.n_predictors, self.rounding = offset.size, 1e-10 * abs(loss(offset)[0])
        if sp.issparse(block) and 10 * block.nnz < n * count and not scaling.cancels():
            # H may do without the centring: it comes only with an intercept, or a loss that ignores one.
            self._design = sp.csc_array(sp.hstack([np.ones((n, 1)), block.multiply(scaling.factors)], format="csc"))
            self._shifts = np.append(0, scaling.centres * scaling.factors)
        else:
            checks.fits_in_memory(f"a copy of {count} columns of X", 32.0 * n * count, _ADVICE)
            self._design, self._shifts = np.ones((n, count + 1), order="F"), np.zeros(count + 1)
            np.subtract(_dense(block), scaling.centres, out=self._design[:, 1:])
            self._design[:, 1:] *= scaling.factors
        self._weights = self._hessian.at(offset)

    def move_to(self, columns: Indices, responses: Indices, values: Floats) -> float:
        """Take the Hessian at these coefficients from now on. Returns the loss there."""
        table = np.zeros((self._design.shape[1], len(self._offset)))
        table[columns, responses] = values
        eta = np.ascontiguousarray(self._offset + (self._design @ table - self._shifts @ table).T)
        self._weights = self._hessian.at(eta)
        return self._loss(eta)[0]

    def block(self, columns: Indices, responses: Indices) -> Floats:
        if self._loss.quadratic and self._design.shape[1] <= 2 * self._design.shape[0]:
            return self._gram.take(columns, 0).take(columns, 1) * (responses[:, None] == responses)
        result = np.zeros((len(columns),) * 2)
        own = [np.flatnonzero(responses == k) for k in range(len(self._offset))]
        parts = [self._design[:, columns[places]] for places in own]
        if self._hessian.is_diagonal:
            for places, part, weights in zip(own, parts, self._weights, strict=True):
                result[np.ix_(places, places)] = _weighted_gram(part, weights)
            return result
        for k, (places, part) in enumerate(zip(own, parts, strict=True)):
            for first in range(0, len(places), 64):
                products = self._products(_dense(part[:, first : first + 64]).T, k)
                for other, rows in enumerate(own):
                    result[np.ix_(rows, places[first : first + 64])] = parts[other].T @ products[:, other].T
        return result

    def root(self, columns: Indices, responses: Indices) -> Floats:
        """A matrix with a column for each row of X and each response, which times its transpose is `block`."""
        (K, n), lines = self._offset.shape, _dense(self._design[:, columns]).T
        spread = np.zeros((len(columns), K, n))
        spread[index_range(len(columns)), responses] = lines
        if self._hessian.is_diagonal:
            return (spread * np.sqrt(self._weights)).reshape(len(columns), -1)
        whole = np.concatenate([self._products(np.eye(n), k) for k in range(K)]).reshape(K * n, -1)
        values, vectors = np.linalg.eigh(whole)
        seen = values > 1e-13 * values[-1]
        return spread.reshape(len(columns), -1) @ (vectors[:, seen] * np.sqrt(values[seen]))

    @cached_property
    def _gram(self) -> Floats:
        return _weighted_gram(self._design, self._weights[0])

    def _products(self, lines: Floats, response: int) -> Floats:
        products, vector = np.empty((len(lines), *self._offset.shape)), np.zeros(self._offset.shape)
        for line, product in zip(lines, products, strict=True):
            vector[response] = line
            product[:] = self._hessian.product(vector)
        return products


class GramHessians:
    """`RowHessians`, for a fit that was given its Hessian."""

    n_predictors = np.inf

    def __init__(self, gram: Any) -> None:
        self._gram = gram

    def block(self, columns: Indices, responses: Indices) -> Floats:
        return _dense(self._gram[columns - 1][:, columns - 1]).astype(np.float64)


def _weighted_gram(block: Any, weights: Floats) -> Floats:
    roots = np.sqrt(weights)[:, None]
    scaled = block.multiply(roots).tocsc() if sp.issparse(block) else block * roots
    return _dense(scaled.T @ scaled)
