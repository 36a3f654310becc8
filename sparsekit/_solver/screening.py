"""Which terms to watch for the next lambdas. A rule only guesses: the KKT check catches what it misses."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask
from .problem import Point, Problem, widen
from .scores import pivot

RULES = ("pivot", "strong", "edpp", None)

_PIVOT_WINDOW = 0.1  # the pivot is sought among this many more terms than were last watched
_NEAR_MISS = 0.97


class Scores(NamedTuple):
    """At some lambdas, each term's gradient norm over its weight and l1_ratio: it enters when that is lambda."""

    lambdas: Floats
    values: Floats  # (lambdas, terms)

    def peaks(self) -> Floats:
        """Each term's largest ratio of score to lambda."""
        peaks = self.values[0] / self.lambdas[0]
        for row, lam in zip(self.values[1:], self.lambdas[1:], strict=True):
            np.maximum(peaks, row / lam, out=peaks)
        return peaks


def largest(values: Floats, count: int) -> Indices:
    return np.argpartition(values, -count)[-count:] if count < len(values) else np.arange(len(values))


def capped(chosen: Mask, priority: Floats, active: Mask, room: int) -> Indices:
    """The chosen terms, or the foremost ``room`` of those that are new."""
    new = np.flatnonzero(chosen & ~active)
    return new[largest(priority[new], room)]


def strong_rule(scores: Scores, lam: float, active: Mask, room: int) -> Indices:
    return capped(scores.values[-1] >= 2 * lam - scores.lambdas[-1], scores.values[-1], active, room)


def pivot_rule(scores: Scores, lam: float, active: Mask, room: int, watched: int, slack: int) -> Indices:
    """Sorted scores level off at lambda among the active terms; take those above that pivot, and ``slack`` more.

    Scores are ranked as they will be at ``lam`` if they keep their slope. With no slope yet this is the strong rule.
    """
    last, now = scores.lambdas[-1], scores.values[-1]
    back = max(int(np.count_nonzero(scores.lambdas > 1.08 * last)) - 1, 0)
    if not scores.lambdas[back] > last:
        return strong_rule(scores, lam, active, room)
    ahead = now + (now - scores.values[back]) * min((last - lam) / (scores.lambdas[back] - last), 8.0)
    ahead[active] = np.inf
    window = int((1 + _PIVOT_WINDOW) * min(watched, room + int(active.sum()))) + 2
    top = largest(ahead, window + slack)
    top = top[np.argsort(ahead[top])]
    level = np.minimum(ahead[top[-window:]], lam)
    # If many are level the pivot may fall among the active terms. Slopes overshoot, so not all of those are taken.
    above = max(len(level) - pivot(level), min(int(np.count_nonzero(level == lam)), int(active.sum()) + slack))
    return top[-(above + slack) :]


def edpp_rule(problem: Problem, null: Point, last: Point, lam: float, active: Mask, room: int) -> Indices:
    """Enhanced dual polytope projection, the safe rule of Wang et al. (2015).

    Let y be the null residual, f the fit since then, and z the part of y orthogonal to f. The next dual optimum is
    within step ||z|| of (y - f) / last.lam + step z, which is a multiple of the residual at a point on the line
    through the two solutions.
    """
    step, weights = (1 / lam - 1 / last.lam) / 2, problem.groups.weights
    start, end = (widen(point.x, problem.ws.n_coefs) for point in (null, last))
    squares = np.bincount(problem.terms, end[problem.groups.K :] ** 2, len(weights))[active]
    ratio = problem.l1_ratio
    overlap = last.lam * (weights[active] * (ratio * np.sqrt(squares) + (1 - ratio) * squares)).sum()  # (y - f) . f
    fit = 2 * (null.value - last.value - overlap)  # f . f
    share = 1 + overlap / fit if fit > 0 else 0.0  # z = y - share f
    radius = step * np.sqrt(max(2 * null.value - share**2 * fit, 0.0))
    size = 1 / last.lam + step
    centre = start + (end - start) * (1 / last.lam + step * share) / size
    norms = problem.scores([Point(lam, centre, np.nan)])[0][0]
    bound = (size * norms + radius * problem.term_spreads) * problem.inverse_weights
    return capped(bound >= ratio, bound, active, room)


def near_misses(scores: Scores, violators: Indices, active: Mask, room: int) -> Indices:
    """After a failed check: the terms that were over their threshold, or nearly."""
    ratios = scores.peaks()
    ratios[violators] += 1
    return capped(ratios >= _NEAR_MISS, ratios, active, room)
