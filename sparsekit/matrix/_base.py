"""The interface through which every solver sees X."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.errors import MissingValueError
from .._core.types import Floats, Indices, index_range, slices
from ._arrays import Block, as_dense, block_moments, canonical_csc, float_array, operand
from ._columns import Columns
from ._scaling import Scaling

# How many lambdas share one pass over X.
USUAL_BATCH = 8  # the kernels take that many residuals at once
DEAR_BATCH = 16  # for a pass over a disk or a cluster; chosen by hand

BLOCK_ENTRIES = 2**22  # in the columns that are asked for at one time, 32 MB of float64; chosen by hand
_SPARSE_ENTRY_BYTES = 16.0  # for a value and its row, at most


def _check_room(store: Columns, count: int, n_bytes: float) -> None:
    """Raise MemoryError unless copies of ``count`` more columns, of ``n_bytes`` in all, fit in a working set."""
    total = store.count - 1 + count  # the first column is the intercept's
    advice = "raise min_ratio or the smallest lambda, or use fewer rows"
    checks.fits_in_memory(f"a working set of {total} columns", store.copied_bytes + n_bytes, advice)


def claim_memory(store: Columns, count: int, n_bytes: float) -> None:
    """Account for copies of ``count`` more columns in a working set, unless they cannot fit."""
    _check_room(store, count, n_bytes)
    store.note_copy(n_bytes)


def add_dense_block(block: NDArray[Any], scaling: Scaling, store: Columns, remaining: int) -> None:
    """Copy dense columns into a working set.

    ``remaining`` counts them and those that will follow, so that all are refused at once if they cannot fit.
    """
    column_bytes = block.itemsize * len(block)
    _check_room(store, remaining, column_bytes * remaining)
    store.note_copy(column_bytes * block.shape[1])
    if scaling.cancels():
        centred = np.subtract(block, scaling.centres, order="F")
        store.add_dense(centred, None, 0 * scaling.centres, scaling.factors)
    else:
        store.add_dense(np.array(block, order="F"), None, scaling.centres, scaling.factors)


def add_uncentred_csc(block: Block, scaling: Scaling, store: Columns) -> None:
    """Give a working set the columns of a CSC array as they are, to be centred after each product."""
    claim_memory(store, block.shape[1], _SPARSE_ENTRY_BYTES * block.nnz)
    store.add_sparse(block.data, block.indices, block.indptr, scaling.centres, scaling.factors)


def add_sparse_block(block: Block, scaling: Scaling, store: Columns) -> None:
    """Give a working set the columns of a CSC array, and make dense those whose centring would cancel.

    Such a column's mean dwarfs its spread, so it has hardly any zeros and centring it outright costs no memory.
    """
    cancelling = scaling.cancelling()
    if not cancelling.any():
        add_uncentred_csc(block, scaling, store)
        return
    for cancels, run in runs(cancelling.astype(np.intp)):
        columns = block[:, run]
        if cancels:
            add_dense_block(columns.toarray(), scaling.take(run), store, columns.shape[1])
        else:
            add_uncentred_csc(columns, scaling.take(run), store)


def runs(keys: Indices) -> Iterator[tuple[int, slice]]:
    """Yield each stretch of equal keys, as the key and its slice."""
    if len(keys) == 0:
        return
    changes = np.flatnonzero(np.diff(keys)) + 1
    for start, stop in pairwise([0, *changes.tolist(), len(keys)]):
        yield int(keys[start]), slice(start, stop)


class Matrix(ABC):
    """An n x p matrix known by its products.

    A subclass gives ``shape``, `rmatmul` and `columns`; the rest has defaults built on those. Solvers ask for a
    few products with all of X and for the columns that enter the model, so plain Python is fast enough.

    Attributes
    ----------
    shape : tuple of int
        The numbers of rows and columns.
    groups : ndarray or None
        A group label for each column, used when a fit is given no ``groups``.
    feature_names : ndarray or None
        A name for each column.
    """

    shape: tuple[int, int]
    groups: NDArray[Any] | None = None
    feature_names: NDArray[Any] | None = None
    _batch = USUAL_BATCH  # lambdas that share one pass over X; more where a pass is dear
    _layout: Any = None  # of the data frame that it was encoded from
    _packed = False  # whether columns stay packed in a working set
    _block_entries = BLOCK_ENTRIES  # in the columns asked for at one time
    _indexable = False  # whether `_correlate` on a few columns costs only their share of a pass

    @abstractmethod
    def rmatmul(self, V: Floats) -> Floats:
        """Return ``X.T @ V``, of shape (p, k), for V of shape (n, k)."""

    @abstractmethod
    def columns(self, indices: Indices) -> Any:
        """Return ``X[:, indices]`` as an array, a SciPy sparse matrix or a `Matrix`."""

    def matmul(self, B: ArrayLike) -> Floats:
        """Return ``X @ B`` for B of shape (p,) or (p, k). Only the columns where B is not zero are read."""
        coefs = operand("B", B, self.shape[1])
        used = np.flatnonzero(coefs.any(axis=1))
        return self._combine(used, coefs[used]).reshape(self.shape[0], *np.shape(B)[1:])

    def toarray(self) -> Floats:
        """Return X as a dense float64 array."""
        n, p = self.shape
        checks.fits_in_memory(f"a dense {n} x {p} array", 8.0 * n * p, "take some columns at a time")
        array = np.empty((n, p), order="F")
        for part, block in self._blocks(index_range(p)):
            array[:, part] = as_dense(block)
        return array

    def __matmul__(self, B: ArrayLike) -> Floats:
        return self.matmul(B)

    def __getitem__(self, key: Any) -> Any:
        raise TypeError(
            f"a {type(self).__name__} matrix cannot be indexed, so scikit-learn cannot split its rows: "
            "use sparsekit.cv_grpnet or a CV estimator, whose folds share it"
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} matrix, {self.shape[0]} x {self.shape[1]}>"

    # What solvers call. The defaults check what a subclass returns; built-in kinds override them for speed.

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        """Return ``X[:, indices].T @ V`` as a new array, for a float64 V of shape (n, k). None is all columns."""
        name = f"{type(self).__name__}.rmatmul(V)"
        product = checks.floats(name, self.rmatmul(V.copy()), (self.shape[1], V.shape[1]))
        return product if indices is None else product[indices]

    def _pass_cost(self) -> float:
        """Return the work of one product with all of X, in dense float64 entries."""
        return float(self.shape[0]) * self.shape[1]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        """Return ``X[:, indices] @ B`` for a float64 B of shape (len(indices), k)."""
        product = np.zeros((self.shape[0], B.shape[1]))
        for part, block in self._blocks(indices):
            product += block @ B[part]
        return product

    def _take(self, indices: Indices) -> Block:
        """Return the given columns as a float32 or float64 array, or as a canonical float64 CSC array."""
        block = self._fetch(indices)
        return block._materialize() if isinstance(block, Matrix) else block

    def _fetch(self, indices: Indices) -> "Block | Matrix":
        """Return what `columns` gives, checked. Unlike `_take`, this leaves a `Matrix` as it is."""
        name = f"{type(self).__name__}.columns(indices)"
        block = self.columns(indices.copy())
        if not isinstance(block, Matrix):
            block = canonical_csc(name, block) if sp.issparse(block) else float_array(name, block)
        expected = (self.shape[0], len(indices))
        if block.shape != expected:
            raise ValueError(f"{name} must have shape {expected}, but has shape {block.shape}")
        return block

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        """Append the given columns, in order, to a working set. ``scaling`` has one entry for each."""
        for part in self._parts(len(indices)):
            fetched = self._fetch(indices[part])
            part_scaling = scaling.take(part)
            if isinstance(fetched, Matrix) and fetched._packed:
                fetched._add_columns(index_range(fetched.shape[1]), part_scaling, store)
                continue
            block = fetched._materialize() if isinstance(fetched, Matrix) else fetched
            is_sparse = sp.issparse(block)
            if not np.isfinite(block.data if is_sparse else block).all():
                raise ValueError(f"{type(self).__name__}.columns(indices) must be finite (no NaN or infinity)")
            if is_sparse:
                add_sparse_block(block, part_scaling, store)
            else:
                add_dense_block(block, part_scaling, store, remaining=len(indices) - part.start)

    def _materialize(self) -> Block:
        """Return all of X as one block. A kind whose `columns` returns that same kind must override this."""
        return self._take(index_range(self.shape[1]))

    def _blocks(self, indices: Indices) -> Iterator[tuple[slice, Block]]:
        """Yield the given columns in blocks of bounded size, each with its place in ``indices``."""
        for part in self._parts(len(indices)):
            yield part, self._take(indices[part])

    def _parts(self, count: int) -> Iterator[slice]:
        """Cut ``count`` columns into the slices that are asked for at one time."""
        return slices(count, self._block_entries // max(self.shape[0], 1))

    def _expect_dear_passes(self) -> None:
        """Have more lambdas share each pass, because X is read from a disk or a cluster."""
        self._batch = DEAR_BATCH

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the column means and variances, for weights that sum to 1.

        A constant column has variance exactly 0. A column with NaN or infinity, even at weight 0, gives NaN or
        infinity, so this pass doubles as the check for them.
        """
        p = self.shape[1]
        means = np.empty(p)
        variances = np.empty(p)
        for part, block in self._blocks(index_range(p)):
            means[part], variances[part] = block_moments(block, weights)
        return means, variances

    def _check_finite(self, name: str = "X") -> None:
        """Raise ValueError if an entry is not finite. A kind that cannot hold such entries overrides this."""
        n = self.shape[0]
        self._checked_moments(np.full(n, 1 / max(n, 1)), name)

    def _checked_moments(self, weights: Floats, name: str = "X") -> tuple[Floats, Floats]:
        """Return `_moments`, or raise an error that names the first entry that is not finite."""
        with np.errstate(invalid="ignore", over="ignore"):
            means, variances = self._moments(weights)
        finite = np.isfinite(variances)
        if not finite.all():
            j = np.argmin(finite)
            column = np.ravel(as_dense(self._take(np.array([j]))))
            i = np.argmin(np.isfinite(column))
            if np.isfinite(column[i]):
                raise ValueError(f"column {j} of {name} is too large to square in float64: rescale it")
            kind = MissingValueError if np.isnan(column[i]) else ValueError
            raise kind(f"{name} must be finite (no NaN or infinity), but {name}[{i}, {j}] is {column[i]}")
        return means, variances
