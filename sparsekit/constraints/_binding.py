"""The moves of a solution that keep its binding constraints binding."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, Mask, index_range
from ._terms import Constraints

# These were chosen by hand.
_ROUNDING = 1e-9  # the error in a row's value, relative to the sizes of the products that it sums
_NEGLIGIBLE = 1e-13  # the error in a coefficient, relative to the largest in its term
_DEPENDENT = 1e-10  # unit normals forbid no move along a direction whose singular value is below this


class Binding:
    """The rows of some terms' constraints, over ``n_free`` unconstrained coefficients and then those of the terms.

    ``units`` turns the terms' coefficients from the solver's units into the caller's.
    """

    def __init__(self, constraints: Constraints, terms: Indices, sizes: Indices, units: Floats, n_free: int) -> None:
        blocks, lower, upper = zip(*map(constraints.rows_of, terms.tolist(), sizes.tolist()), strict=True)
        self._rows = sp.csr_array(sp.block_diag([sp.coo_array((0, n_free)), *blocks]))
        self._rows.eliminate_zeros()
        self._magnitudes = abs(self._rows)
        self._lower = np.concatenate(lower)
        self._upper = np.concatenate(upper)
        self._units = np.append(np.ones(n_free), units)
        self._starts = n_free + sizes.cumsum() - sizes
        self._term_of_row = index_range(len(terms)).repeat([len(each) for each in lower])
        self._term_of_coefficient = np.append(np.full(n_free, -1), index_range(len(terms)).repeat(sizes))

    def moves(self, values: Floats, active: Indices) -> Any:
        """Return orthonormal moves of the active coefficients, or None if nothing binds them.

        The result is a CSC array whose columns each lie in one term, and are in the order of the terms. Bounds and
        ties, which are all that boxes and monotone groups have, take linear time.
        """
        normals = self._rows[self._binds(values)][:, active]
        if not normals.nnz:
            return None
        normals = normals[np.diff(normals.indptr) > 0]
        units = self._units[active]
        owners = self._term_of_coefficient[active]
        counts = np.diff(normals.indptr)
        row_owners = owners[normals.indices[normals.indptr[:-1]]]
        is_tie = (counts == 2) & (normals @ np.ones(len(active)) == 0)
        general = np.unique(row_owners[(counts > 1) & ~is_tie])  # the terms with a row that is neither bound nor tie

        is_simple = ~np.isin(row_owners, general)
        parts = [_tied_moves(normals[is_simple], units, np.isin(owners, general))]
        for term in general:
            own = np.flatnonzero(owners == term)
            basis = sp.csc_array(_null_space(normals[row_owners == term][:, own].toarray() * units[own]))
            parts.append(sp.csc_array((basis.data, own[basis.indices], basis.indptr), (len(active), basis.shape[1])))
        span = sp.csc_array(sp.hstack(parts, format="csc"))
        return span[:, np.argsort(span.indices[span.indptr[:-1]], kind="stable")]

    def _binds(self, values: Floats) -> Mask:
        """Return which rows these coefficients meet with equality."""
        coefs = values * self._units
        heights = self._rows @ coefs
        largest = np.maximum.reduceat(np.abs(coefs), self._starts)
        rounding = _ROUNDING * (self._magnitudes @ np.abs(coefs)) + _NEGLIGIBLE * largest[self._term_of_row]
        return np.minimum(np.abs(heights - self._lower), np.abs(heights - self._upper)) <= rounding


def _tied_moves(normals: Any, units: Floats, left_out: Mask) -> Any:
    """Return a move for each set of coefficients that are tied to each other, unless one of them is at a bound."""
    from scipy.sparse.csgraph import connected_components

    count = len(units)
    firsts = normals.indices[normals.indptr[:-1]]
    lasts = normals.indices[normals.indptr[1:] - 1]
    ties = sp.csr_matrix((np.ones(len(firsts)), (firsts, lasts)), shape=(count, count))
    n_sets, sets = connected_components(ties, directed=False)
    is_free = np.ones(n_sets, bool)
    is_free[sets[firsts[firsts == lasts]]] = False
    is_free[sets[left_out]] = False
    steps = 1 / units  # these are equal in the caller's units
    steps /= np.sqrt(np.bincount(sets, steps**2))[sets]
    return sp.csc_array((steps, (index_range(count), sets)), shape=(count, n_sets))[:, is_free]


def _null_space(normals: Floats) -> Floats:
    """Return, as columns, an orthonormal basis of the moves that are at right angles to every row."""
    from scipy.linalg import null_space

    unit = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    return null_space(np.linalg.qr(unit, mode="r"), _DEPENDENT)
