"""The rows of a constraint, as the compiled code reads them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core.types import Floats, Indices

_NARROW = 16  # rows for each column, from which a cone is narrow enough to screen them


class Guide(NamedTuple):
    """What lets the compiled code read only the few rows that lie near a narrow cone: see _near_rows.pxi."""

    by_rows: Floats  # the dense matrix again
    metric: Floats
    weights: Floats  # what turns each row's height into its margin
    centres: Floats  # for each group, a direction in its cone


class Rows(NamedTuple):
    """Rows scaled to norm 1. A dense matrix is stored by columns in ``values``, and has no ``starts``."""

    lower: Floats
    upper: Floats
    norms: Floats  # before scaling
    values: Floats
    starts: Indices | None
    column: Indices | None
    flips: NDArray[np.uint8] | None = None  # for each group, a bit (lowest first) for each row that it negates
    guide: Guide | None = None


class Share(NamedTuple):
    """Which of some `Rows` each of a list of groups takes."""

    rows: Rows
    first: Indices
    counts: Indices
    widths: Indices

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


def unit_rows(A: Any, lower: Floats, upper: Floats, dense: bool = False) -> Rows:
    """An array that is mostly zeros is compressed, unless it must stay ``dense``."""
    if not sp.issparse(A) and not dense and 0 < 3 * np.count_nonzero(A) <= A.size:
        A = sp.csr_array(A)
    sparse = sp.issparse(A)
    norms = np.sqrt(np.ravel(A.multiply(A).sum(axis=1))) if sparse else np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1
    if not sparse:
        return Rows(lower / norms, upper / norms, norms, (A / norms[:, None]).ravel("F"), None, None)
    A = sp.csr_array(A)
    # The spare entry gives an empty matrix an address.
    values, index = np.append(A.data / norms.repeat(np.diff(A.indptr)), 0), np.append(A.indices, 0).astype(np.intp)
    return Rows(lower / norms, upper / norms, norms, values, A.indptr.astype(np.intp), index)


def cone_rows(A: Floats, flips: NDArray[np.uint8], centres: Floats) -> Rows:
    """``A b >= 0`` for each group, with the rows negated that its line of ``flips`` marks. It holds its centre."""
    m, d = A.shape
    rows = unit_rows(A, np.zeros(m), np.full(m, np.inf), dense=True)._replace(flips=flips)
    if m < max(_NARROW * d, 256):
        return rows
    by_rows = np.ascontiguousarray(rows.values.reshape(d, m).T)
    squares, axes = np.linalg.eigh(by_rows.T @ by_rows / m)
    spreads = np.sqrt(squares.clip(1e-6))
    leverages = np.linalg.norm(by_rows @ (axes / spreads), axis=1)
    weights = np.divide(1, leverages, out=np.zeros(m), where=leverages > 0)
    return rows._replace(guide=Guide(by_rows, (axes * spreads).T.copy(), weights, np.ascontiguousarray(centres)))
