"""Dual decomposition over blocks of points, smoothed by a ridge on the slopes.

The points are cut into blocks of near ones. A block keeps its own copy of each outside point that its planes must stay
under, and the copies of a point share its weight. The blocks are then separate convex regressions, tied only by the
constraints that a point's copies have equal values. The ties' multipliers act as offsets to the copies' responses,
and the dual's gradient is minus each copy's distance from the mean of its point's copies. Accelerated gradient steps
ascend that dual, and each solves the blocks by the augmented Lagrangian. A ridge that fades keeps the slopes unique,
and leads to those of least norm.

After Aybat and Wang, "A parallelizable dual smoothing method for large scale convex regression problems". They dualise
the pairs between blocks. With copies instead, the dual's curvature does not grow as the ridge fades.
"""

from dataclasses import replace

import numpy as np

from ..._core.types import Floats, index_range
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import PairSet
from ..problem import ConvexProblem, inner, length
from ..search import LEAF, WideningSearch, neighbours
from .momentum import Momentum
from .newton import AugmentedLagrangian

# All of these are chosen by hand.
_FIRST_RIDGE = 0.1  # it halves in each iteration
_FIRST_SAMPLE = 256  # points in the first search for pairs
# An iteration takes this many gradient steps.
_FIRST_STEPS = 3.0
_MOST_STEPS = 1000
_STEPS_GROWTH = 1.15
_STEP_GROWTH = 1.1  # of a step's length, while the curvature met allows

# These say how well the blocks are solved for one gradient.
_MOST_UPDATES = 10
_ACCURACY = 0.3  # as a share of the last gradient's length
_LARGEST_SIGMA = 10.0  # the blocks' responses keep moving, and a stiffer solve could not follow them


class _Decomposition:
    """This holds the blocks side by side, as one problem. Its points are the n originals, and then the copies."""

    def __init__(
        self, problem: ConvexProblem, start: Iterate, monitor: Monitor, earlier: "_Decomposition | None"
    ) -> None:
        n = problem.n
        values, slopes, pairs = start
        self._pairs = pairs
        self._monitor = monitor

        # A pair that leaves its plane's block is led to that block's copy of its target.
        blocks = pairs.planes // LEAF
        leaves_block = blocks != pairs.targets // LEAF
        copy_codes, copy_of_pair = np.unique((blocks * n + pairs.targets)[leaves_block], return_inverse=True)
        targets = pairs.targets.copy()
        targets[leaves_block] = n + copy_of_pair
        originals = np.concatenate([index_range(n), copy_codes % n])
        split_pairs = PairSet.of(problem.points[originals], pairs.planes, targets, pairs.multipliers)

        self._originals = originals
        self._counts = np.bincount(originals)
        self._split = ConvexProblem(
            points=split_pairs.points,
            y=problem.y[originals],
            weights=(problem.weights / self._counts)[originals],
            ridge=problem.ridge[originals],
            allowed=problem.allowed.take(originals),
            constant=0,
        )
        split_start = Iterate(values[originals], slopes[originals], split_pairs)
        self._lagrangian: AugmentedLagrangian = AugmentedLagrangian(self._split, split_start, monitor)
        if earlier is not None:
            self._lagrangian.resume(earlier._lagrangian, originals)
        self._first_offsets = self._disagreement(split_pairs.value_gradient() / self._split.weights)

    def _mean(self, of_copies: Floats) -> Floats:
        """Return each original point's mean over its copies, itself included."""
        return np.bincount(self._originals, of_copies) / self._counts

    def _disagreement(self, of_copies: Floats) -> Floats:
        return of_copies - self._mean(of_copies)[self._originals]

    def _gradient(self, offsets: Floats, accuracy: float) -> Floats:
        """Solve the blocks for these offsets to their responses, and return the dual's gradient."""
        self._lagrangian.set_response(self._split.y + offsets)
        for _ in range(_MOST_UPDATES):
            error = self._lagrangian.update(_LARGEST_SIGMA)
            if error <= accuracy or self._monitor.out_of_time:
                break
        return -self._disagreement(self._lagrangian.iterate.values)

    def ascend(self, n_steps: int) -> Iterate:
        """Take accelerated gradient steps, and return the iterate of the original problem."""
        weights = self._split.weights
        momentum = Momentum(self._first_offsets)
        step = 1.0  # which is always safe
        gradient = self._gradient(momentum.ahead, accuracy=0.0)
        for _ in range(n_steps):
            if self._monitor.out_of_time or not gradient.any():
                break
            last_offsets = momentum.ahead
            last_gradient = gradient
            momentum.advance(last_offsets + step * gradient, weights * gradient)
            gradient = self._gradient(momentum.ahead, _ACCURACY * length(gradient))
            # The step is short enough if it is at most the reciprocal of the curvature along this move.
            change = last_gradient - gradient
            weighted_change = weights * change
            if step * inner(weighted_change, change) <= inner(weighted_change, momentum.ahead - last_offsets):
                step = _STEP_GROWTH * step
            else:
                step = max(step / 2, 1.0)
        values, slopes, split_pairs = self._lagrangian.iterate
        n = len(self._counts)
        return Iterate(self._mean(values), slopes[:n], self._pairs.with_multipliers(split_pairs.multipliers))


def solve(problem: ConvexProblem, start: Iterate, monitor: Monitor, rng: np.random.Generator) -> None:
    """Iterate until the monitor is finished. Every point must have weight."""
    search = WideningSearch(rng, _FIRST_SAMPLE)
    iterate = start.with_pairs(start.pairs.extend(neighbours(problem.points)))
    decomposition = None
    least_ridge = _FIRST_RIDGE
    n_steps = _FIRST_STEPS
    while not monitor.finished:
        smoothed = replace(problem, ridge=np.maximum(problem.ridge, least_ridge))
        decomposition = _Decomposition(smoothed, iterate, monitor, earlier=decomposition)
        iterate = decomposition.ascend(int(n_steps))
        monitor.submit(iterate)
        values, slopes, pairs = iterate.pruned()
        iterate = Iterate(values, slopes, search.grow(pairs, values, slopes))
        least_ridge /= 2
        n_steps = min(_STEPS_GROWTH * n_steps, _MOST_STEPS)
