"""From columns of numbers and of factor codes to a matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices
from ..matrix import Matrix
from ..matrix._convert import as_matrix

_SPARSE_WIDTH = 10  # encoded columns for each given one, above which a sparse matrix is the smaller and faster


class Codes(NamedTuple):
    """A factor: each row's level among ``width``, or -1 where it adds nothing."""

    codes: Indices
    width: int


class Nonzeros(NamedTuple):
    """A sparse column of numbers."""

    rows: Indices
    values: Floats


Column = Floats | Codes | Nonzeros


def assemble(n: int, columns: list[Column]) -> Matrix:
    """The columns side by side, with each factor one-hot."""
    starts = np.cumsum([0, *(column.width if isinstance(column, Codes) else 1 for column in columns)])
    p, what, advice = int(starts[-1]), f"X, encoded as {n} x {starts[-1]} numbers,", "pass a sparse matrix"
    if p > _SPARSE_WIDTH * len(columns) or any(isinstance(column, Nonzeros) for column in columns):
        stored = sum(len(column.rows) if isinstance(column, Nonzeros) else n for column in columns)
        checks.fits_in_memory(what, 64.0 * stored, advice)
        rows, places, values = map(np.concatenate, zip(*map(_entries, columns, starts), strict=True))
        return as_matrix(sp.coo_array((values, (rows, places)), shape=(n, p)))
    checks.fits_in_memory(what, 8.0 * n * p, f"{advice} or a float32 array")
    array = np.zeros((n, p), order="F")
    for column, start in zip(columns, starts, strict=False):
        if isinstance(column, Codes):
            array[_entries(column, start)[:2]] = 1
        else:
            array[:, start] = column
    return as_matrix(array)


def _entries(column: Column, start: int) -> tuple[Indices, Indices, Floats]:
    """The rows, encoded columns and values of those that are not zero."""
    if isinstance(column, Codes):
        rows = np.flatnonzero(column.codes >= 0)
        return rows, start + column.codes[rows], np.ones(len(rows))
    rows, values = column if isinstance(column, Nonzeros) else (np.flatnonzero(column), column[column != 0])
    return rows, np.full(len(rows), start), values
