"""From whatever a caller passes as X to a `Matrix`."""

import numbers
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._arrays import canonical_csc, float_array
from ._base import Matrix
from ._dask import DaskArray
from ._dense.array import Dense
from ._grid import is_dask_array
from ._sparse.array import Sparse


def _is_pair_of_sizes(shape: object) -> bool:
    if not isinstance(shape, tuple) or len(shape) != 2:
        return False
    return all(isinstance(size, numbers.Integral) and int(size) >= 0 for size in shape)


def as_matrix(X: Any, name: str = "X") -> Matrix:
    """Wrap X without reading its values; `Matrix._checked_moments` finds those that are not finite."""
    if isinstance(X, Matrix):
        shape = getattr(X, "shape", None)
        if not _is_pair_of_sizes(shape):
            raise ValueError(f"{name}.shape must be a tuple of two sizes, not {shape!r}")
        return X
    if sp.issparse(X):
        return Sparse(canonical_csc(name, X))
    if is_dask_array(X):
        return DaskArray(X, name, as_matrix)
    dense = Dense(float_array(name, X))
    if isinstance(X, np.memmap):
        dense._expect_dear_passes()
    return dense
