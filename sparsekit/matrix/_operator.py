"""What the other packages may ask of a matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.files import check_mapping
from .._core.types import Floats, Indices, index_range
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
        Lambdas that should share one pass over X; more where a pass is dear.
    indexable
        Whether `correlate` on a few columns costs only their share of a pass.
    layout
        That of the data frame which the matrix encodes, if any.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape, self.feature_names = matrix, matrix.shape, matrix.feature_names
        self.batch, self.indexable, self.layout = matrix._batch, matrix._indexable, matrix._layout

    @property
    def array(self) -> NDArray[Any] | None:
        """The entries, if the matrix is a plain array."""
        if type(self.matrix) is not Dense:
            return None
        check_mapping(self.matrix._array)
        return self.matrix._array

    @property
    def csc(self) -> Any:
        """The entries in canonical form, if the matrix is sparse, and otherwise None."""
        return self.matrix._checked_csc() if isinstance(self.matrix, Sparse) else None

    @property
    def pass_cost(self) -> float:
        """Of one product with all of X, in dense float64 entries."""
        return self.matrix._pass_cost()

    def correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        """``X[:, indices].T @ V`` for a float64 V of shape (n, k), as a new array."""
        return self.matrix._correlate(V, indices)

    def combine(self, indices: Indices, B: Floats) -> Floats:
        """``X[:, indices] @ B`` for a float64 B of shape (len(indices), k)."""
        return self.matrix._combine(indices, B)

    def take(self, indices: Indices) -> Any:
        """Return the given columns as one array or CSC array, however large that is."""
        return self.matrix._take(indices)

    def blocks(self, indices: Indices) -> Iterator[tuple[slice, Any]]:
        """The given columns as arrays or CSC arrays of bounded size, each with its place in ``indices``."""
        return self.matrix._blocks(indices)

    def diagonal(self) -> Floats:
        """Return the diagonal of a square matrix."""
        parts = [block.diagonal(-part.start) for part, block in self.blocks(index_range(self.shape[1]))]
        return np.concatenate(parts).astype(np.float64)

    def lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        """Append the given columns, in order, to a working set. ``scaling`` has one entry for each."""
        self.matrix._lend(indices, scaling, store)
        store.note_spreads(scaling.spreads)

    def moments(self, weights: Floats, name: str = "X") -> tuple[Floats, Floats]:
        """Column means and variances for weights that sum to 1, or an error that names an entry that is not finite."""
        return self.matrix._checked_moments(weights, name)

    def quick_moments(self, weights: Floats) -> tuple[Floats, Floats] | None:
        """`moments` unchecked, or None if they would take fetching every column."""
        return None if type(self.matrix)._moments is Matrix._moments else self.matrix._moments(weights)

    def check_finite(self, name: str = "X") -> None:
        self.matrix._check_finite(name)


def describe(matrix: Matrix, groups: NDArray[Any] | None, feature_names: NDArray[Any] | None, layout: Any) -> None:
    """Give a new matrix its default groups, its names, and the layout of the frame that it encodes."""
    matrix.groups, matrix.feature_names, matrix._layout = groups, feature_names, layout


def describe_like(stand_in: Matrix, matrix: Matrix) -> None:
    describe(stand_in, matrix.groups, matrix.feature_names, matrix._layout)
