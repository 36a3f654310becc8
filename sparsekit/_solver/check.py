"""The KKT check of the terms outside the working set."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Mask
from .batches import PANEL, SPACING
from .compiled import interpolation_error
from .problem import DataProblem, Point, Problem
from .screening import Scores

_RANKED_SHARE = 0.75  # of its threshold: a constrained term's score below this is not worth finding exactly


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
    n_anchors = max(PANEL // problem.groups.K, -(-(count - 1) // SPACING) + 1)
    if isinstance(problem, DataProblem) and problem.interpolates and n_anchors < count:
        anchors = np.linspace(0, count - 1, n_anchors).round().astype(np.intp)
        residuals = problem.residuals(points) if residuals is None else residuals
        scores = Scores(lambdas[anchors], problem.norms(residuals[anchors]) * penalty.to_score)
        remainder = interpolation_error(residuals, problem.whitener, lambdas, anchors)
        bound = scores.peaks() + remainder * problem.term_spreads * penalty.score_slopes()
        suspects = np.flatnonzero(outside & ~(bound < 1))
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
