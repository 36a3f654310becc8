"""The KKT check of the terms outside the working set."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask, index_range
from .batches import PANEL, SPACING
from .compiled import interpolation_error
from .problem import DataProblem, Point, Problem
from .screening import Scores

_RANKED_SHARE = 0.75  # of its threshold: a constrained term's score below this is not worth finding exactly
_HOPELESS = 0.8  # of a typical term's threshold: with so large an error, estimates would clear too few
_NEAR_SHARE = 0.5  # of the terms: for more, a whole pass costs little more and serves the next check too


class Verdict(NamedTuple):
    points: list[Point]  # with their multipliers
    misses: Floats  # the largest scaled violation at each
    scores: Scores


def check(problem: Problem, points: list[Point], residuals: Floats | None, outside: Mask) -> Verdict:
    """``residuals`` are those at the points, if the solve found them."""
    lambdas, count, penalty = np.array([point.lam for point in points]), len(points), problem.penalty
    if not outside.any():
        norms, points = problem.gradient_norms(points, residuals, _RANKED_SHARE)
        return Verdict(points, np.zeros(count), Scores(lambdas, norms))
    if isinstance(problem, DataProblem) and problem.interpolates:
        residuals = problem.residuals(points) if residuals is None else residuals
        n_anchors = min(max(PANEL // problem.groups.K, -(-(count - 1) // SPACING) + 1), count)
        anchors = index_range(n_anchors) * (count - 1) // max(n_anchors - 1, 1)
        remainder = interpolation_error(residuals, problem.whitener, lambdas, anchors)
        scores, near, bounds = _score(problem, residuals[anchors], lambdas[anchors], remainder)
        suspects = near[outside[near] & ~(bounds < 1)]
        if n_anchors == count:
            values = scores.values[:, suspects]
        else:
            values = problem.norms(residuals, suspects) * penalty.to_score[suspects]
    else:
        norms, points = problem.gradient_norms(points, residuals, _RANKED_SHARE)
        scores = Scores(lambdas, norms * penalty.to_score)
        suspects = np.flatnonzero(outside & ~(scores.peaks() < 1))
        values = scores.values[:, suspects]
    excess = penalty.violations(values / lambdas[:, None], suspects)
    if np.isnan(excess).any():
        raise FloatingPointError("the gradient overflowed: rescale X or y")
    return Verdict(points, excess.max(axis=1, initial=0), scores._replace(violators=suspects[(excess > 0).any(axis=0)]))


def _score(problem: DataProblem, residuals: Floats, lambdas: Floats, margin: float) -> tuple[Scores, Indices, Floats]:
    """All terms' scores, the terms that may come near their thresholds, and bounds on how near.

    Only those terms' scores need be exact, so the last pass serves for the others if they are most. The bounds hold for
    any whitened residual over its lambda that is within ``margin`` of a segment between two of these.
    """
    to_score, reach = problem.penalty.to_score, problem.reach
    found = problem.estimate_norms(residuals, (_HOPELESS / problem.typical_reach - margin) * lambdas)
    if found is not None:
        scores = Scores(lambdas, np.multiply(found[0], to_score, out=found[0]))
        near = np.flatnonzero(~(scores.peaks() + (margin + (found[1] / lambdas).max()) * reach < 1))
        if len(near) < _NEAR_SHARE * len(reach):
            exact = Scores(lambdas, problem.norms(residuals, near) * to_score[near])
            scores.values[:, near] = exact.values
            return scores, near, exact.peaks() + margin * reach[near]
    norms = problem.norms(residuals)
    scores = Scores(lambdas, np.multiply(norms, to_score, out=norms))
    bounds = scores.peaks() + margin * reach
    near = np.flatnonzero(~(bounds < 1))
    return scores, near, bounds[near]
