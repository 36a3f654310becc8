"""Dual decomposition over blocks of points, smoothed by a ridge on the slopes.

After Aybat and Wang, "A parallelizable dual smoothing method for large scale convex regression problems". Here a
block keeps its own copy of each outside point that its planes must stay under, and the constraints between blocks
tie the copies together. The dual's curvature then does not grow as the ridge fades.
"""

from dataclasses import replace

import numpy as np

from ..._core.types import Floats, index_range
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import Pairs
from ..problem import Problem, inner, length
from ..search import LEAF, WideningSearch, neighbours
from .momentum import Momentum
from .newton import AugmentedLagrangian

_LARGEST_SIGMA = 10.0  # the blocks' responses keep moving, and a stiffer solve could not follow them


class _Blocks:
    """The blocks side by side, as one problem that falls apart. Its points are the n originals, then the copies."""

    def __init__(
        self, problem: Problem, iterate: Iterate, previous: AugmentedLagrangian | None, monitor: Monitor
    ) -> None:
        n, (values, slopes, pairs) = problem.n, iterate
        between = pairs.planes // LEAF != pairs.targets // LEAF
        copies, which = np.unique((pairs.planes // LEAF * n + pairs.targets)[between], return_inverse=True)
        self._sources = sources = np.concatenate([index_range(n), copies % n])
        self._counts, self._pairs, self._monitor = np.bincount(sources), pairs, monitor
        self._weights, self._y = (problem.weights / self._counts)[sources], problem.y[sources]
        targets = pairs.targets.copy()
        targets[between] = n + which
        local = Pairs.of(problem.points[sources], pairs.planes, targets, pairs.multipliers)
        split = Problem(local.points, self._y, self._weights, problem.ridge[sources], problem.allowed.take(sources), 0)
        self.solver = AugmentedLagrangian(split, Iterate(values[sources], slopes[sources], local), monitor, None)
        if previous:
            self.solver.sigma, self.solver.proximity = previous.sigma, previous.proximity
            self.solver.normals = previous.normals[sources]
        # The ties' multipliers, as offsets to the copies' responses.
        self._offsets = self._disagreement(local.shift() / self._weights)

    def _mean(self, of_copies: Floats) -> Floats:
        return np.bincount(self._sources, of_copies) / self._counts

    def _disagreement(self, of_copies: Floats) -> Floats:
        return of_copies - self._mean(of_copies)[self._sources]

    def _gradient(self, offsets: Floats, accuracy: float) -> Floats:
        self.solver.problem = replace(self.solver.problem, y=self._y + offsets)
        for _ in range(10):
            if self.solver.step(_LARGEST_SIGMA) <= accuracy or self._monitor.out_of_time:
                break
        return -self._disagreement(self.solver.iterate.values)

    def ascend(self, count: int) -> Iterate:
        """Take accelerated gradient steps. A step of 1 is safe, and it grows while the curvature met allows."""
        momentum, step = Momentum(self._offsets), 1.0
        gradient = self._gradient(momentum.ahead, 0.0)
        for _ in range(count):
            if self._monitor.out_of_time or not gradient.any():
                break
            last, previous = momentum.ahead, gradient
            momentum.advance(last + step * gradient, self._weights * gradient)
            gradient = self._gradient(momentum.ahead, 0.3 * length(gradient))
            change = self._weights * (previous - gradient)
            safe = step * inner(change, previous - gradient) <= inner(change, momentum.ahead - last)
            step = 1.1 * step if safe else max(step / 2, 1.0)
        values, slopes, local = self.solver.iterate
        return Iterate(self._mean(values), slopes[: len(self._counts)], self._pairs.priced(local.multipliers))


def solve(problem: Problem, start: Iterate, monitor: Monitor, rng: np.random.Generator) -> None:
    values, slopes, pairs = start
    search, pairs = WideningSearch(rng, 256), pairs.extend(neighbours(problem.points))
    previous, smoothing, steps = None, 0.1, 3.0
    while not monitor.finished:
        # Continuation: a ridge that fades leads to the least-norm slopes.
        smoothed = replace(problem, ridge=np.maximum(problem.ridge, smoothing))
        blocks = _Blocks(smoothed, Iterate(values, slopes, pairs), previous, monitor)
        values, slopes, pairs = blocks.ascend(int(steps))
        previous = blocks.solver
        monitor.submit(Iterate(values, slopes, pairs))
        pairs = search.grow(pairs.prune(values, slopes), values, slopes)
        smoothing, steps = smoothing / 2, min(1.15 * steps, 1000)
