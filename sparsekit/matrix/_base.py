"""The interface through which every solver sees X."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.types import Floats, Indices, index_range, slices
from ._arrays import block_moments, canonical_csc, float_array, operand
from ._columns import Columns
from ._scaling import Scaling

_CHUNK_ENTRIES = 2**22
DEAR_BATCH = 16  # lambdas to a pass over a disk or a cluster


def claim(store: Columns, count: int, n_bytes: float) -> None:
    """Account for copies of ``count`` more columns in a working set, unless they cannot fit."""
    held = f"a working set of {store.count - 1 + count} columns"
    checks.fits_in_memory(held, store.claimed + n_bytes, "raise min_ratio or the smallest lambda, or use fewer rows")
    store.note_copy(n_bytes)


def lend_dense(block: NDArray[Any], scaling: Scaling, store: Columns, left: int) -> None:
    """Copy columns into a working set. All ``left`` that are to come are refused at once if they cannot fit."""
    claim(store, left, block.itemsize * len(block) * left)
    store.note_copy(block.itemsize * len(block) * (block.shape[1] - left))
    if scaling.cancels():
        store.add_dense(np.subtract(block, scaling.centres, order="F"), None, 0 * scaling.centres, scaling.factors)
    else:
        store.add_dense(np.array(block, order="F"), None, scaling.centres, scaling.factors)


def lend_sparse(block: Any, scaling: Scaling, store: Columns) -> None:
    """A column whose mean dwarfs its spread has hardly any zeros, so centring it outright costs no memory."""
    full = scaling.cancelling()
    for start, stop in pairwise([0, *(np.flatnonzero(full[1:] != full[:-1]) + 1), len(full)]):
        run, scaled = block if stop - start == len(full) else block[:, start:stop], scaling.take(slice(start, stop))
        if full[start:stop].any():
            lend_dense(run.toarray(), scaled, store, stop - start)
        else:
            claim(store, stop - start, 16.0 * run.nnz)
            store.add_sparse(run.data, run.indices, run.indptr, scaled.centres, scaled.factors)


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
    _batch = 8  # lambdas that share one pass over X; more where a pass is dear
    _layout: Any = None  # of the data frame that it was encoded from
    _packed = False  # whether columns stay packed in a working set
    _block_entries = _CHUNK_ENTRIES  # in the columns asked for at one time
    _indexable = False  # `_correlate` on a few columns costs only their share of a pass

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
            array[:, part] = block.toarray() if sp.issparse(block) else block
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
        """``X[:, indices].T @ V`` for a float64 V of shape (n, k), as a new array."""
        name = f"{type(self).__name__}.rmatmul(V)"
        product = checks.floats(name, self.rmatmul(V.copy()), (self.shape[1], V.shape[1]))
        return product if indices is None else product[indices]

    def _pass_cost(self) -> float:
        """Of one product with all of X, in dense float64 entries."""
        return float(self.shape[0]) * self.shape[1]

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        """``X[:, indices] @ B`` for a float64 B of shape (len(indices), k)."""
        product = np.zeros((self.shape[0], B.shape[1]))
        for part, block in self._blocks(indices):
            product += block @ B[part]
        return product

    def _take(self, indices: Indices) -> Any:
        """The given columns as a float32 or float64 array, or as a canonical float64 CSC array."""
        block = self._fetch(indices)
        return block._materialize() if isinstance(block, Matrix) else block

    def _fetch(self, indices: Indices) -> Any:
        """The given columns as `_take` returns them, or as a `Matrix`."""
        name, block = f"{type(self).__name__}.columns(indices)", self.columns(indices.copy())
        if not isinstance(block, Matrix):
            block = canonical_csc(name, block) if sp.issparse(block) else float_array(name, block)
        if block.shape != (expected := (self.shape[0], len(indices))):
            raise ValueError(f"{name} must have shape {expected}, but has shape {block.shape}")
        return block

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        """Append the given columns, in order, to a working set. ``scaling`` has one entry for each."""
        for part in self._parts(len(indices)):
            block, scaled, left = self._fetch(indices[part]), scaling.take(part), len(indices) - part.start
            if isinstance(block, Matrix) and block._packed:
                block._lend(index_range(block.shape[1]), scaled, store)
                continue
            block = block._materialize() if isinstance(block, Matrix) else block
            if not np.isfinite(block.data if sp.issparse(block) else block).all():
                raise ValueError(f"{type(self).__name__}.columns(indices) must be finite (no NaN or infinity)")
            if sp.issparse(block):
                lend_sparse(block, scaled, store)
            else:
                lend_dense(block, scaled, store, left)

    def _materialize(self) -> Any:
        """All of X as an array or a sparse array. A kind whose `columns` returns that same kind overrides this."""
        return self._take(index_range(self.shape[1]))

    def _blocks(self, indices: Indices) -> Iterator[tuple[slice, Any]]:
        """The given columns, in pieces of bounded size."""
        for part in self._parts(len(indices)):
            yield part, self._take(indices[part])

    def _parts(self, count: int) -> Iterator[slice]:
        return slices(count, self._block_entries // max(self.shape[0], 1))

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Column means and variances, for weights that sum to 1.

        A constant column has variance exactly 0. A column with NaN or infinity, even at weight 0, gives NaN or
        infinity, so this pass doubles as the check for them.
        """
        p = self.shape[1]
        means, variances = np.empty(p), np.empty(p)
        for part, block in self._blocks(index_range(p)):
            means[part], variances[part] = block_moments(block, weights)
        return means, variances

    def _check_finite(self, name: str = "X") -> None:
        n = self.shape[0]
        self._checked_moments(np.full(n, 1 / max(n, 1)), name)

    def _checked_moments(self, weights: Floats, name: str = "X") -> tuple[Floats, Floats]:
        """`_moments`, or an error that names the first entry that is not finite."""
        with np.errstate(invalid="ignore", over="ignore"):
            means, variances = self._moments(weights)
        finite = np.isfinite(variances)
        if not finite.all():
            j = np.argmin(finite)
            block = self._take(np.array([j]))
            column = np.ravel(block.toarray() if sp.issparse(block) else block)
            i = np.argmin(np.isfinite(column))
            if np.isfinite(column[i]):
                raise ValueError(f"column {j} of {name} is too large to square in float64: rescale it")
            raise ValueError(f"{name} must be finite (no NaN or infinity), but {name}[{i}, {j}] is {column[i]}")
        return means, variances
