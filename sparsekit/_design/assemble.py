"""From encoded columns to a matrix, in which each kind of column keeps the storage that suits it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices, Mask
from ..matrix import Matrix
from ..matrix._internal import CodedFactors, as_matrix, with_factors


class Codes(NamedTuple):
    """The ``width`` indicators of a factor, stored as each row's level, or as -1 for a row that adds nothing."""

    codes: Indices
    width: int


class Nonzeros(NamedTuple):
    """A sparse column of numbers."""

    rows: Indices
    values: Floats


class LevelSlopes(NamedTuple):
    """The indicators of a factor, each multiplied by the same column of numbers."""

    factor: Codes
    values: Floats


Encoded = Floats | Nonzeros | Codes | LevelSlopes


def assemble(n: int, columns: list[Encoded]) -> Matrix:
    """Return the matrix of n rows that has these columns side by side, with each factor one-hot."""
    if n == 0:
        return as_matrix(np.empty((0, sum(map(_width, columns)))))
    numbers = [column for column in columns if not isinstance(column, (Codes, LevelSlopes))]
    slopes = [column for column in columns if isinstance(column, LevelSlopes)]
    factors = [column for column in columns if isinstance(column, Codes)]

    matrix = as_matrix(_side_by_side(n, numbers))
    if slopes:
        sparse = as_matrix(sp.hstack(list(map(_sparse_slopes, slopes)), format="csc"))
        numbers_and_slopes = [column for column in columns if not isinstance(column, Codes)]
        matrix = with_factors(matrix, sparse, _comes_from(LevelSlopes, numbers_and_slopes))
    if factors:
        codes = np.array([factor.codes for factor in factors], np.int32)
        indicators = CodedFactors(codes, [factor.width for factor in factors])
        matrix = with_factors(matrix, indicators, _comes_from(Codes, columns))
    return matrix


def _width(column: Encoded) -> int:
    if isinstance(column, Codes):
        return column.width
    if isinstance(column, LevelSlopes):
        return column.factor.width
    return 1


def _comes_from(kind: type, columns: list[Encoded] | list[Floats | Nonzeros | LevelSlopes]) -> Mask:
    """Return, for each column of the matrix that ``columns`` make, whether it is stored as ``kind``."""
    is_of_kind = np.array([isinstance(column, kind) for column in columns])
    return is_of_kind.repeat(list(map(_width, columns)))


def _sparse_slopes(slopes: LevelSlopes) -> sp.csc_array:
    """Return a sparse array with a column for each level, and at most one entry in each row."""
    codes, width = slopes.factor
    is_stored = (codes >= 0) & (slopes.values != 0)
    row_starts = np.append(0, is_stored.cumsum())
    return sp.csr_array((slopes.values[is_stored], codes[is_stored], row_starts), (len(codes), width)).tocsc()


def _side_by_side(n: int, columns: list[Floats | Nonzeros]) -> Floats | sp.csc_array:
    """Return columns of numbers as one array, which is sparse if any of them is."""
    p = len(columns)
    if any(isinstance(column, Nonzeros) for column in columns):
        rows, values = zip(*map(_as_nonzeros, columns), strict=True)
        column_starts = np.cumsum([0, *map(len, rows)])
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), column_starts), (n, p))
    checks.fits_in_memory(f"X, as {n} x {p} numbers,", 8.0 * n * p, "pass a float32 array or a sparse matrix")
    return np.array(columns, np.float64).reshape(p, n).T


def _as_nonzeros(column: Floats | Nonzeros) -> Nonzeros:
    if isinstance(column, Nonzeros):
        return column
    return Nonzeros(np.flatnonzero(column), column[column != 0])
