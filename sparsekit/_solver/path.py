"""The path loop: screen, solve a batch of lambdas on the working set, and check them in one pass over X."""

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, pairwise, repeat, takewhile
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.types import Floats, Indices
from .batches import PANEL, batch_size, check_cost, is_small, widest_step
from .check import check
from .null import fit_null
from .problem import NO_MULTIPLIERS, Point, Problem
from .retry import Attempt, first_try_sweeps, retried
from .screening import Screen

_BRIDGE_TOL = 0.03  # wide gaps between lambdas are bridged by rough solutions that are not reported
# Where the penalty is not convex, the way there decides which solution is found, so it is followed more closely.
_CLOSE_STEP, _CLOSE_TOL = 0.9, 1e-3

# For some lambdas: the coefficients that are not zero in a guess at their solutions, those values, and the intercepts.
WarmStart = Callable[[Floats], tuple[Indices, Floats, Floats]]


Record = TypeVar("Record")


class Solution(NamedTuple):
    point: Point
    kkt: float
    sweeps: int
    n_screened: int


def _records(kind: type[Record], *fields: Iterable[Any]) -> list[Record]:
    """Named tuples from their columns, without a call to Python for each, which would slow a small fit."""
    return list(map(tuple.__new__, repeat(kind), zip(*fields, strict=False)))  # type: ignore[arg-type]


def bridge(lambdas: Floats, start: float, top: float, step: float) -> Floats:
    """Lambdas to put in the wide gaps below ``start``, down to where the penalty is rounding beside ``top``."""
    ends = np.maximum(np.concatenate([[start], lambdas[(lambdas < start) & (lambdas > 0)]]), 1e-10 * top)
    if (ends[1:] >= step * ends[:-1]).all():
        return np.empty(0)
    steps = [(high, low, int(np.ceil(np.log(low / high) / np.log(step)))) for high, low in pairwise(ends)]
    return np.array([high * (low / high) ** (k / count) for high, low, count in steps for k in range(1, count)])


class PathLoop:
    """Walks down from the null model.

    Attributes
    ----------
    null
        The fit with no penalised term, and the largest lambda.
    screen
        Which terms are in the working set.
    recent
        The last few solutions, from which the next are extrapolated.
    rejected
        Solutions of the last batch that missed a term. They are warm starts for the second try.
    work_rate
        The work for each lambda of the last batch.
    is_full
        Whether a walk has ended because too many groups were active.
    """

    def __init__(self, problem: Problem, tol: float, max_iter: int, rule: str | None) -> None:
        self.problem, self.tol, self.max_iter = problem, tol, max_iter
        self.null = fit_null(problem, tol, max_iter)
        self.screen = Screen(problem, rule, self.null)
        self.recent, self.rejected, self.work_rate = [self.null.point], list[Point](), 0.0
        self.is_full = False

    def walk(
        self, lambdas: Floats, low_enough: float, warm_start: WarmStart | None, most_active: int | None = None
    ) -> Iterator[list[Solution]]:
        """Yield the solutions at decreasing lambdas, a batch at a time. A later walk goes on from this one's end.

        It ends early with the first solution whose loss is below ``low_enough``, or before the first with more than
        ``most_active`` penalised groups.
        """
        wanted, top = len(lambdas), self.null.top
        convex = self.problem.penalty.is_convex
        step, rough = (widest_step(self.problem), _BRIDGE_TOL) if convex else (_CLOSE_STEP, _CLOSE_TOL)
        bridges = warm_start is None and top > 0
        hidden = bridge(lambdas, min(top, self.recent[-1].lam), top, step) if bridges else np.empty(0)
        reported, tols = [True] * wanted, np.full(wanted, self.tol)
        if len(hidden):
            order = np.argsort(-np.append(lambdas, hidden), kind="stable")
            lambdas, reported = np.append(lambdas, hidden)[order], (order < wanted).tolist()
            tols = np.where(reported, self.tol, max(self.tol, rough))
        done, trivial = 0, int(np.count_nonzero(lambdas >= self.null.point.lam))
        if trivial == 1 and self.tol > 1e-9 and is_small(self.problem) and self.problem.constraints is None:
            trivial = 0  # the null model is certified as the first of a batch, which saves a call
        while done < len(lambdas):
            if done < trivial:
                found = self._repeat_null(lambdas[:trivial], tols[:trivial])
            else:
                size = batch_size(self.problem, not self.screen.keeps_all, self.work_rate, len(lambdas) - done)
                batch = slice(done, done + (size if most_active is None else min(size, self._steps_left(most_active))))
                found = self._advance(lambdas[batch], tols[batch], low_enough, warm_start)
            shown = list(compress(found, reported[done:]))
            done += len(found)
            if most_active is not None:
                allowed = list(takewhile(lambda solution: self._count_active(solution.point) <= most_active, shown))
                shown, self.is_full = allowed, len(allowed) < len(shown)
            yield shown
            if self.is_full or (shown and shown[-1].point.value < low_enough):
                return

    def _count_active(self, point: Point) -> int:
        problem = self.problem
        terms = problem.terms[point.x[problem.groups.K :].nonzero()[0]]
        return len(set((terms[~problem.penalty.in_null[terms]] // problem.groups.split).tolist()))

    def _steps_left(self, most_active: int) -> int:
        """About how many lambdas it takes to pass that many groups. Any further ones would be solved in vain."""
        first, last = self._count_active(self.recent[0]), self._count_active(self.recent[-1])
        steps = (most_active + 1 - last) * (len(self.recent) - 1) / (last - first) if last > first else np.inf
        return int(np.clip(steps + 1, 3, max(PANEL, self.problem.matrix.batch)))

    def _repeat_null(self, lambdas: Floats, tols: Floats) -> list[Solution]:
        points, kkt, sweeps, _ = self._solve(lambdas, tols, -np.inf, [])
        points = [point._replace(multipliers=self.null.point.multipliers) for point in points]
        return self._solutions(points, kkt, sweeps)

    def _advance(self, lambdas: Floats, tols: Floats, low_enough: float, warm: WarmStart | None) -> list[Solution]:
        """Solve a batch, and return the solutions before the first that missed a term."""
        problem, screen = self.problem, self.screen
        screen.choose(lambdas, self.recent, self.rejected, self.work_rate)
        starts = self.rejected if self.rejected or warm is None else self._place(lambdas, warm)
        if self.rejected and not problem.penalty.is_convex:  # the later ones may have gone another way
            starts = starts[:1]
        problem.restrict_to(np.flatnonzero(screen.chosen))
        work = problem.newton.work
        points, kkt, sweeps, residuals = self._solve(lambdas, tols, low_enough, starts)
        self.work_rate = (problem.newton.work - work) / len(points) + 1
        accepted, outside = len(points), screen.included & ~screen.chosen
        if outside.any() or problem.constraints is not None:
            # Bridges are only there to lead to the next lambda, so the last few are enough to guide screening.
            first = (
                int(np.argmax(np.append(tols[: accepted - 2] == self.tol, True)))
                if accepted > 2 and problem.penalty.is_convex
                else 0
            )
            checked, misses, scores = check(
                problem, points[first:], None if residuals is None else residuals[first:], outside
            )
            points, misses = points[:first] + checked, np.append(np.zeros(first), misses)
            screen.observe(scores, points)
            failing = misses > tols[:accepted]
            accepted, kkt = int(np.argmax(failing)) if failing.any() else accepted, np.maximum(kkt, misses)
        self.recent, self.rejected = (self.recent + points[:accepted])[-3:], points[accepted:]
        return self._solutions(points[:accepted], kkt, sweeps)

    def _solve(
        self, lambdas: Floats, tols: Floats, low_enough: float, starts: list[Point]
    ) -> tuple[list[Point], Floats, Indices, Floats | None]:
        known, given = len(self.recent), self.recent + starts[: len(lambdas)]
        lambdas = np.concatenate([[point.lam for point in self.recent], lambdas])
        solutions, values = np.zeros((len(lambdas), self.problem.ws.n_coefs)), np.zeros(len(lambdas))
        for row, point in enumerate(given):
            solutions[row, : len(point.x)], values[row] = point.x, point.value
        kkt, sweeps, residuals = self.problem.newton.solve(
            lambdas,
            np.concatenate([[1.0] * known, tols]),
            solutions,
            values,
            known,
            len(given),
            first_try_sweeps(self.max_iter),
            low_enough,
            not self.screen.keeps_all or self.problem.constraints is not None,
            np.inf if self.screen.keeps_all else check_cost(self.problem),
        )
        solved = slice(known, known + len(kkt))
        for fit in (~(kkt <= tols[: len(kkt)])).nonzero()[0].tolist():
            row = known + fit
            residual = None if residuals is None else residuals[fit]
            first = Attempt(solutions[row], values[row], kkt[fit], sweeps[fit], residual)
            best = retried(self.problem, first, lambdas[row], tols[fit], self.max_iter)
            solutions[row], values[row], kkt[fit], sweeps[fit] = best.x, best.loss, best.kkt, best.sweeps
            if residuals is not None:
                residuals[fit] = best.residual
        points = _records(
            Point, lambdas[solved].tolist(), solutions[solved], values[solved].tolist(), repeat(NO_MULTIPLIERS)
        )
        return points, kkt, sweeps, residuals

    def _solutions(self, points: list[Point], kkt: Floats, sweeps: Indices) -> list[Solution]:
        n_screened = repeat(int(np.count_nonzero(self.screen.chosen)))
        return _records(Solution, points, kkt.tolist(), sweeps.tolist(), n_screened)

    def _place(self, lambdas: Floats, warm_start: WarmStart) -> list[Point]:
        """Screen in the terms of a warm start, and lay its solutions out over the working set."""
        problem, K = self.problem, self.problem.groups.K
        coefficients, values, intercepts = warm_start(lambdas)
        self.screen.add(problem.groups.terms_of(coefficients))
        scaling = problem.scaling
        problem.restrict_to(np.flatnonzero(self.screen.chosen))
        if problem.scaling is not scaling:  # some columns are no longer centred
            intercepts = warm_start(lambdas)[2]
        _, here, there = np.intersect1d(problem.coefficients, coefficients, return_indices=True)
        solutions = np.zeros((len(lambdas), problem.ws.n_coefs))
        solutions[:, :K], solutions[:, K + here] = intercepts, values[:, there]
        return [Point(lam, x, np.nan) for lam, x in zip(lambdas, solutions, strict=True)]
