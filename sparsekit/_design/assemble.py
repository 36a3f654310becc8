"""From columns of numbers and of factor codes to a matrix."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices
from ..matrix import Matrix
from ..matrix._categorical.factors import Factors, with_factors
from ..matrix._convert import as_matrix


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
    factors = [column for column in columns if isinstance(column, Codes)]
    numbers = as_matrix(_side_by_side(n, [column for column in columns if not isinstance(column, Codes)]))
    if not factors:
        return numbers
    levels = Factors(np.array([factor.codes for factor in factors], np.int32), [factor.width for factor in factors])
    widths = [column.width if isinstance(column, Codes) else 1 for column in columns]
    return with_factors(numbers, levels, np.repeat([isinstance(column, Codes) for column in columns], widths))


def _side_by_side(n: int, columns: list[Floats | Nonzeros]) -> Any:
    """An array, which is sparse if any column is."""
    p = len(columns)
    if any(isinstance(column, Nonzeros) for column in columns):
        rows, values = zip(*map(_nonzeros, columns), strict=True)
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])), (n, p))
    checks.fits_in_memory(f"X, as {n} x {p} numbers,", 8.0 * n * p, "pass a float32 array or a sparse matrix")
    return np.array(columns, np.float64).reshape(p, n).T


def _nonzeros(column: Floats | Nonzeros) -> Nonzeros:
    return column if isinstance(column, Nonzeros) else Nonzeros(np.flatnonzero(column), column[column != 0])
