"""One column: the fit is a linear spline, found by non-negative least squares on a growing set of knots.

The slope of a segment is ``anchor + rise - fall``, where the rise grows from left to right and the fall from right
to left, both by non-negative steps at the knots. A point's own slope is the flattest between its two segments'.
Only adjacent points constrain each other, so each round costs a few passes over the data.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.types import Floats, Indices, Mask, index_range
from ..._least_squares.bounded import solve_bounded
from ..._least_squares.design import Design, column_norms
from ..._polyhedral.pinball import Pinball
from ...matrix import Dense
from ...matrix._operator import Operator
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import Pairs
from ..problem import Problem, inner

_MOST_KNOTS = 700
_FEW_COLUMNS = 200  # for these, choosing a method of least squares would take longer than the plainest
_PATIENCE = 8  # rounds in which the gap must fall by a tenth


def _nonnegative(A: Floats, b: Floats, upper: Floats) -> Floats:
    if len(upper) <= _FEW_COLUMNS:
        x, solver = np.zeros(len(upper)), Pinball()
        solver.steps_left = 1000 + 50 * len(upper)
        solver.bounded(np.asfortranarray(A), b, np.zeros(len(upper)), upper, x, 1e-11, 0)
        return x
    matrix, weights = Operator(Dense(A)), np.ones(len(A))
    design = Design(matrix, weights, *column_norms(matrix, weights))
    bounds = np.zeros((len(upper), 1)), upper[:, None]
    return solve_bounded(design, b[:, None], *bounds, None, 1e-11, 1000 + 50 * len(upper)).x[:, 0]


def _least_ahead(values: NDArray[Any]) -> NDArray[Any]:
    return np.minimum.accumulate(values[::-1])[::-1]


class _Spline:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._x, self._ridge = problem, problem.points[:, 0], problem.ridge[:, 0]
        self._anchor = problem.allowed.anchor[0]
        lower, upper = (bound[:, 0] for bound in problem.allowed.box)
        # The most that each pair of neighbours may rise or fall.
        ceilings, floors, places = _least_ahead(upper), np.maximum.accumulate(lower), index_range(problem.n)
        self._rise_caps, self._fall_caps = ceilings[1:] - self._anchor, self._anchor - floors[:-1]
        # Only a point that sets a cap can have a multiplier for its bound.
        self._last_ceiling = np.maximum.accumulate(np.append(0, np.where(upper == ceilings, places + 1, 0)))
        self._next_floor = _least_ahead(np.append(np.where(lower == floors, places, problem.n), problem.n))

    def _data_rows(self, knots: Indices) -> tuple[Floats, Floats]:
        """Least squares in the segments' slopes less the anchor, with two rows a segment and no intercept."""
        x, weights, starts = self._x, self._problem.weights, knots[:-1]
        segments = np.repeat(index_range(len(starts)), np.diff(np.append(starts, len(x))))
        along, y = x - x[starts][segments], self._problem.y - self._anchor * x
        mass = np.add.reduceat(weights, starts)
        centres, means = (np.add.reduceat(weights * v, starts) / np.where(mass > 0, mass, 1) for v in (along, y))
        along -= centres[segments]
        spread = np.sqrt(np.add.reduceat(weights * along**2, starts))
        trends = np.add.reduceat(weights * along * (y - means[segments]), starts) / np.where(spread > 0, spread, 1)
        heights = np.tri(len(starts), k=-1) * np.diff(x[knots]) + np.diag(centres)
        heights -= mass @ heights / mass.sum()
        means -= mass @ means / mass.sum()
        rows = np.vstack([np.sqrt(mass)[:, None] * heights, np.diag(spread)])
        return rows, np.concatenate([np.sqrt(mass) * means, trends])

    def fit(self, knots: Indices) -> tuple[Floats, Mask]:
        """The best slopes for the segments between ``knots``, and whether each is at a cap."""
        count = len(knots) - 1
        rows, target = self._data_rows(knots)
        sums = np.zeros((2 * count, 2 * count))
        sums[:count, :count] = sums[count:, count:].T[...] = np.tri(count)  # rises, falls
        A = rows @ (sums[:count] - sums[count:])
        if self._problem.penalised:
            ridges = [np.add.reduceat(ridge, knots[:-1]) for ridge in (self._ridge[1:], self._ridge[:-1])]
            roots = np.sqrt(np.concatenate(ridges))
            A, target = np.vstack([A, roots[:, None] * sums]), np.concatenate([target, -abs(self._anchor) * roots])
        caps = np.concatenate([self._rise_caps[knots[:-1]], self._fall_caps[knots[1:] - 1]])
        # Of a run of equal caps, only the last to be reached can bind.
        rises, falls = caps[:count], caps[count:]
        outermost = np.concatenate([rises[:-1] < rises[1:], [True, True], falls[1:] < falls[:-1]]) & (caps > 0)
        stiffness, shifts = 100 * np.sqrt(len(self._x) + self._ridge.sum()), np.zeros(2 * count)
        # The method of multipliers, with a slack for each cap that has been passed.
        for _ in range(12):
            held = np.flatnonzero(shifts)
            system, wanted, upper = A, target, np.where(caps > 0, np.inf, 0)
            if len(held):
                slacks = stiffness * np.hstack([sums[held], np.eye(len(held))])
                system = np.vstack([np.pad(A, [(0, 0), (0, len(held))]), slacks])
                wanted = np.concatenate([target, stiffness * (caps - shifts)[held]])
            steps = _nonnegative(system, wanted, np.append(upper, np.full(len(held), np.inf)))
            totals = sums @ steps[: 2 * count]
            previous, shifts = shifts, np.where(outermost, np.maximum(shifts + totals - caps, 0), 0)
            if np.abs(shifts - previous).max() <= 1e-12 * totals.max():
                break
            shifts[previous == 0] *= 1e-12  # a cap that was not held says nothing yet about its multiplier
        totals = np.minimum(totals, caps)
        capped = (totals >= (1 - 1e-9) * caps) & (caps > 0)
        return self._anchor + totals[:count] - totals[count:], capped[:count] | capped[count:]

    def complete(self, slopes: Floats) -> tuple[Iterate, Floats]:
        """The fit with these slopes between neighbours, and each point's headroom: a knot is due where that dips."""
        problem, gaps, n = self._problem, np.diff(self._x), len(self._x)
        values = np.append(0, np.cumsum(slopes * gaps))
        values += inner(problem.weights, problem.y - values) / problem.weights.sum()
        own = np.clip(self._anchor, np.append(-np.inf, slopes), np.append(slopes, np.inf))

        # Stationarity in the values fixes the net flow between neighbours. Stationarity in the slopes then fixes
        # each multiplier times its gap, up to a running sum of the bounds' multipliers: that falls, then rises, and
        # is as large as it can be without making a multiplier negative.
        flows = np.cumsum(problem.weights * (problem.y - values))[:-1]
        moments, pulls = np.append(0, np.cumsum(flows * gaps)), np.cumsum(self._ridge * own)
        room = np.append(0, -pulls - np.maximum(moments, np.append(moments[1:], moments[-1])))
        spent = np.maximum(np.minimum.accumulate(room)[self._next_floor], _least_ahead(room)[self._last_ceiling])
        both_ways = (room - spent)[1:-1] / gaps
        multipliers = np.column_stack([both_ways + np.maximum(flows, 0), both_ways + np.maximum(-flows, 0)]).ravel()
        ends = np.column_stack([index_range(n - 1), index_range(1, n)])
        pairs = Pairs.of(problem.points, ends.ravel(), ends[:, ::-1].ravel(), multipliers)
        headroom = np.where(own > self._anchor, 0, self._ridge * own) - pulls - moments
        return Iterate(values, own[:, None], pairs), headroom

    def refine(
        self, knots: Indices, slopes: Floats, capped: Mask, headroom: Floats, rng: np.random.Generator
    ) -> Indices:
        """Keep the knots in use, and offer each segment its point of least headroom and a random one."""
        used = np.concatenate([[True], np.diff(slopes) > 0, [True]])
        starts, stops = knots[:-1][used[:-1]], knots[1:][used[1:]]
        deepest = np.array(
            [start + headroom[start : stop + 1].argmin() for start, stop in zip(starts, stops, strict=True)]
        )
        # A segment held by a cap may want to bend where the cap first eases.
        left, right = knots[:-1][capped], knots[1:][capped] - 1
        easing = np.searchsorted(self._rise_caps, self._rise_caps[left], "right")
        easing = np.append(easing, np.searchsorted(-self._fall_caps, -self._fall_caps[right], "left"))
        offers = np.concatenate([deepest[np.argsort(headroom[deepest])], easing, rng.integers(starts, stops)])
        return np.union1d(knots[used], offers[: max(_MOST_KNOTS - len(starts), 0)])


def _first_knots(n: int, start: Iterate | None) -> Indices:
    """About the bends of a start, or else evenly spread."""
    bends = np.empty(0, np.intp) if start is None else np.flatnonzero(np.diff(start.slopes[:, 0]))
    if not 0 < len(bends) <= _MOST_KNOTS / 4:
        return np.unique(np.linspace(0, n - 1, 33).astype(np.intp))
    near = np.zeros(n + 2, bool)  # from the point before the first
    near[bends[:, None] + index_range(4)] = near[1] = near[n] = True
    return np.flatnonzero(near[1:-1])


def solve(problem: Problem, start: Iterate | None, monitor: Monitor, rng: np.random.Generator) -> None:
    """Returns unfinished if more knots stop helping."""
    spline, knots = _Spline(problem), _first_knots(problem.n, start)
    while not monitor.finished and monitor.is_gaining(0.1, _PATIENCE):
        slopes, capped = spline.fit(knots)
        iterate, headroom = spline.complete(np.repeat(slopes, np.diff(knots)))
        monitor.submit(iterate, feasible=True)
        if not monitor.finished:
            knots = spline.refine(knots, slopes, capped, headroom, rng)
