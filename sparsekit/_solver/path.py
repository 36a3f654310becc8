"""The path loop: screen, solve a batch of lambdas on the working set, and check them in one pass over X."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from .._core.progress import Progress
from .._core.types import Floats, Indices, Mask
from . import screening, switches
from .check import check, interpolates
from .costs import LONGEST_BATCH, PANEL, batch_size, is_small, most_added, spare_terms
from .problem import Point, Problem

SATURATED = 0.999  # share of deviance explained at which an automatic grid stops
_RIDGE_L1_RATIO = 1e-3  # ridge has no largest lambda, so its grid starts where this l1_ratio's would
_WIDEST_STEP = 0.7  # between lambdas; wider gaps are bridged by rough solutions that are not reported
_BRIDGE_TOL = 0.03
_PIVOT_SLACK = 2.0  # terms watched beyond the pivot, for each one that is expected to enter
_PASS_ENTRIES = 2**24  # bounds the memory of one pass's residuals and gradients

# For some lambdas: the coefficients that are not zero in a guess at their solutions, those values, and the intercepts.
Guess = Callable[[Floats], tuple[Indices, Floats, Floats]]


@dataclass
class Trace:
    """The accepted solutions and their diagnostics."""

    null_value: float = np.nan
    null_above: float = np.inf  # every penalised term is zero from this lambda up
    points: list[Point] = field(default_factory=list)
    kkt: list[float] = field(default_factory=list)
    sweeps: list[int] = field(default_factory=list)
    watched: list[int] = field(default_factory=list)
    saturated: bool = False


def bridge(lambdas: Floats, top: float) -> Floats:
    """Lambdas to put in the wide gaps below ``top``, down to where the penalty is rounding."""
    ends = np.append(top, lambdas[(lambdas < top) & (lambdas > 0)]).clip(1e-10 * top)
    if (ends[1:] >= _WIDEST_STEP * ends[:-1]).all():
        return np.empty(0)
    steps = [(high, low, int(np.ceil(np.log(low / high) / np.log(_WIDEST_STEP)))) for high, low in pairwise(ends)]
    return np.concatenate([np.geomspace(high, low, count + 1)[1:-1] for high, low, count in steps])


class PathLoop:
    def __init__(self, problem: Problem, tol: float, max_iter: int, rule: str | None) -> None:
        """Fit the model with no penalised term, and find the largest lambda from its gradient."""
        self.problem, self.tol, self.max_iter, self.rule = problem, tol, max_iter, rule
        self.trace, self.width = Trace(), problem.matrix.shape[1] / len(problem.groups.sizes)
        weights = problem.groups.weights
        self.unpenalized, self.included = weights == 0, weights < np.inf
        self.null = self._fit_unpenalized(np.empty(0, np.intp))
        self.trace.null_value = self.null.value if problem.knows_deviance else np.nan
        if self.unpenalized.any():
            self.null = self._fit_unpenalized(np.flatnonzero(self.unpenalized))
        norms, (self.null,) = problem.scores([self.null])
        norms[norms <= 10 * problem.noise * problem.term_spreads] = 0
        scores = norms * problem.inverse_weights / (problem.l1_ratio or _RIDGE_L1_RATIO)
        self.top = float(scores.max())
        self.null = self.null._replace(lam=np.inf if self.top and not problem.l1_ratio else self.top)
        self.scores = screening.Scores(np.array([self.top]), scores)
        self.history, self.trace.null_above = [self.null], self.null.lam
        self.watching, self.ever_active = self.unpenalized, self.unpenalized.copy()
        self.entry_rate = self.work_rate = 0.0  # for each lambda of the last batch
        self.violators = np.empty(0, np.intp)
        self.failed: list[Point] = []  # solutions that missed a term; good guesses for the second try

    def _fit_unpenalized(self, terms: Indices) -> Point:
        self.problem.watch(terms)
        x, value = np.zeros((1, self.problem.ws.n_coefs)), np.zeros(1)
        tol = np.array([min(self.tol, 1e-7)])
        self.problem.restricted.solve(np.zeros(1), tol, x, value, 0, 0, max(self.max_iter, 100), -np.inf)
        return Point(np.inf, x[0], value[0])

    def grid(self, count: int, min_ratio: float) -> Floats:
        # With nothing left to explain every lambda gives the same fit, so any grid will do.
        return (self.top or 1.0) * min_ratio ** (np.arange(count) / max(count - 1, 1))

    def run(self, lambdas: Floats, may_stop: bool, guess: Guess | None, progress: Progress) -> None:
        """Fit decreasing lambdas into `trace`."""
        wanted = len(lambdas)
        hidden = bridge(lambdas, self.top) if guess is None and self.top > 0 else np.empty(0)
        order = np.argsort(-np.append(lambdas, hidden), kind="stable")
        lambdas, reported = np.append(lambdas, hidden)[order], order < wanted
        tols = np.where(reported, self.tol, max(self.tol, _BRIDGE_TOL))
        low_enough = (1 - SATURATED) * self.trace.null_value if may_stop and self.top > 0 else -np.inf
        done, trivial = 0, np.count_nonzero(lambdas >= self.null.lam)
        while done < len(lambdas) and not self.trace.saturated:
            batch = slice(done, trivial if done < trivial else done + self._batch_size())
            points, kkt, sweeps = self._advance(lambdas[batch], tols[batch], low_enough, guess)
            shown = np.flatnonzero(reported[done : done + len(points)])
            self.trace.points += [points[row] for row in shown.tolist()]
            self.trace.kkt += kkt[shown].tolist()
            self.trace.sweeps += sweeps[shown].tolist()
            self.trace.watched += [int(self.watching.sum())] * len(shown)
            done += len(points)
            self.trace.saturated = len(shown) > 0 and self.trace.points[-1].value < low_enough and done < len(lambdas)
            fitted = len(self.trace.points)
            progress.update(1 if self.trace.saturated else fitted / wanted, f"{fitted} of {wanted} lambdas")

    def _is_small(self) -> bool:
        n, p = self.problem.matrix.shape
        return is_small(n * p * self.problem.groups.K)

    def _batch_size(self) -> int:
        if "batching" in switches.off:
            return 1
        matrix = self.problem.matrix
        size = matrix.batch
        if self._is_small():
            size = 1000
        elif self.watching is self.included:  # no check can fail
            size = max(size, LONGEST_BATCH)
        elif matrix.indexable:
            overhead = matrix.pass_cost + self.problem.restricted.overhead
            size = max(batch_size(overhead, self.work_rate, interpolates(self.problem)), size if size > PANEL else 1)
        K = self.problem.groups.K
        return max(min(size, _PASS_ENTRIES // (max(matrix.shape) * K)), min(size, PANEL // K), 1)

    def _advance(
        self, lambdas: Floats, tols: Floats, low_enough: float, guess: Guess | None
    ) -> tuple[list[Point], Floats, Indices]:
        """Solve a batch, and return the solutions before the first that missed a term."""
        if lambdas[0] >= self.null.lam:
            points, kkt, sweeps, _ = self._solve(lambdas, tols, -np.inf, [])
            return [point._replace(multipliers=self.null.multipliers) for point in points], kkt, sweeps
        guesses = self.failed
        self._screen(lambdas)
        if guess is not None and not guesses:
            guesses = self._place(lambdas, guess)
        self.problem.watch(np.flatnonzero(self.watching))
        work = self.problem.restricted.work
        points, kkt, sweeps, residuals = self._solve(lambdas, tols, low_enough, guesses)
        self.work_rate = (self.problem.restricted.work - work) / len(points) + 1
        accepted, outside = len(points), self.included & ~self.watching
        if outside.any() or self.problem.constraints is not None:
            points, misses, self.violators, self.scores = check(self.problem, points, residuals, outside)
            failing = misses > tols[:accepted]
            accepted, kkt = int(np.argmax(failing)) if failing.any() else accepted, np.maximum(kkt, misses)
        self.failed = points[accepted:]
        self.history = (self.history + points[:accepted])[-3:]
        active = self._support(points[-1:]) if outside.any() else self.watching
        self.entry_rate = float(np.count_nonzero(active & ~self.ever_active)) / len(points)
        self.ever_active |= active
        return points[:accepted], kkt[:accepted], sweeps[:accepted]

    def _solve(
        self, lambdas: Floats, tols: Floats, low_enough: float, guesses: list[Point]
    ) -> tuple[list[Point], Floats, Indices, Floats | None]:
        known, given = len(self.history), self.history + guesses[: len(lambdas)]
        lambdas = np.append([point.lam for point in self.history], lambdas)
        solutions, values = np.zeros((len(lambdas), self.problem.ws.n_coefs)), np.zeros(len(lambdas))
        for row, point in enumerate(given):
            solutions[row, : len(point.x)], values[row] = point.x, point.value
        kkt, sweeps, residuals = self.problem.restricted.solve(
            lambdas, np.append(np.ones(known), tols), solutions, values, known, len(given), self.max_iter, low_enough
        )
        solved = slice(known, known + len(kkt))
        points = list(map(Point, lambdas[solved].tolist(), solutions[solved], values[solved].tolist()))
        return points, kkt, sweeps, residuals

    def _support(self, points: list[Point]) -> Mask:
        """The terms that are unpenalised, or not zero at one of these points."""
        support = self.unpenalized.copy()
        for point in points:
            support[self.problem.terms[np.flatnonzero(point.x[self.problem.groups.K :])]] = True
        return support

    def _screen(self, lambdas: Floats) -> None:
        """Choose the terms to watch for a batch."""
        lam = lambdas[-1]
        if self.rule is None or lam == 0 or self.problem.l1_ratio == 0 or self._is_small():
            self.watching = self.included
        if self.watching is self.included:
            return
        active = self._support(self.history + self.failed[-1:])
        room = self._room(active)
        # After a failure the set only grows, so the tries at one lambda must end.
        chosen = self.watching.copy() if self.failed else active.copy()
        if self.failed:
            chosen[screening.near_misses(self.scores, self.violators, self.watching, self._room(self.watching))] = True
        if self.rule == "pivot":
            watched = int(np.count_nonzero(self.watching))
            affordable = self._spare_terms(len(lambdas))
            slack = int(max(_PIVOT_SLACK * self.entry_rate * len(lambdas), affordable)) + 2
            chosen[screening.pivot_rule(self.scores, lam, active, room, watched, slack)] = True
        elif self.rule == "strong":
            chosen[screening.strong_rule(self.scores, lam, active, room)] = True
        else:
            chosen[screening.edpp_rule(self.problem, self.null, self.history[-1], lam, active, room)] = True
        chosen &= self.included
        self.watching = self.included if chosen.sum() > 0.85 * self.included.sum() else chosen

    def _room(self, held: Mask) -> int:
        return most_added(int(np.count_nonzero(held)), self.width)

    def _spare_terms(self, count: int) -> float:
        groups, constraints, cost = self.problem.groups, self.problem.constraints, self.problem.matrix.pass_cost
        rows = 0.0 if constraints is None else constraints.starts[-1] / len(groups.weights)
        return spare_terms(cost, count, self.work_rate, len(groups.weights), self.width, rows)

    def _place(self, lambdas: Floats, guess: Guess) -> list[Point]:
        """Watch the terms of a warm start, and lay its solutions out over the working set."""
        problem, K = self.problem, self.problem.groups.K
        coefficients, values, intercepts = guess(lambdas)
        terms = problem.groups.terms_of(coefficients)
        if self.watching is not self.included:
            self.watching[terms] = self.included[terms]
        problem.watch(np.flatnonzero(self.watching))
        _, here, there = np.intersect1d(problem.coefficients, coefficients, return_indices=True)
        solutions = np.zeros((len(lambdas), problem.ws.n_coefs))
        solutions[:, :K], solutions[:, K + here] = intercepts, values[:, there]
        return [Point(lam, x, np.nan) for lam, x in zip(lambdas, solutions, strict=True)]
