"""The part of a certificate that the solver cannot see.

It works with centred columns, whose gradients do not feel an error in the intercept. The caller's columns do, in
proportion to their means, and at a small lambda the rounding of the intercept can be most of the violation.
"""

from collections.abc import Callable

import numpy as np

from .._core.types import Floats, Mask
from .._solver.problem import Point, Problem

_EPS = np.finfo(float).eps


def _mean_norms(problem: Problem) -> Floats:
    """Return the norm of each term's column means, in the solver's units."""
    groups, scaling = problem.groups, problem.scaling
    return np.sqrt(groups.totals((scaling.centres * scaling.factors) ** 2)).repeat(groups.split)


def _over_weights(problem: Problem, values: Floats) -> float:
    """Return the largest of the penalised terms' values, each over its weight."""
    weights = problem.groups.weights
    return float((values / np.where(weights > 0, weights, np.inf)).max())


def may_drift(problem: Problem, lambdas: Floats, tol: float) -> bool:
    """Return whether `with_drift` could change anything at these decreasing lambdas."""
    return bool(4 * problem.noise * _over_weights(problem, _mean_norms(problem)) > tol * lambdas[-1])


def with_drift(
    problem: Problem,
    points: list[Point],
    kkt: Floats,
    tol: float,
    shifts: Floats,
    residual_sums: Callable[[int], Floats],
) -> Floats:
    """Return the certificates of the numbers that the caller gets.

    ``shifts`` is what uncentring added to each fit's intercepts, times the loss's curvature. ``residual_sums`` takes a
    product with X, so it is called only for the fits at which rounding could matter.
    """
    lambdas = np.array([point.lam for point in points])
    means = _mean_norms(problem)
    leverage = _over_weights(problem, means)
    # No float64 intercept can cancel the columns' means better than this, so it is no fault of the fit.
    unavoidable = 8 * _EPS * shifts
    at_risk = (lambdas > 0) & (4 * problem.noise * leverage > tol * lambdas) & (unavoidable < 2 * problem.noise)
    kkt = kkt.copy()
    for row in np.flatnonzero(at_risk):
        error = np.linalg.norm(residual_sums(int(row)))
        drift = error * leverage / lambdas[row] if error > unavoidable[row] else 0.0
        if drift > tol / 2:
            # The pass counts the intercept's error in each term that is zero, all but what it takes for rounding.
            uncounted = min(error, problem.noise + unavoidable[row])
            is_zero, room = _room(problem, points[row])
            moves = np.where(is_zero, uncounted * means - room, error * means)
            drift = _over_weights(problem, moves.clip(0)) / lambdas[row]
        kkt[row] = kkt[row] + drift if drift > tol / 2 else max(kkt[row], drift)
    return kkt


def _room(problem: Problem, point: Point) -> tuple[Mask, Floats]:
    """Return which terms are zero, and how far their gradients could move before they leave it. It takes a pass."""
    problem.restrict_to(np.flatnonzero(problem.block_of))
    norms = problem.gradient_norms([point])[0][0]
    to_score = problem.penalty.to_score
    thresholds = np.divide(point.lam, to_score, out=np.zeros_like(to_score), where=to_score > 0)
    is_zero = np.ones(len(norms), bool)
    is_zero[problem.terms[point.x[problem.groups.K :].nonzero()[0]]] = False
    return is_zero, (thresholds - norms).clip(0)
