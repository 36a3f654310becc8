"""The degrees of freedom of some solutions, and what is kept of a fit until they are asked for."""

import numpy as np
import scipy.sparse as sp

from ..._core.types import Floats, index_range
from ..._solver import Point, Problem
from ...families._internal import Loss
from ...matrix._internal import Operator
from ...penalties._internal import Faces
from .design import Design, read_columns
from .hessians import GramHessians, RowHessians
from .methods import TraceFinder
from .observations import Observations

# In entries of X. A copy that is not small is made only if it is a trifle beside the fit's own reading.
_SMALL_COPY = 2**17
_LARGEST_COPY = 2**23
_TRIFLE = 0.01
_SAME_LOSS = 1e-6  # the relative change of a loss that shows that X has changed
_LOSS_ROUNDING = 1e-10  # relative to the loss without any column
_ENTRY_COST = 2000  # of reading an entry of X, in multiplications; high, because each takes memory too
_TOO_LONG = "it takes long for a model of this size, and had not been read before saving: read it first to keep it"
_UNWIELDY = (
    "it would take a dense Hessian of thousands of levels, as a large factor does in a Cox model or beside another "
    "large factor: choose lambda by cross-validation"
)


class NotComputedError(Exception):
    """The degrees of freedom were not worked out. The message says why, in words that can follow "because"."""


def is_lasso(problem: Problem) -> bool:
    """Return whether the penalty is flat between its kinks, so that the degrees of freedom need no data."""
    penalty = problem.penalty_terms
    groups = problem.groups
    is_plain = penalty.is_piecewise_linear and penalty.l1_ratio == 1 and problem.constraints is None
    return is_plain and groups.split == groups.K and len(groups.sizes) == problem.matrix.shape[1]


class Support:
    """The lasso's degrees of freedom: the number of coefficients that are not zero, with the intercepts."""

    def __init__(self, coefs: sp.csr_array, intercept: bool, observations: Observations | None) -> None:
        self._coefs = coefs
        self._intercept = intercept
        self._observations = observations
        self.n_columns = coefs.shape[1] // (1 if observations is None else observations.response.K)

    def __call__(self, most_cost: float) -> Floats:
        coefs = self._coefs
        counts = np.diff(coefs.indptr).astype(np.float64)
        if self._observations is None:
            return counts
        response = self._observations.response
        if response.traits.sums_to_zero:  # a column that moves every class alike moves nothing
            solutions = np.split(coefs.indices, coefs.indptr[1:-1])
            counts -= [np.count_nonzero(np.bincount(own // response.K) == response.K) for own in solutions]
        n_free = response.K - response.traits.sums_to_zero
        n_rows = np.count_nonzero(self._observations.weights)
        return np.minimum(counts + n_free * self._intercept, (n_rows - response.traits.is_shift_invariant) * n_free)


class Divergence:
    """Any other penalty's degrees of freedom: the trace of ``(H + P)^+ H`` on each solution's face.

    It keeps a copy of the columns that entered the model where that is cheap. Otherwise it refers to X, and knows by
    the losses whether X has changed. ``source`` is the caller's X, of which the problem's may be a view. ``start`` is
    the intercept that the problem folded into its offset.
    """

    def __init__(
        self, problem: Problem, points: list[Point], source: Operator, observations: Observations | None, start: Floats
    ) -> None:
        self._penalty = problem.penalty_terms
        self._scaling = problem.scaling
        self._intercept = problem.intercept
        self._observations = observations
        self._start = start
        self._lambdas = [point.lam for point in points]
        self._losses = [point.loss for point in points]
        n, self.n_columns = source.shape

        K = len(start)
        solutions = problem.stack(points)
        is_used = np.zeros(len(problem.groups.weights), bool)
        is_used[problem.terms[solutions[:, K:].any(axis=0)]] = True
        kept = is_used[problem.terms]
        self._coefficients = problem.coefficients[kept]
        self._values = solutions if kept.all() else solutions[:, np.append(np.ones(K, bool), kept)]
        self._columns = np.unique(self._coefficients // K)

        is_sparse = source.csc is not None or source.layout is not None
        column_entries = min(source.pass_cost / self.n_columns, n) if is_sparse else n
        self._entries = len(self._columns) * column_entries
        cheap = max(_SMALL_COPY, min(_TRIFLE * problem.solver.work + source.pass_cost / 8, _LARGEST_COPY))
        self._matrix = None
        self._copy = None
        if observations is None:
            self._copy = read_columns(problem.matrix, self._columns)[self._columns]
        elif self._entries <= cheap and (source.array is not None or source.csc is not None):
            self._copy = read_columns(problem.matrix, self._columns)
        else:
            self._matrix = problem.matrix

    def __call__(self, most_cost: float) -> Floats:
        """Return the degrees of freedom, unless they would take more than ``most_cost`` multiplications."""
        reading_cost = 0 if self._observations is None else _ENTRY_COST * self._entries
        if reading_cost > most_cost:
            raise NotComputedError(_TOO_LONG)
        try:
            traces = self._traces()
            if traces.has_unwieldy_factor:
                raise NotComputedError(_UNWIELDY)
            if reading_cost + traces.cost > most_cost:
                raise NotComputedError(_TOO_LONG)
            with np.errstate(all="ignore"):  # what overflows in float32 is done again in float64
                return traces()
        except (ValueError, MemoryError, OSError) as error:
            raise NotComputedError(f"it needs the columns of the fit, and {error}") from None

    def _traces(self) -> TraceFinder:
        K = len(self._start)
        places = np.searchsorted(self._columns, self._coefficients // K)
        lambdas = np.array(self._lambdas)
        if self._observations is None:
            values = self._values[:, K:]
            faces = Faces(self._penalty, self._scaling, self._coefficients, lambdas, values, 0)
            return TraceFinder(GramHessians(self._copy, places), faces, values, False)

        # If a shift of all the intercepts changes nothing, the last of them is not free.
        response = self._observations.response
        n_intercepts = K - response.traits.sums_to_zero if self._intercept else 0
        coefs = self._values[:, K - n_intercepts :]
        if response.traits.sums_to_zero and self._intercept:
            coefs = np.hstack([self._values[:, : K - 1] - self._values[:, K - 1 : K], self._values[:, K:]])
        columns = np.append(np.zeros(n_intercepts, np.intp), 1 + places)
        responses = np.append(index_range(n_intercepts), self._coefficients % K)

        block = self._copy if self._matrix is None else read_columns(self._matrix, self._columns)
        design = Design(block, self._scaling.take(self._columns))
        loss = response.loss(self._observations.weights)
        offset = np.ascontiguousarray((self._observations.offset.reshape(-1, K) + self._start).T)
        is_softmax = response.traits.sums_to_zero and not response.has_own_loss
        hessians = RowHessians(
            design, loss, offset, columns, responses, self._observations.weights if is_softmax else None
        )
        if self._matrix is not None:
            self._check_unchanged(hessians, loss, offset, coefs)

        faces = Faces(self._penalty, self._scaling, self._coefficients, lambdas, coefs, n_intercepts)
        if self._observations.is_separable and not lambdas.all():
            # Without a penalty the trace is the rank of H. That is the same everywhere, but separation would hide it.
            coefs = coefs * (lambdas > 0)[:, None]
        is_grouped = K > 1 and self._penalty.groups.split == 1 and self._penalty.constraints is None
        is_narrow = len(self._columns) <= 2 * hessians.n
        return TraceFinder(hessians, faces, coefs, loss.quadratic and is_grouped and is_narrow)

    def _check_unchanged(self, hessians: RowHessians, loss: Loss, offset: Floats, coefs: Floats) -> None:
        """Raise unless X still gives the fit's losses, at each solution where some coefficient is at its largest."""
        rounding = _LOSS_ROUNDING * abs(loss(offset)[0])
        for row in np.unique(np.abs(coefs).argmax(axis=0)):
            value = loss(hessians.predictor(coefs[row]))[0]
            if not abs(value - self._losses[row]) <= _SAME_LOSS * abs(value) + rounding:
                raise ValueError("X has changed since the fit")
