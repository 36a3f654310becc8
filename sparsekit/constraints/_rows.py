"""The rows of a constraint, as the compiled code reads them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core.types import Floats, Indices

# These were chosen by hand. A cone's rows are screened only if there are this many for each column, and in all.
_SCREENED_ROWS_PER_COLUMN = 16
_FEWEST_SCREENED_ROWS = 256
_LEAST_VARIANCE = 1e-6  # the screening metric's eigenvalues are raised to this, so that it can be inverted
_SPARSE_ENTRY_COST = 3  # a compressed matrix's entry costs about as much as this many of a dense one's


class ConeScreen(NamedTuple):
    """What lets the compiled code read only the few rows that lie near a narrow cone: see _near_rows.pxi."""

    by_rows: Floats  # the dense matrix again, with shape (m, d)
    metric: Floats  # W, with shape (d, d)
    weights: Floats  # what turns each row's height into its margin
    centres: Floats  # for each group, a direction in its cone


class UnitRows(NamedTuple):
    """The rows of ``lower <= A b <= upper``, each scaled to norm 1.

    A sparse matrix is stored by compressed rows, in ``values``, ``starts`` and ``column``. A dense one is stored by
    columns in ``values``, and the other two are None.
    """

    lower: Floats
    upper: Floats
    norms: Floats  # before scaling
    values: Floats
    starts: Indices | None
    column: Indices | None
    flips: NDArray[np.uint8] | None = None  # for each group, a bit (lowest first) for each row that it negates
    screen: ConeScreen | None = None


class RowShare(NamedTuple):
    """The part of some rows that each of a list of groups takes. Several groups may take the same part."""

    rows: UnitRows
    first: Indices  # each group's first row
    counts: Indices  # its number of rows
    widths: Indices  # the number of coefficients that they act on

    def rows_of(self, member: int) -> tuple[Any, Floats, Floats]:
        """Return one group's matrix, which may be sparse, and its lower and upper bounds."""
        rows = self.rows
        width = self.widths[member]
        own = slice(self.first[member], self.first[member] + self.counts[member])
        if rows.starts is None or rows.column is None:
            A = rows.values.reshape(width, -1).T[own]
        else:
            starts = rows.starts[own.start : own.stop + 1]
            stored = slice(starts[0], starts[-1])
            A = sp.csr_array((rows.values[stored], rows.column[stored], starts - starts[0]), (len(starts) - 1, width))
        if rows.flips is not None:
            negated = np.unpackbits(rows.flips[member], count=A.shape[0], bitorder="little")
            A = A * np.where(negated, -1.0, 1.0)[:, None]
        return A, rows.lower[own], rows.upper[own]


def unit_rows(A: Any, lower: Floats, upper: Floats) -> UnitRows:
    """Return ``lower <= A b <= upper`` with rows of norm 1. An array that is mostly zeros is compressed."""
    if sp.issparse(A):
        return _sparse_unit_rows(A, lower, upper)
    if 0 < _SPARSE_ENTRY_COST * np.count_nonzero(A) <= A.size:
        return _sparse_unit_rows(sp.csr_array(A), lower, upper)
    return _dense_unit_rows(A, lower, upper)


def _dense_unit_rows(A: Floats, lower: Floats, upper: Floats) -> UnitRows:
    norms = np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1
    values = (A / norms[:, None]).ravel("F")
    return UnitRows(lower / norms, upper / norms, norms, values, starts=None, column=None)


def _sparse_unit_rows(A: Any, lower: Floats, upper: Floats) -> UnitRows:
    norms = np.sqrt(np.ravel(A.multiply(A).sum(axis=1)))
    norms[norms == 0] = 1
    A = sp.csr_array(A)
    # The spare entry gives an empty matrix an address.
    values = np.append(A.data / norms.repeat(np.diff(A.indptr)), 0)
    column = np.append(A.indices, 0).astype(np.intp)
    return UnitRows(lower / norms, upper / norms, norms, values, starts=A.indptr.astype(np.intp), column=column)


def cone_rows(A: Floats, flips: NDArray[np.uint8], centres: Floats) -> UnitRows:
    """Return the cones ``A b >= 0``, in which each group negates the rows that its row of ``flips`` marks.

    Each group's cone must hold its row of ``centres``.
    """
    m, d = A.shape
    rows = _dense_unit_rows(A, np.zeros(m), np.full(m, np.inf))._replace(flips=flips)
    if m < max(_SCREENED_ROWS_PER_COLUMN * d, _FEWEST_SCREENED_ROWS):
        return rows
    by_rows = np.ascontiguousarray(rows.values.reshape(d, m).T)
    variances, axes = np.linalg.eigh(by_rows.T @ by_rows / m)
    spreads = np.sqrt(variances.clip(_LEAST_VARIANCE))
    leverages = np.linalg.norm(by_rows @ (axes / spreads), axis=1)
    screen = ConeScreen(
        by_rows=by_rows,
        metric=(axes * spreads).T.copy(),
        weights=np.divide(1, leverages, out=np.zeros(m), where=leverages > 0),
        centres=np.ascontiguousarray(centres),
    )
    return rows._replace(screen=screen)
