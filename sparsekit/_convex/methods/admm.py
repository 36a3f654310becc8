"""ADMM with a symmetric Gauss-Seidel sweep over the values and the slopes, on a working set of pairs.

After Lin, Sun and Toh, "Efficient algorithms for multivariate shape-constrained convex regression problems".
"""

import numpy as np

from ..._core import threads
from ..._core.types import Floats
from ..certificate import Iterate
from ..compiled import Blocks, Schur
from ..monitor import Monitor
from ..problem import Problem, length
from ..search import WideningSearch, neighbours

_STRIDE = 1.618


class _Splitting:
    """Slacks take up the inequalities. The slope set acts on a copy of the slopes, tied to them by a constraint."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self._monitor, self._sigma = problem, monitor, 1.0
        self._normals = np.zeros_like(problem.ridge)

    def run(self, start: Iterate, count: int) -> Iterate:
        problem, sigma, n_threads = self._problem, self._sigma, threads.count()
        (values, slopes, pairs), free = start, problem.allowed.free
        # Without a slope set the tie is only a proximal term.
        tie = (1e-6 if free else 0.5) * sigma * (1 + problem.ridge)
        empty = np.zeros((problem.n, problem.d, problem.d))
        blocks = Blocks(pairs, np.full(len(pairs), sigma**0.5), problem.ridge + tie, empty)
        laplacian = Schur(
            np.maximum(problem.weights, 1e-6), sigma, pairs, np.ones(len(pairs)), np.zeros((len(pairs), 1)), n_threads
        )

        def settle(values: Floats, forces: Floats) -> Floats:
            rhs = problem.weights * (problem.y - values) - pairs.priced(forces).shift()
            return laplacian.conjugate_gradients(rhs, 0.1, 200, self._monitor.deadline)[0]

        multipliers, violations = pairs.multipliers, pairs.violations(values, slopes)
        for _ in range(count):
            forces = np.maximum(multipliers + sigma * violations, 0)
            copy = slopes if free else problem.allowed.minimise(tie, -tie * slopes - self._normals, n_threads)[0]
            # With the slacks fixed, the forces at any other point are `rest + sigma * its violations`.
            rest = forces - sigma * violations
            values = values + settle(values, forces)
            pull = pairs.priced(rest + sigma * pairs.violations(values, slopes)).tilt()
            pull += problem.ridge * slopes + self._normals + tie * (slopes - copy)
            slopes = slopes - blocks.solve(pull)
            values = values + settle(values, rest + sigma * pairs.violations(values, slopes))
            violations = pairs.violations(values, slopes)
            change = rest + sigma * violations - multipliers
            multipliers = multipliers + _STRIDE * change
            if not free:
                self._normals += _STRIDE * tie * (slopes - copy)
            if self._monitor.out_of_time:
                break
        pairs = pairs.priced(np.maximum(multipliers + sigma * violations, 0))
        self._rebalance(Iterate(values, slopes, pairs), length(change) / sigma + (0 if free else length(slopes - copy)))
        return Iterate(values, slopes, pairs)

    def polish(self, iterate: Iterate) -> Iterate:
        """Make the slopes exactly stationary, for the dual bound divides their error by the ridge."""
        problem, (values, slopes, pairs), scales = self._problem, iterate, np.ones(len(iterate.pairs))
        least = 0.0 if problem.penalised else 1e-8
        planes = problem.slope_solver(least, slopes, self._normals, pairs, self._sigma, scales, self._monitor.deadline)
        slopes, forces, _, _ = planes.solve(values, slopes)
        return Iterate(values, slopes, pairs.priced(forces))

    def _rebalance(self, iterate: Iterate, primal_error: float) -> None:
        """Move sigma so that the primal and dual errors fall together."""
        problem, (values, slopes, pairs) = self._problem, iterate
        dual_error = length(problem.weights * (values - problem.y) + pairs.shift())
        dual_error += length((pairs.tilt() + problem.ridge * slopes + self._normals) / np.sqrt(1 + problem.ridge))
        imbalance = 3 * primal_error / dual_error if dual_error else 1.0
        self._sigma = min(max(self._sigma * min(max(imbalance**0.5, 0.5), 2.0), 1e-3), 1e6)


def solve(problem: Problem, start: Iterate, monitor: Monitor, rng: np.random.Generator) -> None:
    values, slopes, pairs = start
    splitting, search, count = _Splitting(problem, monitor), WideningSearch(rng), 10.0
    near = neighbours(problem.points)
    while not monitor.finished:
        values, slopes, pairs = splitting.run(Iterate(values, slopes, pairs.extend(near)), int(count))
        monitor.submit(splitting.polish(Iterate(values, slopes, pairs)))
        # Slack pairs are what damps a slope here, so neighbours stay, and the rest go only after real progress.
        pairs = search.grow(pairs.prune(values, slopes) if monitor.is_gaining(0.1, 1) else pairs, values, slopes)
        count = min(1.15 * count, 300)
