"""The degrees of freedom of some solutions, and what is kept of a fit until they are asked for."""

import numpy as np
import scipy.sparse as sp

from ..._core import checks
from ..._core.types import Floats, index_range
from ..._solver.problem import Point, Problem
from ...matrix._operator import Operator
from ...penalties._faces import faces
from . import trace
from .hessians import GramHessians, RowHessians, read_columns
from .observations import Observations

# In entries of X. A larger copy than the first is made only if it is a trifle beside the fit's own reading.
_SMALL_COPY, _LARGEST_COPY, _TRIFLE = 2**17, 2**23, 0.01
_SAME_LOSS = 1e-6
_ENTRY_COST = 2000  # in multiplications; high, because each takes memory too


class ChangedDataError(ValueError):
    """X is not what it was in the fit."""


def is_lasso(problem: Problem) -> bool:
    """Whether the penalty is flat between its kinks, so that the degrees of freedom need no data."""
    penalty, groups = problem.penalty, problem.groups
    plain = penalty.is_convex and penalty.l1_ratio == 1 and problem.constraints is None
    return plain and groups.split == groups.K and len(groups.sizes) == problem.matrix.shape[1]


class Support:
    """The lasso's: the number of coefficients that are not zero, with the intercepts."""

    cost = 0.0

    def __init__(self, coefs: sp.csr_array, intercept: bool, observations: Observations | None) -> None:
        self._coefs, self._intercept, self._observations = coefs, intercept, observations

    def __call__(self) -> Floats:
        coefs, counts = self._coefs, np.diff(self._coefs.indptr).astype(np.float64)
        if self._observations is None:
            return counts
        response, n = self._observations.response, np.count_nonzero(self._observations.weights)
        K, free = response.K, response.K - response.sums_to_zero
        if response.sums_to_zero:  # a column that moves every class alike moves nothing
            counts -= [(np.bincount(own // K) == K).sum() for own in np.split(coefs.indices, coefs.indptr[1:-1])]
        return np.minimum(counts + free * self._intercept, (n - response.shift_invariant) * free)


class Divergence:
    """The trace of ``(H + P)^+ H`` on each solution's face.

    It keeps a copy of the columns that entered the model where that is cheap. Otherwise it refers to X, and knows by
    the losses whether X has changed. ``source`` is the caller's X, of which the problem's may be a view.
    """

    def __init__(
        self, problem: Problem, points: list[Point], source: Operator, observations: Observations | None, start: Floats
    ) -> None:
        self._penalty, self._scaling, self._intercept = problem.penalty, problem.scaling, problem.intercept
        self._observations, self._start = observations, start
        self._lambdas, self._losses = [point.lam for point in points], [point.value for point in points]
        K, (n, p) = len(start), source.shape
        solutions = problem.stack(points)
        is_used = np.zeros(len(problem.groups.weights), bool)
        is_used[problem.terms[solutions[:, K:].any(axis=0)]] = True
        kept = is_used[problem.terms]
        self._coefficients = problem.coefficients[kept]
        self._values = solutions if kept.all() else solutions[:, np.append(np.ones(K, bool), kept)]
        self._columns = np.unique(self._coefficients // K)
        self._matrix, self._copy = None, None
        is_sparse = source.csc is not None or source.layout is not None
        self._height = min(source.pass_cost / p, n) if is_sparse else n  # the entries of a column
        entries = len(self._columns) * self._height
        cheap = max(_SMALL_COPY, min(_TRIFLE * problem.newton.work + source.pass_cost / 8, _LARGEST_COPY))
        if observations is None:
            self._copy = read_columns(problem.matrix, self._columns)[self._columns]
        elif entries <= cheap and (source.array is not None or source.csc is not None):
            self._copy = read_columns(problem.matrix, self._columns)
        else:
            self._matrix = problem.matrix

    @property
    def cost(self) -> float:
        """Roughly, in multiplications."""
        sizes = np.count_nonzero(self._values, axis=1).astype(np.float64)
        if self._observations is None:
            return float((sizes**3).sum())
        order = np.minimum(sizes, 2 * self._observations.offset.size)
        reading = _ENTRY_COST * len(self._columns) + (order * sizes).sum() / 10
        return float((order**2 * sizes).sum() + self._height * reading)

    def __call__(self) -> Floats:
        K, values, hessians = len(self._start), self._values, self._hessians()
        columns = np.append(np.zeros(K, np.intp), 1 + np.searchsorted(self._columns, self._coefficients // K))
        responses = np.append(index_range(K), self._coefficients % K)
        lambdas, free, result = np.array(self._lambdas), K * self._intercept, []
        found = faces(self._penalty, self._scaling, self._coefficients, lambdas, values[:, K:])
        for fitted, x, face in zip(self._losses, values, found, strict=True):
            if isinstance(hessians, RowHessians):
                loss = hessians.move_to(columns, responses, x)
                if self._matrix is not None and not abs(loss - fitted) <= _SAME_LOSS * abs(loss) + hessians.rounding:
                    raise ChangedDataError("X has changed since the fit")
            active, curvatures = (
                np.append(index_range(free), K + face.active),
                np.append(np.zeros(free), face.curvatures),
            )
            size = 56.0 * len(active) * min(len(active), 2 * hessians.n_predictors)
            checks.fits_in_memory(f"the Hessian of {len(active)} coefficients", size, "raise min_ratio")
            if isinstance(hessians, RowHessians) and len(active) > 2 * hessians.n_predictors:
                root = hessians.root(columns[active], responses[active])
                result.append(trace.by_rows(np.vstack([root[:free], face.turn(root[free:])]), curvatures))
            else:
                hessian = hessians.block(columns[active], responses[active])
                for _ in range(2):
                    hessian = np.vstack([hessian[:free], face.turn(hessian[free:])]).T
                result.append(trace.by_coefficients(hessian, curvatures))
        return np.array(result)

    def _hessians(self) -> RowHessians | GramHessians:
        if self._observations is None:
            return GramHessians(self._copy)
        block = self._copy if self._matrix is None else read_columns(self._matrix, self._columns)
        (response, weights, offset, _), scaling = self._observations, self._scaling.take(self._columns)
        start = np.ascontiguousarray((offset.reshape(len(weights), -1) + self._start).T)
        return RowHessians(block, scaling, response.loss(weights), start)
