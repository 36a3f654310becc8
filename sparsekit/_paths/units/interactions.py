"""Moves what an unpenalised interaction shares with its main effects into those.

In ``x + x:g`` any slope may move between x and all the levels of g. A new level gets x's slope alone, so that should be
the average one. Each term, from the widest down, is therefore made as small as the narrower ones allow.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._core.types import Floats, Indices, Mask, index_range
from ...matrix._internal import Operator

MOST_COLUMNS = 1000  # that are searched for dependence, which costs their number cubed
_DEPENDENT = 1e-11  # the root mean square, in a combination of unit columns, that is only rounding
_SUSPECT = 1e-13  # an eigenvalue of the columns' correlations, over the largest, that may be only rounding
_INVOLVED = 1e-8  # the least share of a combination by which a column takes part in it


class Dependences:
    """The combinations of some columns that are constant over the rows. ``terms`` has a label for each column."""

    def __init__(self, X: Operator, columns: Indices, terms: Any, weights: Floats) -> None:
        block = sp.hstack([sp.csc_array(part) for _, part in X.blocks(columns)], format="csc", dtype=np.float64)
        self._means = weights @ block
        moments = (block.T @ (block * weights[:, None])).toarray()
        self._sizes = np.sqrt(moments.diagonal())
        self._sizes[self._sizes == 0] = 1
        covariances = (moments - np.outer(self._means, self._means)) / np.outer(self._sizes, self._sizes)
        varies = covariances.diagonal() > _SUSPECT
        values, vectors = np.linalg.eigh(covariances[np.ix_(varies, varies)])
        self._basis = np.zeros((len(columns), np.count_nonzero(values < _SUSPECT * values.max(initial=1))))
        self._basis[varies] = vectors[:, : self._basis.shape[1]]
        # The moments have lost half of the digits, so the rows have the last word.
        for combination in self._basis.T:
            sums = block @ (combination / self._sizes)
            combination *= np.sqrt(weights @ (sums - weights @ sums) ** 2) < _DEPENDENT
        self._basis = self._basis[:, self._basis.any(axis=0)]
        _, codes, widths = np.unique(terms, return_inverse=True, return_counts=True)
        widest_first = np.argsort(-widths, kind="stable")
        self._terms = [np.flatnonzero(codes == term) for term in widest_first if widths[term] > 1]

    def settle(self, coefs: Floats, free: Mask) -> tuple[Floats, Floats]:
        """Return the change in coefficients of shape (L, columns, K), and what the intercepts gain by it.

        Only the coefficients that are ``free`` may change.
        """
        count, _, K = coefs.shape
        changes = np.zeros_like(coefs)
        known: dict[bytes, list[tuple[Indices, Floats, Floats]]] = {}
        for fit, response in np.ndindex(count, K):
            movable = free[fit, :, response]
            if (key := movable.tobytes()) not in known:
                known[key] = self._moves(movable)
            scaled = coefs[fit, :, response] * self._sizes
            change = np.zeros_like(scaled)
            for term, directions, amounts in known[key]:
                change -= directions @ (amounts @ (scaled + change)[term])
            changes[fit, :, response] = change / self._sizes
        return changes, -np.einsum("j,ijk->ik", self._means, changes)

    def _moves(self, free: Mask) -> list[tuple[Indices, Floats, Floats]]:
        """Return each term's columns, the directions that change it, and the map from its values to their amounts."""
        basis = self._basis @ _null_space(self._basis[~free])
        basis[~free] = 0
        moves = []
        for term in self._terms:
            if not basis.size:
                break
            left, values, right = scipy.linalg.svd(basis[term])
            rank = np.count_nonzero(values > _INVOLVED)
            moves.append((term, basis @ right[:rank].T, (left[:, :rank] / values[:rank]).T))
            basis = basis @ right[rank:].T
        return moves


def _null_space(rows: Floats) -> Floats:
    """Return an orthonormal basis of the vectors that these rows, of norm at most 1, take to zero."""
    if not rows.size:
        return np.eye(rows.shape[1])
    _, values, right = scipy.linalg.svd(rows)
    return right[np.count_nonzero(values > _INVOLVED) :].T


def places_of(columns: Indices, K: int) -> Indices:
    """Return the places, in a row of a path's coefficients, of these columns' for every response."""
    return (columns[:, None] * K + index_range(K)).ravel()
