"""Which terms the next batch considers. A rule only predicts: the KKT check catches what it misses.

Each rule is given the last lambda of the batch, the terms that are ``active`` already, and the ``room`` for new ones.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask, index_range
from .compiled import column_peaks, pivot
from .costs.screening import (
    FURTHEST_SLOPE,
    MOST_SCREENED_SHARE,
    NEAR_MISS,
    PIVOT_WINDOW,
    SLOPE_BASE,
    most_added,
    pivot_slack,
    worth_screening,
)
from .null import Null
from .problem import Point, Problem, widen


class Scores(NamedTuple):
    """Each term's score at some lambdas. A term leaves zero when its score is above lambda."""

    lambdas: Floats
    values: Floats  # (lambdas, terms)
    violators: Indices = np.empty(0, np.intp)  # terms outside the working set that should have left zero

    def peaks(self) -> Floats:
        """Return each term's largest ratio of score to lambda."""
        return column_peaks(np.ascontiguousarray(self.values), self.lambdas)


def largest(values: Floats, count: int) -> Indices:
    """Return the places of that many of the largest values, in no order."""
    if count >= len(values):
        return index_range(len(values))
    return np.argpartition(values, -count)[-count:]


def foremost_new(chosen: Mask, priority: Floats, active: Mask, room: int) -> Indices:
    """Return the chosen terms that are not active, or as many of those as there is room for."""
    new = np.flatnonzero(chosen & ~active)
    return new[largest(priority[new], room)]


def strong_rule(scores: Scores, lam: float, active: Mask, room: int) -> Indices:
    """Return the terms that would reach their thresholds if their scores rose as fast as lambda falls."""
    latest = scores.values[-1]
    return foremost_new(latest >= 2 * lam - scores.lambdas[-1], latest, active, room)


def pivot_rule(scores: Scores, lam: float, active: Mask, room: int, screened: int, slack: int) -> Indices:
    """Return the terms above the *pivot*, where sorted scores level off at lambda, and ``slack`` more.

    Scores are ranked as they will be at ``lam`` if they keep their slope. With no slope yet this is the strong rule.
    ``screened`` is the number of terms in the last batch.
    """
    last_lam = scores.lambdas[-1]
    base = max(int(np.count_nonzero(scores.lambdas > SLOPE_BASE * last_lam)) - 1, 0)
    if not scores.lambdas[base] > last_lam:
        return strong_rule(scores, lam, active, room)
    distance = min((last_lam - lam) / (scores.lambdas[base] - last_lam), FURTHEST_SLOPE)
    expected = scores.values[-1] + (scores.values[-1] - scores.values[base]) * distance
    expected[active] = np.inf
    n_active = int(active.sum())
    window = int((1 + PIVOT_WINDOW) * min(screened, room + n_active)) + 2
    top = largest(expected, window + slack)
    top = top[np.argsort(expected[top])]
    clipped = np.minimum(expected[top[-window:]], lam)
    n_above_pivot = len(clipped) - pivot(clipped)
    # If many are level the pivot may fall among the active terms. Slopes overshoot, so not all of those are taken.
    n_level = min(int(np.count_nonzero(clipped == lam)), n_active + slack)
    return top[-(max(n_above_pivot, n_level) + slack) :]


def edpp_rule(problem: Problem, null: Point, last: Point, lam: float, active: Mask, room: int) -> Indices:
    """Return the terms that enhanced dual polytope projection, the safe rule of Wang et al. (2015), cannot exclude.

    Let y be the null residual, f the fit since then, and z the part of y orthogonal to f. The next dual optimum is
    within step ||z|| of (y - f) / last.lam + step z, which is a multiple of the residual at a point on the line
    through the two solutions.
    """
    step = (1 / lam - 1 / last.lam) / 2
    start = widen(null.x, problem.ws.n_coefs)
    end = widen(last.x, problem.ws.n_coefs)
    squares = np.bincount(problem.terms, end[problem.groups.K :] ** 2, len(problem.groups.weights))
    overlap = problem.penalty_terms.radial_slopes(squares.astype(float), last.lam).sum()  # (y - f) . f
    fit = 2 * (null.loss - last.loss - overlap)  # f . f
    share = 1 + overlap / fit if fit > 0 else 0.0  # z = y - share f
    radius = step * np.sqrt(max(2 * null.loss - share**2 * fit, 0.0))
    multiple = 1 / last.lam + step
    centre = start + (end - start) * (1 / last.lam + step * share) / multiple
    (norms,), _ = problem.gradient_norms([Point(lam, centre, np.nan)])
    bound = (multiple * norms + radius * problem.term_spreads) * problem.penalty_terms.to_score
    return foremost_new(bound >= 1, bound, active, room)


def near_misses(scores: Scores, active: Mask, room: int) -> Indices:
    """Return the terms that a failed check found over their thresholds, or nearly so."""
    ratios = scores.peaks()
    ratios[scores.violators] += 1  # they come first, even if they were over only between two anchors
    return foremost_new(ratios >= NEAR_MISS, ratios, active, room)


class Screen:
    """Chooses the screened terms for each batch.

    Attributes
    ----------
    included, chosen
        The terms that are not excluded, and those among them that are screened.
    """

    def __init__(self, problem: Problem, rule: str | None, null: Null) -> None:
        self._problem = problem
        self._rule = rule
        self._null = null.point
        self._in_null = problem.penalty_terms.in_null
        self._scores = Scores(np.array([null.top]), null.scores)  # from the last check
        self._ever_active = self._in_null.copy()
        self._entry_rate = 0.0  # terms that first left zero, for each lambda of the last batch
        self.included = problem.groups.weights < np.inf
        self.chosen = self._in_null

    @property
    def keeps_all(self) -> bool:
        """Whether screening has ended, for the rest of the path."""
        return self.chosen is self.included

    def choose(self, lambdas: Floats, recent: list[Point], rejected: list[Point], work_rate: float) -> None:
        """Choose the terms for a batch, given the last solutions that passed their check and any that failed it."""
        problem = self._problem
        lam = lambdas[-1]
        if self.keeps_all or self._rule is None or lam == 0 or not worth_screening(problem):
            self.chosen = self.included
            return
        active = self._support(recent + rejected[-1:])
        n_screened = int(np.count_nonzero(self.chosen))
        room = most_added(problem, int(np.count_nonzero(active)))
        if rejected:  # after a failure the set only grows, so the tries at one lambda must end
            chosen = self.chosen.copy()
            chosen[near_misses(self._scores, self.chosen, most_added(problem, n_screened))] = True
        else:
            chosen = active.copy()
        if self._rule == "pivot":
            slack = pivot_slack(problem, len(lambdas), self._entry_rate, work_rate)
            chosen[pivot_rule(self._scores, lam, active, room, n_screened, slack)] = True
        elif self._rule == "strong":
            chosen[strong_rule(self._scores, lam, active, room)] = True
        else:
            chosen[edpp_rule(problem, self._null, recent[-1], lam, active, room)] = True
        chosen &= self.included
        self.chosen = self.included if chosen.sum() > MOST_SCREENED_SHARE * self.included.sum() else chosen

    def add(self, terms: Indices) -> None:
        """Screen in those of some terms that are not excluded."""
        if not self.keeps_all:
            self.chosen[terms] = self.included[terms]

    def observe(self, scores: Scores, points: list[Point]) -> None:
        """Take in the check of a batch's solutions."""
        active = self._support(points[-1:])
        self._scores = scores
        self._entry_rate = int(np.count_nonzero(active & ~self._ever_active)) / len(points)
        self._ever_active |= active

    def _support(self, points: list[Point]) -> Mask:
        """Return which terms are in the null fit, or are not zero at one of these points."""
        support = self._in_null.copy()
        for point in points:
            support[self._problem.active_terms(point)] = True
        return support
