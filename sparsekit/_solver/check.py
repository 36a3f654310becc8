"""The KKT check of the terms that a solve did not watch."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask
from . import switches
from .costs import PANEL, SPACING
from .problem import DataProblem, Point, Problem
from .scores import interpolation_error
from .screening import Scores

_RANKED_SHARE = 0.75  # of its threshold: a constrained term's score below this is not worth finding exactly


class Verdict(NamedTuple):
    points: list[Point]  # with their multipliers
    misses: Floats  # the largest scaled violation at each
    violators: Indices
    scores: Scores


def interpolates(problem: Problem) -> bool:
    """Whether a pass may take only some of its residuals; it must be cheap to go back for a few columns."""
    possible = isinstance(problem, DataProblem) and problem.matrix.indexable and problem.constraints is None
    return possible and "interpolation" not in switches.off


def check(problem: Problem, points: list[Point], residuals: Floats | None, outside: Mask) -> Verdict:
    """``residuals`` are those at the points, if the solve found them."""
    lambdas, count = np.array([point.lam for point in points]), len(points)
    if not outside.any():
        norms, points = problem.scores(points, residuals, _RANKED_SHARE)
        return Verdict(points, np.zeros(count), np.empty(0, np.intp), Scores(lambdas, norms))
    inverse = problem.inverse_weights / problem.l1_ratio
    n_anchors = max(PANEL // problem.groups.K, -(-(count - 1) // SPACING) + 1)
    if isinstance(problem, DataProblem) and interpolates(problem) and n_anchors < count:
        anchors = np.linspace(0, count - 1, n_anchors).round().astype(np.intp)
        residuals = problem.residuals(points) if residuals is None else residuals
        scores = Scores(lambdas[anchors], problem.norms(residuals[anchors]) * inverse)
        remainder = interpolation_error(residuals, problem.whitener, lambdas, anchors)
        bound = scores.peaks() + remainder * problem.term_spreads * inverse
        suspects = np.flatnonzero(outside & ~(bound < 1))
        values = problem.norms(residuals, suspects) * inverse[suspects]
    else:
        norms, points = problem.scores(points, residuals, _RANKED_SHARE)
        scores = Scores(lambdas, norms * inverse)
        suspects = np.flatnonzero(outside & ~(scores.peaks() < 1))
        values = scores.values[:, suspects]
    excess = problem.l1_ratio * (values / lambdas[:, None] - 1)
    if np.isnan(excess).any():
        raise FloatingPointError("the gradient overflowed: rescale X or y")
    return Verdict(points, excess.max(axis=1, initial=0), suspects[(excess > 0).any(axis=0)], scores)
