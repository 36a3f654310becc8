"""The KKT check of the terms outside the working set.

Along a path, a whitened residual over its lambda is close to the segment between two of its neighbours. So where it is
cheap to go back for a few columns, only some *anchors* among the residuals are multiplied by X. A bound then clears
most terms at the other lambdas, and the *suspects* that remain are multiplied exactly.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask, index_range
from .compiled import interpolation_error
from .costs.passes import HOPELESS_ERROR, NEAR_SHARE, RANKED_SHARE, count_anchors
from .problem import DataProblem, Point, Problem
from .screening import Scores


class Verdict(NamedTuple):
    """The outcome of a check."""

    points: list[Point]  # with their multipliers
    misses: Floats  # at each point, the largest scaled violation outside the working set
    scores: Scores


def check(problem: Problem, points: list[Point], residuals: Floats | None, outside: Mask) -> Verdict:
    """Check the terms that are ``outside`` at some points. ``residuals`` are those there, if the solve found them."""
    lambdas = np.array([point.lam for point in points])
    penalty = problem.penalty_terms
    if not outside.any():  # only the multipliers are wanted
        norms, points = problem.gradient_norms(points, residuals, RANKED_SHARE)
        return Verdict(points, np.zeros(len(points)), Scores(lambdas, norms))
    if isinstance(problem, DataProblem) and problem.interpolates:
        if residuals is None:
            residuals = problem.residuals(points)
        scores, suspects, suspect_scores = _score_by_anchors(problem, residuals, lambdas, outside)
    else:
        norms, points = problem.gradient_norms(points, residuals, RANKED_SHARE)
        scores = Scores(lambdas, norms * penalty.to_score)
        suspects = np.flatnonzero(outside & ~(scores.peaks() < 1))
        suspect_scores = scores.values[:, suspects]
    violations = penalty.violations(suspect_scores / lambdas[:, None], suspects)
    if np.isnan(violations).any():
        raise FloatingPointError("the gradient overflowed: rescale X or y")
    violators = suspects[(violations > 0).any(axis=0)]
    return Verdict(points, violations.max(axis=1, initial=0), scores._replace(violators=violators))


def _score_by_anchors(
    problem: DataProblem, residuals: Floats, lambdas: Floats, outside: Mask
) -> tuple[Scores, Indices, Floats]:
    """Return all terms' scores at the anchors, the suspects, and the suspects' exact scores at every lambda."""
    count = len(lambdas)
    n_anchors = count_anchors(count, problem.groups.K)
    anchors = index_range(n_anchors) * (count - 1) // max(n_anchors - 1, 1)
    margin = interpolation_error(residuals, problem.whitener, lambdas, anchors)
    scores, near, bounds = _score(problem, residuals[anchors], lambdas[anchors], margin)
    suspects = near[outside[near] & ~(bounds < 1)]
    if n_anchors == count:
        return scores, suspects, scores.values[:, suspects]
    return scores, suspects, problem.norms(residuals, suspects) * problem.penalty_terms.to_score[suspects]


def _score(problem: DataProblem, residuals: Floats, lambdas: Floats, margin: float) -> tuple[Scores, Indices, Floats]:
    """Return all terms' scores, the terms that may come near their thresholds, and bounds on how near.

    Only those terms' scores need be exact, so the last pass serves for the others if they are most. The bounds hold for
    any whitened residual over its lambda that is within ``margin`` of a segment between two of these.
    """
    to_score = problem.penalty_terms.to_score
    sensitivities = problem.sensitivities
    estimate = problem.estimate_norms(residuals, (HOPELESS_ERROR / problem.typical_sensitivity - margin) * lambdas)
    if estimate is not None:
        norms, distances = estimate
        scores = Scores(lambdas, np.multiply(norms, to_score, out=norms))
        error = margin + (distances / lambdas).max()
        near = np.flatnonzero(~(scores.peaks() + error * sensitivities < 1))
        if len(near) < NEAR_SHARE * len(sensitivities):
            exact = Scores(lambdas, problem.norms(residuals, near) * to_score[near])
            scores.values[:, near] = exact.values
            return scores, near, exact.peaks() + margin * sensitivities[near]
    norms = problem.norms(residuals)
    scores = Scores(lambdas, np.multiply(norms, to_score, out=norms))
    bounds = scores.peaks() + margin * sensitivities
    near = np.flatnonzero(~(bounds < 1))
    return scores, near, bounds[near]
