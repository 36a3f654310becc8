"""The columns of X that entered a model, scaled as the solver saw them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core import checks
from ..._core.types import Floats, Indices
from ...matrix._internal import Operator, Scaling

_ADVICE = "raise min_ratio, or set max_active"
_SPARSE = 0.1  # the share of nonzero entries below which sparse products are quicker


def as_dense(block: Any) -> Floats:
    return block.toarray() if sp.issparse(block) else block


def read_columns(matrix: Operator, columns: Indices) -> Any:
    """Return some columns as a new array, which is sparse if most of them are."""
    n = matrix.shape[0]
    if (array := matrix.array) is not None:
        return array.T.take(columns, axis=0).T if array.flags.f_contiguous else array[:, columns]
    if matrix.csc is not None:
        return sp.csc_array(matrix.csc[:, columns])
    if matrix.pass_cost < _SPARSE * n * matrix.shape[1] and matrix.layout is not None:
        return matrix.take(columns).copy()  # a frame's factors, which `blocks` would cut into thousands of pieces
    blocks = []
    n_dense = 0
    for _, block in matrix.blocks(columns):
        if not sp.issparse(block):
            n_dense += block.shape[1]
            checks.fits_in_memory(f"a copy of {len(columns)} columns of X", 24.0 * n * n_dense, _ADVICE)
        blocks.append(block)
    if 2 * n_dense < len(columns):
        blocks = [block if sp.issparse(block) else sp.csc_array(block) for block in blocks]
        return sp.csc_array(sp.hstack(blocks, format="csc"), copy=True)
    return np.hstack([np.empty((n, 0)), *map(as_dense, blocks)])


class Design:
    """A column of ones, and then the scaled columns of ``block``. The solver saw ``matrix - shifts``.

    A sparse ``matrix`` is not centred. That changes no trace, because centring comes only with an intercept, or with a
    loss that ignores one.
    """

    def __init__(self, block: Any, scaling: Scaling) -> None:
        n, count = block.shape
        self.is_sparse = sp.issparse(block) and block.nnz < _SPARSE * n * count
        self.shifts = np.zeros(count + 1)
        self.spreads = scaling.spreads
        if self.is_sparse:
            # Columns whose centres are too large to subtract later are nearly full, so they can be centred now.
            early = scaling.centres * (scaling.cancelling() & (scaling.factors != 0))
            ones = sp.csc_array(np.ones((n, 1)))
            if early.any():
                block = block - ones @ sp.csc_array(early[None])
            scaled = sp.csc_array(block @ sp.diags(scaling.factors))
            self.matrix = sp.csc_array(sp.hstack([ones, scaled], format="csc"))
            self.shifts[1:] = (scaling.centres - early) * scaling.factors
        else:
            checks.fits_in_memory(f"a copy of {count} columns of X", 32.0 * n * count, _ADVICE)
            self.matrix = np.ones((n, count + 1), order="F")
            np.subtract(as_dense(block), scaling.centres, out=self.matrix[:, 1:])
            self.matrix[:, 1:] *= scaling.factors

    def predict(self, table: Floats) -> Floats:
        """Return the linear predictors of the rows of ``table``, each of which has a coefficient for every column."""
        return (self.matrix @ table.T).T - (table @ self.shifts)[:, None]
