"""ADMM with a symmetric Gauss-Seidel sweep over the values and the slopes, on a working set of pairs.

A slack turns each pair into an equality, and the slope set acts on a copy of the slopes, which a constraint ties to
them. A sweep minimises the augmented Lagrangian first in the slacks and the copy, by clipping and projecting. What is
left is quadratic in the values and slopes. Minimising it in the values, the slopes and the values again is as good as
one joint proximal step, so that this is ADMM with two blocks, which converges. The values' system is a graph
Laplacian, solved roughly by conjugate gradients, and the slopes' is a d x d matrix for each point. The sweep ends with
a step in the multipliers.

After Lin, Sun and Toh, "Efficient algorithms for multivariate shape-constrained convex regression problems".
"""

import numpy as np

from ..._core import threads
from ..._core.types import Floats
from ..certificate import Iterate
from ..compiled import SchurComplement, SlopeHessians
from ..monitor import Monitor
from ..pairs import PairSet
from ..problem import ConvexProblem, length
from ..search import WideningSearch, neighbours

_DUAL_STEP = 1.618  # just under the golden ratio, up to which ADMM converges

# All the others are chosen by hand. Sweeps are counted within one iteration.
_FIRST_SWEEPS = 10.0
_MOST_SWEEPS = 300
_SWEEPS_GROWTH = 1.15
_GAIN_TO_PRUNE = 0.1  # the share by which the gap must have just fallen

_FIRST_SIGMA = 1.0
_SMALLEST_SIGMA = 1e-3
_LARGEST_SIGMA = 1e6
_LARGEST_SIGMA_FACTOR = 2.0  # up or down, in one iteration
_DUAL_OVER_PRIMAL = 3  # the ratio of errors at which sigma rests

_TIE = 0.5  # the penalty parameter between the slopes and their copy, over sigma * (1 + ridge)
_FREE_TIE = 1e-6  # the same without a slope set, when it is only a proximal term
_LEAST_WEIGHT = 1e-6  # keeps the Laplacian definite
_UNPENALISED_CURVATURE = 1e-8  # the proximal term of a polish without a ridge
_CG_REDUCTION = 0.1  # of the residual
_MOST_CG_STEPS = 200


class _Splitting:
    """This is the state that outlives a working set: sigma, and the multipliers of the tie."""

    def __init__(self, problem: ConvexProblem, monitor: Monitor) -> None:
        self._problem = problem
        self._monitor = monitor
        self._sigma = _FIRST_SIGMA
        self._normals = np.zeros_like(problem.ridge)

    def run(self, start: Iterate, n_sweeps: int) -> Iterate:
        """Take up to ``n_sweeps`` sweeps on the start's working set, and then adapt sigma."""
        problem = self._problem
        sigma = self._sigma
        is_free = problem.allowed.is_free
        values, slopes, pairs = start
        tie = (_FREE_TIE if is_free else _TIE) * sigma * (1 + problem.ridge)
        no_matrices = np.zeros((problem.n, problem.d, problem.d))
        slope_hessians = SlopeHessians(pairs, np.full(len(pairs), sigma**0.5), problem.ridge + tie, no_matrices)
        laplacian = self._laplacian(pairs)

        multipliers = pairs.multipliers
        violations = pairs.violations(values, slopes)
        for _ in range(n_sweeps):
            # With the best slacks, the augmented terms act as the multipliers ``base + sigma * violations``.
            augmented = np.maximum(multipliers + sigma * violations, 0)
            base = augmented - sigma * violations
            copy = self._best_copy(slopes, tie)

            values = self._best_values(laplacian, values, pairs.value_gradient(augmented))
            gradient = pairs.slope_gradient(base + sigma * pairs.violations(values, slopes))
            gradient += problem.ridge * slopes + self._normals + tie * (slopes - copy)
            slopes = slopes - slope_hessians.solve(gradient)
            augmented = base + sigma * pairs.violations(values, slopes)
            values = self._best_values(laplacian, values, pairs.value_gradient(augmented))

            violations = pairs.violations(values, slopes)
            change = base + sigma * violations - multipliers
            multipliers = multipliers + _DUAL_STEP * change
            if not is_free:
                self._normals += _DUAL_STEP * tie * (slopes - copy)
            if self._monitor.out_of_time:
                break

        iterate = Iterate(values, slopes, pairs.with_multipliers(np.maximum(multipliers + sigma * violations, 0)))
        primal_error = length(change) / sigma
        if not is_free:
            primal_error += length(slopes - copy)
        self._rebalance(iterate, primal_error)
        return iterate

    def _laplacian(self, pairs: PairSet) -> SchurComplement:
        """Return the Hessian in the values while the slopes are fixed."""
        return SchurComplement(
            pairs,
            weights=np.maximum(self._problem.weights, _LEAST_WEIGHT),
            sigma=self._sigma,
            scales=np.ones(len(pairs)),
            couplings=np.zeros((len(pairs), 1)),
            threads=threads.count(),
        )

    def _best_copy(self, slopes: Floats, tie: Floats) -> Floats:
        """Return the allowed copy of the slopes that minimises the augmented Lagrangian."""
        allowed = self._problem.allowed
        if allowed.is_free:
            return slopes
        copy, _ = allowed.minimise(tie, -tie * slopes - self._normals, threads.count())
        return copy

    def _best_values(self, laplacian: SchurComplement, values: Floats, pairs_gradient: Floats) -> Floats:
        """Return the values that roughly minimise the augmented Lagrangian, given its pairs' gradient at ``values``."""
        rhs = self._problem.weights * (self._problem.y - values) - pairs_gradient
        move, _ = laplacian.conjugate_gradients(rhs, _CG_REDUCTION, _MOST_CG_STEPS, self._monitor.deadline)
        return values + move

    def _rebalance(self, iterate: Iterate, primal_error: float) -> None:
        """Move sigma so that the primal and dual errors fall together."""
        problem = self._problem
        values, slopes, pairs = iterate
        value_errors = problem.weights * (values - problem.y) + pairs.value_gradient()
        slope_errors = (pairs.slope_gradient() + problem.ridge * slopes + self._normals) / np.sqrt(1 + problem.ridge)
        dual_error = length(value_errors) + length(slope_errors)
        imbalance = _DUAL_OVER_PRIMAL * primal_error / dual_error if dual_error else 1.0
        factor = min(max(imbalance**0.5, 1 / _LARGEST_SIGMA_FACTOR), _LARGEST_SIGMA_FACTOR)
        self._sigma = min(max(self._sigma * factor, _SMALLEST_SIGMA), _LARGEST_SIGMA)

    def polish(self, iterate: Iterate) -> Iterate:
        """Return the iterate with exactly stationary slopes, since the dual bound divides their error by the ridge."""
        values, slopes, pairs = iterate
        solver = self._problem.slope_solver(
            pairs,
            normals=self._normals,
            sigma=self._sigma,
            scales=np.ones(len(pairs)),
            least_curvature=0.0 if self._problem.is_penalised else _UNPENALISED_CURVATURE,
            centre=slopes,
            deadline=self._monitor.deadline,
        )
        slopes, multipliers, _, _ = solver.solve(values, slopes)
        return Iterate(values, slopes, pairs.with_multipliers(multipliers))


def solve(problem: ConvexProblem, start: Iterate, monitor: Monitor, rng: np.random.Generator) -> None:
    """Iterate until the monitor is finished."""
    splitting = _Splitting(problem, monitor)
    search = WideningSearch(rng)
    near = neighbours(problem.points)
    values, slopes, pairs = start
    n_sweeps = _FIRST_SWEEPS
    while not monitor.finished:
        values, slopes, pairs = splitting.run(Iterate(values, slopes, pairs.extend(near)), int(n_sweeps))
        monitor.submit(splitting.polish(Iterate(values, slopes, pairs)))
        # Slack pairs are what damps a slope here, so neighbours stay, and the rest go only after real progress.
        if monitor.is_gaining(_GAIN_TO_PRUNE, iterations=1):
            pairs = pairs.prune(values, slopes)
        pairs = search.grow(pairs, values, slopes)
        n_sweeps = min(_SWEEPS_GROWTH * n_sweeps, _MOST_SWEEPS)
