"""Which terms the working set takes next. A rule only predicts: the KKT check catches what it misses."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask, index_range
from .batches import is_small, is_tall, most_added, spare_terms
from .compiled import column_peaks, pivot
from .null import Null
from .problem import Point, Problem, widen

RULES = ("pivot", "strong", "edpp", None)

_PIVOT_WINDOW = 0.1  # the pivot is sought among this many more terms than were last screened
_PIVOT_SLACK = 2.0  # terms taken beyond the pivot, for each one that is expected to enter
_NEAR_MISS = 0.97


class Scores(NamedTuple):
    """At some lambdas, each term's score: it leaves zero when that is above lambda."""

    lambdas: Floats
    values: Floats  # (lambdas, terms)
    violators: Indices = np.empty(0, np.intp)  # terms outside the working set that should have left zero

    def peaks(self) -> Floats:
        """Each term's largest ratio of score to lambda."""
        return column_peaks(np.ascontiguousarray(self.values), self.lambdas)


def largest(values: Floats, count: int) -> Indices:
    return np.argpartition(values, -count)[-count:] if count < len(values) else index_range(len(values))


def capped(chosen: Mask, priority: Floats, active: Mask, room: int) -> Indices:
    """The chosen terms, or the foremost ``room`` of those that are new."""
    new = np.flatnonzero(chosen & ~active)
    return new[largest(priority[new], room)]


def strong_rule(scores: Scores, lam: float, active: Mask, room: int) -> Indices:
    return capped(scores.values[-1] >= 2 * lam - scores.lambdas[-1], scores.values[-1], active, room)


def pivot_rule(scores: Scores, lam: float, active: Mask, room: int, screened: int, slack: int) -> Indices:
    """Sorted scores level off at lambda among the active terms; take those above that pivot, and ``slack`` more.

    Scores are ranked as they will be at ``lam`` if they keep their slope. With no slope yet this is the strong rule.
    """
    last, now = scores.lambdas[-1], scores.values[-1]
    back = max(int(np.count_nonzero(scores.lambdas > 1.08 * last)) - 1, 0)
    if not scores.lambdas[back] > last:
        return strong_rule(scores, lam, active, room)
    ahead = now + (now - scores.values[back]) * min((last - lam) / (scores.lambdas[back] - last), 8.0)
    ahead[active] = np.inf
    window = int((1 + _PIVOT_WINDOW) * min(screened, room + int(active.sum()))) + 2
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
    squares = np.bincount(problem.terms, end[problem.groups.K :] ** 2, len(weights))
    overlap = problem.penalty.radial_slopes(squares.astype(float), last.lam).sum()  # (y - f) . f
    fit = 2 * (null.value - last.value - overlap)  # f . f
    share = 1 + overlap / fit if fit > 0 else 0.0  # z = y - share f
    radius = step * np.sqrt(max(2 * null.value - share**2 * fit, 0.0))
    size = 1 / last.lam + step
    centre = start + (end - start) * (1 / last.lam + step * share) / size
    norms = problem.gradient_norms([Point(lam, centre, np.nan)])[0][0]
    bound = (size * norms + radius * problem.term_spreads) * problem.penalty.to_score
    return capped(bound >= 1, bound, active, room)


def near_misses(scores: Scores, active: Mask, room: int) -> Indices:
    """After a failed check: the terms that were over their threshold, or nearly."""
    ratios = scores.peaks()
    ratios[scores.violators] += 1
    return capped(ratios >= _NEAR_MISS, ratios, active, room)


class Screen:
    """Chooses the working set for each batch.

    Attributes
    ----------
    included, chosen
        The terms that are not excluded, and those among them that are in the working set.
    scores
        From the last pass over X.
    ever_active, entry_rate
        The terms that have left zero, and how many did so for each lambda of the last batch.
    """

    def __init__(self, problem: Problem, rule: str | None, null: Null) -> None:
        self._problem, self._rule, self._null = problem, rule, null.point
        self._unpenalized, self.included = problem.penalty.in_null, problem.groups.weights < np.inf
        self.chosen, self.scores = self._unpenalized, Scores(np.array([null.top]), null.scores)
        self.ever_active, self.entry_rate = self._unpenalized.copy(), 0.0

    @property
    def keeps_all(self) -> bool:
        return self.chosen is self.included

    def choose(self, lambdas: Floats, recent: list[Point], rejected: list[Point], work_rate: float) -> None:
        problem, lam = self._problem, lambdas[-1]
        if self._rule is None or lam == 0 or not problem.penalty.selects or is_small(problem) or is_tall(problem):
            self.chosen = self.included
        if self.keeps_all:
            return
        active, screened = self._support(recent + rejected[-1:]), int(np.count_nonzero(self.chosen))
        room = most_added(problem, int(np.count_nonzero(active)))
        # After a failure the set only grows, so the tries at one lambda must end.
        chosen = self.chosen.copy() if rejected else active.copy()
        if rejected:
            chosen[near_misses(self.scores, self.chosen, most_added(problem, screened))] = True
        if self._rule == "pivot":
            spare = max(_PIVOT_SLACK * self.entry_rate * len(lambdas), spare_terms(problem, len(lambdas), work_rate))
            chosen[pivot_rule(self.scores, lam, active, room, screened, int(spare) + 2)] = True
        elif self._rule == "strong":
            chosen[strong_rule(self.scores, lam, active, room)] = True
        else:
            chosen[edpp_rule(problem, self._null, recent[-1], lam, active, room)] = True
        chosen &= self.included
        self.chosen = self.included if chosen.sum() > 0.85 * self.included.sum() else chosen

    def add(self, terms: Indices) -> None:
        if not self.keeps_all:
            self.chosen[terms] = self.included[terms]

    def observe(self, scores: Scores, points: list[Point]) -> None:
        """Take in the check of a batch's solutions."""
        active = self._support(points[-1:])
        self.scores, self.entry_rate = scores, int(np.count_nonzero(active & ~self.ever_active)) / len(points)
        self.ever_active |= active

    def _support(self, points: list[Point]) -> Mask:
        """The terms that are unpenalised, or not zero at one of these points."""
        support = self._unpenalized.copy()
        for point in points:
            support[self._problem.terms[np.flatnonzero(point.x[self._problem.groups.K :])]] = True
        return support
