"""What the other packages may ask of a matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.files import check_mapping
from .._core.types import Floats, Indices, index_range
from ._arrays import Block
from ._base import Matrix
from ._columns import Columns
from ._dense.array import Dense
from ._scaling import Scaling
from ._sparse.array import Sparse


class Operator:
    """A matrix as solvers see it. `Matrix` cannot have these names itself, since a user's subclass may use them.

    Attributes
    ----------
    batch
        How many lambdas should share one pass over X. It is more where a pass is dear.
    indexable
        Whether `correlate` on a few columns costs only their share of a pass.
    layout
        The layout of the data frame that the matrix encodes, or None.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        self.feature_names = matrix.feature_names
        self.batch = matrix._batch
        self.indexable = matrix._indexable
        self.layout = matrix._layout

    @property
    def array(self) -> NDArray[Any] | None:
        """Return the entries if the matrix is a plain array, and otherwise None."""
        if type(self.matrix) is not Dense:
            return None
        check_mapping(self.matrix._array)
        return self.matrix._array

    @property
    def csc(self) -> Any:
        """Return the entries as a canonical CSC array if the matrix is sparse, and otherwise None."""
        return self.matrix._checked_csc() if isinstance(self.matrix, Sparse) else None

    @property
    def pass_cost(self) -> float:
        """Return the work of one product with all of X, in dense float64 entries."""
        return self.matrix._pass_cost()

    def correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        """Return ``X[:, indices].T @ V`` as a new array, for a float64 V of shape (n, k). None is all columns."""
        return self.matrix._correlate(V, indices)

    def combine(self, indices: Indices, B: Floats) -> Floats:
        """Return ``X[:, indices] @ B`` for a float64 B of shape (len(indices), k)."""
        return self.matrix._combine(indices, B)

    def take(self, indices: Indices) -> Block:
        """Return the given columns as one array or CSC array, however large that is."""
        return self.matrix._take(indices)

    def blocks(self, indices: Indices) -> Iterator[tuple[slice, Block]]:
        """Yield the given columns as arrays or CSC arrays of bounded size, each with its place in ``indices``."""
        return self.matrix._blocks(indices)

    def diagonal(self) -> Floats:
        """Return the diagonal of a square matrix."""
        parts = [block.diagonal(-part.start) for part, block in self.blocks(index_range(self.shape[1]))]
        return np.concatenate(parts).astype(np.float64)

    def add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        """Append the given columns, in order, to a working set. ``scaling`` has one entry for each."""
        self.matrix._add_columns(indices, scaling, store)
        store.note_spreads(scaling.spreads)

    def moments(self, weights: Floats, name: str = "X") -> tuple[Floats, Floats]:
        """Return the column means and variances for weights that sum to 1. Raise if an entry is not finite."""
        return self.matrix._checked_moments(weights, name)

    def quick_moments(self, weights: Floats) -> tuple[Floats, Floats] | None:
        """Return `moments` unchecked, or None if finding them would mean fetching every column."""
        if type(self.matrix)._moments is Matrix._moments:
            return None
        return self.matrix._moments(weights)

    def check_finite(self, name: str = "X") -> None:
        """Raise a ValueError that names the first entry that is not finite, if there is one."""
        self.matrix._check_finite(name)


def describe(matrix: Matrix, groups: NDArray[Any] | None, feature_names: NDArray[Any] | None, layout: Any) -> None:
    """Give a new matrix its default groups, its names, and the layout of the frame that it encodes."""
    matrix.groups = groups
    matrix.feature_names = feature_names
    matrix._layout = layout


def describe_like(stand_in: Matrix, matrix: Matrix) -> None:
    """Give a new matrix the groups, names and layout of the one that it stands for."""
    describe(stand_in, matrix.groups, matrix.feature_names, matrix._layout)
