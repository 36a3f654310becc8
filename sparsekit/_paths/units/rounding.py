"""The part of a certificate that the solver cannot see.

It works with centred columns, whose gradients do not feel an error in the intercept. The caller's columns do, in
proportion to their means, and at a small lambda the rounding of the intercept can be most of the violation.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Floats, Indices, Mask
from ..._solver import Point, Problem
from ...families._internal import by_response
from ..criteria.observations import Observations

# These are generous bounds, chosen by hand.
_WORST_ERROR = 4  # in the sum of the residuals, over the problem's noise
_UNAVOIDABLE = 8 * np.finfo(float).eps  # of what uncentring adds to an intercept: no float64 number cancels it better
_NOISE_PER_CURVATURE = np.spacing(
    16.0
)  # the noise of a loss that is not quadratic is at least this times its curvature


class RoundedFits(NamedTuple):
    """Some points in the caller's units. ``values`` has a row for each, and a column for each of ``coefficients``."""

    points: list[Point]
    coefficients: Indices
    values: Floats
    intercepts: Floats


def may_drift(problem: Problem, lambdas: Floats, tol: float) -> bool:
    """Return whether `with_drift` could change anything at these decreasing lambdas."""
    if not (problem.intercept and problem.penalty_terms.selects and len(lambdas)):
        return False
    return bool(_WORST_ERROR * problem.noise * _over_weights(problem, _mean_norms(problem)) > tol * lambdas[-1])


def with_drift(problem: Problem, observations: Observations, fits: RoundedFits, kkt: Floats, tol: float) -> Floats:
    """Return the certificates of the numbers that the caller gets. It reads X for the fits at which that matters."""
    lambdas = np.array([point.lam for point in fits.points])
    means = _mean_norms(problem)
    leverage = _over_weights(problem, means)
    curvature = 1 if observations.response.traits.is_least_squares else problem.noise / _NOISE_PER_CURVATURE
    centres = problem.scaling.centres[fits.coefficients // problem.groups.K]
    unavoidable = _UNAVOIDABLE * (curvature * np.abs(fits.values) @ np.abs(centres))
    could_matter = (lambdas > 0) & (_WORST_ERROR * problem.noise * leverage > tol * lambdas)
    kkt = kkt.copy()
    for row in np.flatnonzero(could_matter & (unavoidable < 2 * problem.noise)):
        error = np.linalg.norm(_residual_sums(problem, observations, fits, int(row)))
        drift = error * leverage / lambdas[row] if error > unavoidable[row] else 0.0
        if drift > tol / 2:
            # The pass counts the intercept's error in each term that is zero, all but what it takes for rounding.
            uncounted = min(error, problem.noise + unavoidable[row])
            is_zero, room = _room(problem, fits.points[row])
            moves = np.where(is_zero, uncounted * means - room, error * means)
            drift = _over_weights(problem, moves.clip(0)) / lambdas[row]
        kkt[row] = kkt[row] + drift if drift > tol / 2 else max(kkt[row], drift)
    return kkt


def _mean_norms(problem: Problem) -> Floats:
    """Return the norm of each term's column means, in the solver's units."""
    groups = problem.groups
    scaling = problem.scaling
    return groups.for_terms(np.sqrt(groups.totals((scaling.centres * scaling.factors) ** 2)))


def _over_weights(problem: Problem, values: Floats) -> float:
    """Return the largest of the penalised terms' values, each over its weight."""
    weights = problem.groups.weights
    return float((values / np.where(weights > 0, weights, np.inf)).max())


def _residual_sums(problem: Problem, observations: Observations, fits: RoundedFits, row: int) -> Floats:
    """Return minus the gradient in the intercepts, from one fit's numbers in the caller's units."""
    K = problem.groups.K
    columns, places = np.unique(fits.coefficients // K, return_inverse=True)
    table = np.zeros((len(columns), K))
    table[places, fits.coefficients % K] = fits.values[row]
    eta = (problem.matrix.combine(columns, table) + fits.intercepts[row]).T + by_response(observations.offset)
    _, residuals = observations.response.loss(observations.weights)(np.ascontiguousarray(eta))
    return residuals.sum(axis=-1)


def _room(problem: Problem, point: Point) -> tuple[Mask, Floats]:
    """Return which terms are zero, and how far their gradients could move before they leave it. It takes a pass."""
    problem.restrict_to(np.flatnonzero(problem.block_of))
    norms = problem.gradient_norms([point])[0][0]
    to_score = problem.penalty_terms.to_score
    thresholds = np.divide(point.lam, to_score, out=np.zeros_like(to_score), where=to_score > 0)
    is_zero = np.ones(len(norms), bool)
    is_zero[problem.terms[point.x[problem.groups.K :].nonzero()[0]]] = False
    return is_zero, (thresholds - norms).clip(0)
