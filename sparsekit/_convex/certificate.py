"""The way from any iterate to a feasible fit, and the KKT residual for problems that have no dual bound.

The maximum of any planes is convex, so giving each point the highest plane above it makes a fit feasible. But that is
not enough: the slightest violation would hand a point a steeper slope, which costs more or breaks its Lipschitz
bound. So a point takes over flatter planes only, and lifts its own plane over the steeper ones.
"""

from typing import NamedTuple

import numpy as np

from .._core import threads
from .._core.types import Floats
from . import compiled
from .pairs import NEGLIGIBLE_VIOLATION, PairSet
from .problem import ConvexProblem, inner, length, row_dots
from .search import highest_planes


class Iterate(NamedTuple):
    """An iterate has (n,) values, (n, d) slopes and a working set with multipliers. It need not be feasible."""

    values: Floats
    slopes: Floats
    pairs: PairSet

    def pruned(self) -> "Iterate":
        """Return the iterate without the pairs that are far from binding."""
        return Iterate(self.values, self.slopes, self.pairs.prune(self.values, self.slopes))

    def with_pairs(self, pairs: PairSet) -> "Iterate":
        return Iterate(self.values, self.slopes, pairs)


def flattest_fit(problem: ConvexProblem) -> Iterate:
    """Return the fit in which all points share the flattest plane allowed. It is always feasible."""
    slope = problem.allowed.flattest
    values = problem.at_best_height(np.einsum("ij,j->i", problem.points, slope))
    return Iterate(values, np.full((problem.n, problem.d), slope), PairSet.empty(problem.points))


def repair(problem: ConvexProblem, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the values and slopes of a feasible fit, which tends to the given one as its violations vanish."""
    points = problem.points
    slopes = problem.allowed.project(slopes, threads.count())
    order = np.argsort(-_steepness(problem, slopes))
    intercepts, highest = compiled.lift_planes(
        points[order], values[order], slopes[order], NEGLIGIBLE_VIOLATION, threads.count()
    )
    highest = highest[np.argsort(order)]
    slopes = slopes[order[highest]]
    return _shrink(problem, intercepts[highest] + row_dots(points, slopes), slopes)


def _steepness(problem: ConvexProblem, slopes: Floats) -> Floats:
    """Return each slope's size in the sense that matters most: to its own bound, or else to the penalty."""
    if not problem.allowed.is_uniform:
        return problem.allowed.norms(slopes)
    if problem.is_penalised:
        return row_dots(slopes, slopes * problem.ridge[0])
    return row_dots(slopes, slopes)


def quick_repair(problem: ConvexProblem, values: Floats, slopes: Floats, stride: int) -> tuple[Floats, Floats]:
    """Return a rougher feasible fit, from one plane in every ``stride``. All points must have the same slope set."""
    slopes = problem.allowed.project(slopes, threads.count())[::stride]
    intercepts = values[::stride] - row_dots(problem.points[::stride], slopes)
    highest = highest_planes(problem.points, slopes, intercepts)
    slopes = slopes[highest]
    return _shrink(problem, intercepts[highest] + row_dots(problem.points, slopes), slopes)


def _shrink(problem: ConvexProblem, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the best fit on the segment from the flattest plane allowed to a feasible fit, at the best height."""
    weights = problem.weights
    flattest = problem.allowed.flattest
    flat_values = np.einsum("ij,j->i", problem.points, flattest)
    value_move = values - flat_values
    value_move -= inner(weights, value_move) / weights.sum()
    slope_move = slopes - flattest

    # The objective is quadratic along the segment.
    descent = inner(weights * value_move, problem.y - flat_values)
    descent -= float((problem.ridge * slope_move * flattest).sum())
    curvature = inner(weights * value_move, value_move) + inner(problem.ridge * slope_move, slope_move)
    share = min(max(descent / curvature, 0.0), 1.0) if curvature > 0 else 1.0
    return problem.at_best_height(flat_values + share * value_move), flattest + share * slope_move


def kkt_residual(problem: ConvexProblem, fit: Iterate) -> float:
    """Return the largest relative error in stationarity and complementarity, for a feasible fit."""
    values, slopes, pairs = fit
    value_errors = problem.weights * (values - problem.y) + pairs.value_gradient()
    # A slope is stationary if a proximal gradient step leaves it where it is.
    stepped, _ = problem.allowed.minimise(1 + problem.ridge, pairs.slope_gradient() - slopes, threads.count())
    slope_errors = (slopes - stepped) * np.sqrt(1 + problem.ridge)
    complementarity = abs(inner(pairs.multipliers, pairs.violations(values, slopes)))
    root_n = problem.n**0.5
    return max(length(value_errors) / root_n, length(slope_errors) / root_n, 2 * complementarity / problem.n)
