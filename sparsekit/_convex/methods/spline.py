"""For one column the fit is a linear spline, found by non-negative least squares on a growing set of knots.

The slope of a segment is ``flattest + rise - fall``, where ``flattest`` is the flattest slope allowed. The rise grows
from left to right and the fall from right to left, both by non-negative steps at the knots, so the spline is convex.
The bounds on the slopes become *caps* on the rises and falls. A point's own slope is the flattest between its two
segments'.

Only adjacent points constrain each other, so the multipliers of a spline follow from running sums, and an iteration
costs a few passes over the data. Those sums also give each point's *headroom*, which dips where a knot would help.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.types import Floats, Indices, Mask, index_range
from ..._least_squares import ScaledDesign, column_norms, solve_bounded
from ..._polyhedral import Pinball
from ...matrix import Dense
from ...matrix._internal import Operator
from .. import choice
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import PairSet
from ..problem import ConvexProblem

# All of these are chosen by hand.
_EVEN_KNOTS = 33  # to begin with, if there is no start
_KNOTS_PER_BEND = 4  # of a start: the two points between which its slope changes, and one more on each side
_NNLS_TOL = 1e-11
_NNLS_STEPS = 1000  # at most, besides those for each unknown
_NNLS_STEPS_PER_UNKNOWN = 50

# The method of multipliers enforces the caps.
_MOST_CAP_UPDATES = 12
_CAP_WEIGHT = 100  # of a cap's row, over the root of the total weight and ridge
_CAP_TOL = 1e-12  # a change in the shifts, over the largest rise or fall
_FIRST_SHIFT_SHARE = 1e-12  # of its excess, for a cap that was not held: just enough to mark it
_AT_CAP = 1e-9  # a rise or fall within this share of its cap is at it


def _nonnegative_least_squares(A: Floats, b: Floats, upper: Floats) -> Floats:
    """Return the x between 0 and ``upper`` that minimises ``|A x - b|``."""
    n_unknowns = len(upper)
    max_steps = _NNLS_STEPS + _NNLS_STEPS_PER_UNKNOWN * n_unknowns
    lower = np.zeros(n_unknowns)
    if n_unknowns <= choice.FEW_UNKNOWNS:
        x = np.zeros(n_unknowns)
        solver = Pinball()
        solver.steps_left = max_steps
        solver.bounded(np.asfortranarray(A), b, lower, upper, x, _NNLS_TOL, 0)
        return x
    matrix = Operator(Dense(A))
    weights = np.ones(len(A))
    design = ScaledDesign(matrix, weights, *column_norms(matrix, weights))
    return solve_bounded(design, b[:, None], lower[:, None], upper[:, None], None, _NNLS_TOL, max_steps).x[:, 0]


def _least_ahead(values: NDArray[Any]) -> NDArray[Any]:
    """Return the least of each entry and those after it."""
    return np.minimum.accumulate(values[::-1])[::-1]


def _capped_least_squares(A: Floats, b: Floats, sums: Floats, caps: Floats, cap_weight: float) -> Floats:
    """Return ``sums @ steps`` for the steps >= 0 that minimise ``|A steps - b|`` while those totals are within caps.

    The totals list the segments' rises and then their falls. A cap that has been passed is *held* by a heavy row with
    a slack. The method of multipliers shifts that row's target until the cap is met.
    """
    n_steps = len(caps)
    rise_caps, fall_caps = caps.reshape(2, -1)
    # Of a run of equal caps, only the last to be reached can bind. A cap of 0 is a bound on the step itself.
    is_last = np.concatenate([rise_caps[:-1] < rise_caps[1:], [True, True], fall_caps[1:] < fall_caps[:-1]])
    can_bind = is_last & (caps > 0)
    upper = np.where(caps > 0, np.inf, 0)
    shifts = np.zeros(n_steps)
    for _ in range(_MOST_CAP_UPDATES):
        held = np.flatnonzero(shifts)
        if len(held):
            cap_rows = cap_weight * np.hstack([sums[held], np.eye(len(held))])
            system = np.vstack([np.pad(A, [(0, 0), (0, len(held))]), cap_rows])
            target = np.concatenate([b, cap_weight * (caps - shifts)[held]])
            steps = _nonnegative_least_squares(system, target, np.append(upper, np.full(len(held), np.inf)))[:n_steps]
        else:
            steps = _nonnegative_least_squares(A, b, upper)
        totals = sums @ steps
        last_shifts = shifts
        shifts = np.where(can_bind, np.maximum(shifts + totals - caps, 0), 0)
        if np.abs(shifts - last_shifts).max() <= _CAP_TOL * totals.max():
            break
        # The excess of a cap that was not held says nothing yet about its multiplier.
        shifts[last_shifts == 0] *= _FIRST_SHIFT_SHARE
    return np.minimum(totals, caps)


class _SplineProblem:
    """This is a problem in one column, whose points increase. Knots are indices of points, and include both ends."""

    def __init__(self, problem: ConvexProblem) -> None:
        self._problem = problem
        self._x = problem.points[:, 0]
        self._ridge = problem.ridge[:, 0]
        self._flattest = problem.allowed.flattest[0]
        lower, upper = (bound[:, 0] for bound in problem.allowed.box)
        # Slopes increase, so an upper bound also holds to the left of its point, and a lower one to the right.
        ceilings = _least_ahead(upper)
        floors = np.maximum.accumulate(lower)
        self._rise_caps = ceilings[1:] - self._flattest  # for each two neighbours
        self._fall_caps = self._flattest - floors[:-1]
        # Only a point that sets a cap can have a multiplier for its bound. These index the n + 1 places around points.
        places = index_range(problem.n)
        self._last_ceiling = np.maximum.accumulate(np.append(0, np.where(upper == ceilings, places + 1, 0)))
        self._next_floor = _least_ahead(np.append(np.where(lower == floors, places, problem.n), problem.n))

    def _condensed_loss(self, knots: Indices) -> tuple[Floats, Floats]:
        """Return the matrix and target of the loss in the segments' slopes less the flattest, with no intercept.

        A line's loss on a segment depends only on its height at the points' centre and on its slope, so two rows stand
        for all of the segment's points.
        """
        x = self._x
        weights = self._problem.weights
        starts = knots[:-1]
        segments = np.repeat(index_range(len(starts)), np.diff(np.append(starts, len(x))))
        offsets = x - x[starts][segments]
        y = self._problem.y - self._flattest * x

        # Regress y on x within each segment.
        masses = np.add.reduceat(weights, starts)
        divisors = np.where(masses > 0, masses, 1)
        centres = np.add.reduceat(weights * offsets, starts) / divisors
        means = np.add.reduceat(weights * y, starts) / divisors
        offsets -= centres[segments]
        spreads = np.sqrt(np.add.reduceat(weights * offsets**2, starts))
        trends = np.add.reduceat(weights * offsets * (y - means[segments]), starts) / np.where(spreads > 0, spreads, 1)

        # Row s gives the height at segment s's centre from the slopes. Centring removes the intercept.
        heights = np.tri(len(starts), k=-1) * np.diff(x[knots]) + np.diag(centres)
        heights -= masses @ heights / masses.sum()
        means -= masses @ means / masses.sum()
        root_masses = np.sqrt(masses)
        matrix = np.vstack([root_masses[:, None] * heights, np.diag(spreads)])
        return matrix, np.concatenate([root_masses * means, trends])

    def fit(self, knots: Indices) -> tuple[Floats, Mask]:
        """Return the best slopes for the segments between ``knots``, and whether each is at a cap."""
        n_segments = len(knots) - 1
        rises = slice(n_segments)
        falls = slice(n_segments, None)
        sums = np.zeros((2 * n_segments, 2 * n_segments))  # from the steps to the rises and falls
        sums[rises, rises] = np.tri(n_segments)
        sums[falls, falls] = sums[rises, rises].T
        matrix, target = self._condensed_loss(knots)
        A = matrix @ (sums[rises] - sums[falls])
        if self._problem.is_penalised:
            # A rising segment gives its slope to the point at its right end, and a falling one to that at its left.
            rise_ridges = np.add.reduceat(self._ridge[1:], knots[:-1])
            fall_ridges = np.add.reduceat(self._ridge[:-1], knots[:-1])
            roots = np.sqrt(np.concatenate([rise_ridges, fall_ridges]))
            A = np.vstack([A, roots[:, None] * sums])
            target = np.concatenate([target, -abs(self._flattest) * roots])

        caps = np.concatenate([self._rise_caps[knots[:-1]], self._fall_caps[knots[1:] - 1]])
        cap_weight = _CAP_WEIGHT * np.sqrt(len(self._x) + self._ridge.sum())
        totals = _capped_least_squares(A, target, sums, caps, cap_weight)
        is_capped = (totals >= (1 - _AT_CAP) * caps) & (caps > 0)
        return self._flattest + totals[rises] - totals[falls], is_capped[rises] | is_capped[falls]

    def complete(self, between: Floats) -> tuple[Iterate, Floats]:
        """Return the feasible fit with these n - 1 slopes between neighbours, and each point's headroom."""
        problem = self._problem
        gaps = np.diff(self._x)
        values = problem.at_best_height(np.append(0, np.cumsum(between * gaps)))
        slopes = np.clip(self._flattest, np.append(-np.inf, between), np.append(between, np.inf))

        # Stationarity in the values fixes the difference of the two multipliers between neighbours.
        differences = np.cumsum(problem.weights * (problem.y - values))[:-1]
        # Stationarity in the slopes then fixes the smaller one times its gap, up to a running sum of the bounds'
        # multipliers. That sum falls, then rises, and is as large as it can be without making a multiplier negative.
        moments = np.append(0, np.cumsum(differences * gaps))
        ridge_sums = np.cumsum(self._ridge * slopes)
        room = np.append(0, -ridge_sums - np.maximum(moments, np.append(moments[1:], moments[-1])))
        bound_sums = np.maximum(np.minimum.accumulate(room)[self._next_floor], _least_ahead(room)[self._last_ceiling])
        smaller = (room - bound_sums)[1:-1] / gaps
        rightwards = smaller + np.maximum(differences, 0)
        leftwards = smaller + np.maximum(-differences, 0)

        ends = np.column_stack([index_range(problem.n - 1), index_range(1, problem.n)])
        multipliers = np.column_stack([rightwards, leftwards]).ravel()
        pairs = PairSet.of(problem.points, ends.ravel(), ends[:, ::-1].ravel(), multipliers)
        headroom = np.where(slopes > self._flattest, 0, self._ridge * slopes) - ridge_sums - moments
        return Iterate(values, slopes[:, None], pairs), headroom

    def next_knots(
        self, knots: Indices, slopes: Floats, is_capped: Mask, headroom: Floats, rng: np.random.Generator
    ) -> Indices:
        """Return the knots at which the spline bends, with each piece's point of least headroom and a random one."""
        is_used = np.concatenate([[True], np.diff(slopes) > 0, [True]])
        used = knots[is_used]
        starts = used[:-1]
        stops = used[1:]
        lowest = np.array(
            [start + headroom[start : stop + 1].argmin() for start, stop in zip(starts, stops, strict=True)]
        )
        lowest = lowest[np.argsort(headroom[lowest])]
        # A segment held by a cap may want to bend where the cap first eases.
        rise_caps = self._rise_caps[knots[:-1][is_capped]]
        fall_caps = self._fall_caps[knots[1:][is_capped] - 1]
        rise_eases = np.searchsorted(self._rise_caps, rise_caps, "right")
        fall_eases = np.searchsorted(-self._fall_caps, -fall_caps, "left")
        offers = np.concatenate([lowest, rise_eases, fall_eases, rng.integers(starts, stops)])
        room = max(choice.MOST_KNOTS - len(starts), 0)
        return np.union1d(used, offers[:room])


def _first_knots(n: int, start: Iterate | None) -> Indices:
    """Return knots around the bends of a start, or evenly spread ones if it has none or too many."""
    bends = np.empty(0, np.intp) if start is None else np.flatnonzero(np.diff(start.slopes[:, 0]))
    if not 0 < len(bends) <= choice.MOST_KNOTS / _KNOTS_PER_BEND:
        return np.unique(np.linspace(0, n - 1, _EVEN_KNOTS).astype(np.intp))
    around = (bends[:, None] + index_range(_KNOTS_PER_BEND) - 1).clip(0, n - 1)
    is_knot = np.zeros(n, bool)
    is_knot[around] = True
    is_knot[0] = is_knot[-1] = True
    return np.flatnonzero(is_knot)


def solve(problem: ConvexProblem, start: Iterate | None, monitor: Monitor, rng: np.random.Generator) -> None:
    """Iterate until the monitor is finished, or until more knots stop helping."""
    spline = _SplineProblem(problem)
    knots = _first_knots(problem.n, start)
    while not monitor.finished and monitor.is_gaining(choice.SPLINE_GAIN, choice.SPLINE_PATIENCE):
        slopes, is_capped = spline.fit(knots)
        iterate, headroom = spline.complete(np.repeat(slopes, np.diff(knots)))
        monitor.submit(iterate, feasible=True)
        if not monitor.finished:
            knots = spline.next_knots(knots, slopes, is_capped, headroom, rng)
