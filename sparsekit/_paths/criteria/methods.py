"""Chooses the cheapest way to find each solution's trace, and says beforehand what that will cost."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core import checks
from ..._core.types import Floats, Indices, index_range
from ...penalties._internal import Face, Faces
from . import levels, responses, ridge, rows, trace
from .design import as_dense
from .hessians import GramHessians, RowHessians, Shared

_FEWEST_LEVELS = 200  # below which a dense factorisation is quicker than sparse bookkeeping
_WIDE = 2  # coefficients for each linear predictor, above which the space of the rows is cheaper
_FEWEST_RIDGES = 5  # factorisations that cost as much as one set of eigenvalues
_SINGLE_COST = 3e8  # the multiplications for a whole path, below which float64 is quick enough
_SINGLE_ORDER = 128  # of a factorisation, from which float32 saves time
_SINGLE_WORK = 2e6  # the multiplications in a Hessian, from which float32 saves time
_SINGLE_RANGE = 1e8  # of the sizes of columns and weights, within which float32 neither overflows nor underflows
_BYTES_PER_ENTRY = 56.0  # of the largest matrix, with its copies
# A factor with this many active coefficients is refused if as many remain to be factorised, which would take minutes.
_LARGE_FACTOR = 4000


class TraceFinder:
    """The traces of some solutions, which are the rows of ``coefs``.

    ``has_shared_groups`` says that the solutions have several Gaussian responses, and that each group has them all.
    """

    def __init__(
        self, hessians: RowHessians | GramHessians, faces: Faces, coefs: Floats, has_shared_groups: bool
    ) -> None:
        self._hessians = hessians
        self._faces = faces
        self._coefs = coefs
        self._is_single_safe = True
        self._counts = faces.is_active.sum(axis=1)
        self._is_level = np.zeros(len(hessians.columns), bool)
        n_predictors = np.inf
        if isinstance(hessians, RowHessians):
            n_predictors = hessians.K * hessians.n
            if hessians.design.is_sparse and self._counts.max() >= _FEWEST_LEVELS:
                factor = levels.longest_factor(hessians.design.matrix)
                self._is_level = (factor.start <= hessians.columns) & (hessians.columns < factor.stop)
        self._n_levels = faces.is_active[:, self._is_level].sum(axis=1)

        # The order of the matrix that each way has to factorise.
        self._by_levels = hessians.is_sparse & (self._n_levels >= np.maximum(_FEWEST_LEVELS, self._counts / 2))
        self._orders = self._counts - self._by_levels * self._n_levels
        self._by_responses = has_shared_groups & ~self._by_levels
        self._orders[self._by_responses] //= hessians.K
        self._by_rows = self._orders > _WIDE * n_predictors
        self._orders = np.where(self._by_rows, n_predictors, self._orders).astype(np.float64)

        self._ridge_scales = None
        has_dense_rows = isinstance(hessians, RowHessians) and not hessians.design.is_sparse
        if has_dense_rows and hessians.is_constant and hessians.K == 1 and len(coefs) >= _FEWEST_RIDGES:
            self._ridge_scales = faces.ridge_scales()

    @cached_property
    def cost(self) -> float:
        """Roughly, in multiplications."""
        cost = self._orders**3
        cost[self._by_rows] = (self._orders**2 * self._counts)[self._by_rows]
        hessians = self._hessians
        if isinstance(hessians, RowHessians) and not (hessians.is_constant or hessians.design.is_sparse):
            cost += hessians.n * self._orders * self._counts / 10
        return float(cost.sum() if self._ridge_scales is None else _FEWEST_RIDGES * cost[0])

    @property
    def has_unwieldy_factor(self) -> bool:
        """Whether a large factor cannot be eliminated, or leaves as large a matrix behind."""
        return bool(((self._n_levels >= _LARGE_FACTOR) & (self._orders >= _LARGE_FACTOR)).any())

    def __call__(self) -> Floats:
        largest = self._orders.max()
        what = f"the Hessian of {self._counts.max()} coefficients"
        checks.fits_in_memory(what, _BYTES_PER_ENTRY * largest**2, "raise min_ratio")
        if self._ridge_scales is not None and (result := self._of_ridge(self._ridge_scales)) is not None:
            return result

        result = np.zeros(len(self._coefs))
        for row in np.flatnonzero(~self._by_rows).tolist():
            face = self._faces[row]
            if len(face.direction):
                self._hessians.move_to(self._coefs[row])
                result[row] = self._trace(row, face)
        if len(wide := np.flatnonzero(self._by_rows)):
            assert isinstance(self._hessians, RowHessians)
            result[wide] = list(rows.traces(self._hessians, self._faces, self._coefs, wide))
        return result

    def _of_ridge(self, scales: Floats) -> Floats | None:
        assert isinstance(self._hessians, RowHessians)
        face = self._faces[0]
        lines = self._hessians.design.matrix.T[self._hessians.columns[face.active]]
        lines *= np.sqrt(self._hessians.diagonal)
        return ridge.by_eigenvalues(lines, face.across.repeat(face.sizes), scales)

    def _trace(self, row: int, face: Face) -> float:
        if self._by_levels[row]:
            return self._of_levels(face)
        if self._by_responses[row] and (result := self._shared_by_responses(face)) is not None:
            return result
        if face.span is not None or self._hessians.is_sparse:
            return trace.by_coefficients(as_dense(self._on_face(face)), face)

        if self._is_single_safe and self._gains_from_single(face):
            if (result := trace.by_cholesky(*self._dense(face, np.float32), face, np.float32)) is not None:
                return result
            self._is_single_safe = False  # smaller lambdas will hardly be better conditioned
        hessian, places = self._dense(face, np.float64)
        result = trace.by_cholesky(hessian, places, face, np.float64)
        return trace.by_pivoting(hessian, places, face) if result is None else result

    def _gains_from_single(self, face: Face) -> bool:
        hessians = self._hessians
        if self.cost < _SINGLE_COST or not isinstance(hessians, RowHessians):
            return False
        if face.along.min() < 0:  # the estimate of the error holds only for a convex penalty
            return False
        order = len(face.active)
        is_large = order >= _SINGLE_ORDER or (not hessians.is_constant and hessians.n * order**2 >= _SINGLE_WORK)
        return is_large and self._fits_single and 1 / _SINGLE_RANGE < hessians.diagonal.sum() < _SINGLE_RANGE

    @cached_property
    def _fits_single(self) -> bool:
        """Whether the columns are of sizes that float32 can multiply."""
        assert isinstance(self._hessians, RowHessians)
        spreads = self._hessians.design.spreads
        return bool((((spreads > 1 / _SINGLE_RANGE) & (spreads < _SINGLE_RANGE)) | (spreads == 0)).all())

    def _dense(self, face: Face, precision: type) -> tuple[Any, Indices]:
        """Return a dense Hessian, and the places of the face's coefficients in it."""
        if self._shared is not None:
            return self._shared.matrix, self._shared.places[face.active]
        return as_dense(self._hessians.block(face.active, precision)), index_range(len(face.active))

    def _on_face(self, face: Face) -> Any:
        """Return the Hessian in the face's coordinates, which is sparse if the design allows."""
        hessian = (self._shared or self._hessians).block(face.active)
        return hessian if face.span is None else face.span.T @ (face.span.T @ hessian).T

    @cached_property
    def _shared(self) -> Shared | None:
        """One Hessian for all solutions, if it is constant and smaller than theirs together."""
        if self._by_responses.any() or not self._hessians.is_constant:
            return None
        chosen = ~self._by_rows
        needed = np.flatnonzero(self._faces.is_active[chosen].any(axis=0))
        return Shared(self._hessians, needed) if len(needed) <= 2 * self._counts[chosen].max() else None

    def _of_levels(self, face: Face) -> float:
        assert isinstance(self._hessians, RowHessians)
        hessian = sp.csr_array(self._on_face(face))
        own = np.where(self._is_level, self._hessians.columns, -1)[face.active]
        if face.span is None:
            return levels.by_levels(hessian, face, own, self._hessians.is_diagonal)

        moved = own[face.span.indices]
        lowest = np.minimum.reduceat(moved, face.span.indptr[:-1])
        if self._hessians.is_diagonal and np.bincount(face.span.indices).max() == 1:
            return levels.by_levels(hessian, face, lowest, True)  # tied levels act as one
        highest = np.maximum.reduceat(moved, face.span.indptr[:-1])
        return levels.by_levels(hessian, face, np.where(lowest == highest, lowest, -1), False)

    def _shared_by_responses(self, face: Face) -> float | None:
        K = self._hessians.K
        columns = self._hessians.columns[face.active]
        if len(columns) % K or (columns.reshape(-1, K) != columns[::K, None]).any():
            return None  # a coefficient happens to be zero
        gram = self._response_gram[columns[::K]][:, columns[::K]]
        return responses.by_responses(as_dense(gram), face, K)

    @cached_property
    def _response_gram(self) -> Any:
        assert isinstance(self._hessians, RowHessians)
        return self._hessians.gram(index_range(len(self._hessians.design.shifts)), self._hessians.diagonal[0])
