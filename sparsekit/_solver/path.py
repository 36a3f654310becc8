"""The path loop: screen, solve a batch of lambdas on the working set, and check them in one pass over X."""

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, pairwise, repeat, takewhile
from typing import NamedTuple, TypeVar

import numpy as np

from .._core.types import Floats, Indices, Mask
from .check import check
from .compiled import LambdaBatch
from .costs.batches import EXTRAPOLATED, TIGHTEST_SHARED_TOL, batch_size, bridge_settings, is_small, size_to_limit
from .costs.passes import check_cost
from .null import fit_null
from .problem import Point, Problem
from .problem.point import NO_MULTIPLIERS
from .retry import Attempt, first_try_sweeps, retried
from .screening import Screen

_LOWEST_BRIDGE = 1e-10  # of the largest lambda; below it the penalty is little more than rounding

# For some lambdas: the coefficients that are not zero in a guess at their solutions, those values, and the intercepts.
WarmStart = Callable[[Floats], tuple[Indices, Floats, Floats]]

Record = TypeVar("Record")


class Solution(NamedTuple):
    """A point of the path with its certificate, the sweeps that it took, and the terms that were screened for it."""

    point: Point
    kkt: float
    sweeps: int
    n_screened: int


class _SolvedBatch(NamedTuple):
    """Solutions that are certified on the screened terms only. ``residuals`` is None if they were not kept."""

    points: list[Point]
    kkt: Floats
    sweeps: Indices
    residuals: Floats | None


def _records(kind: type[Record], *fields: Iterable[object]) -> list[Record]:
    """Make named tuples from their columns, without a call to Python for each, which would slow a small fit."""
    return list(map(tuple.__new__, repeat(kind), zip(*fields, strict=False)))  # type: ignore[arg-type]


def bridges(lambdas: Floats, start: float, top: float, step: float) -> Floats:
    """Return lambdas to put in the gaps below ``start``, so that none is less than ``step`` times the one before."""
    ends = np.concatenate([[start], lambdas[(lambdas < start) & (lambdas > 0)]])
    ends = np.maximum(ends, _LOWEST_BRIDGE * top)
    if (ends[1:] >= step * ends[:-1]).all():
        return np.empty(0)
    found = []
    for high, low in pairwise(ends):
        count = int(np.ceil(np.log(low / high) / np.log(step)))
        found += [high * (low / high) ** (k / count) for k in range(1, count)]
    return np.array(found)


class PathLoop:
    """Walks down from the null model.

    Attributes
    ----------
    null
        The fit with no penalised term, and the largest lambda.
    screen
        Which terms the solver considers.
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
        self.problem = problem
        self.tol = tol
        self.max_iter = max_iter
        self.null = fit_null(problem, tol, max_iter)
        self.screen = Screen(problem, rule, self.null)
        self.recent = [self.null.point]
        self.rejected: list[Point] = []
        self.work_rate = 0.0
        self.is_full = False

    def walk(
        self, lambdas: Floats, low_enough: float, warm_start: WarmStart | None, most_active: int | None = None
    ) -> Iterator[list[Solution]]:
        """Yield the solutions at decreasing lambdas, a batch at a time. A later walk goes on from this one's end.

        It ends early with the first solution whose loss is below ``low_enough``, or before the first with more than
        ``most_active`` penalised groups.
        """
        lambdas, tols, is_reported = self._plan(lambdas, may_bridge=warm_start is None)
        n_null = self._count_null(lambdas)
        done = 0
        while done < len(lambdas):
            if done < n_null:
                found = self._repeat_null(lambdas[:n_null], tols[:n_null])
            else:
                size = batch_size(self.problem, not self.screen.keeps_all, self.work_rate, len(lambdas) - done)
                if most_active is not None:
                    size = min(size, size_to_limit(self.problem, self._steps_left(most_active)))
                batch = slice(done, done + size)
                found = self._advance(lambdas[batch], tols[batch], low_enough, warm_start)
            reported = list(compress(found, is_reported[done:]))
            done += len(found)
            if most_active is not None:
                allowed = list(takewhile(lambda solution: self._count_active(solution.point) <= most_active, reported))
                self.is_full = len(allowed) < len(reported)
                reported = allowed
            yield reported
            if self.is_full or (reported and reported[-1].point.loss < low_enough):
                return

    def _plan(self, wanted: Floats, may_bridge: bool) -> tuple[Floats, Floats, list[bool]]:
        """Return the lambdas to solve, the tolerance of each, and whether each is wanted or only bridges a wide gap."""
        top = self.null.top
        if may_bridge and top > 0:
            step, rough_tol = bridge_settings(self.problem)
            added = bridges(wanted, min(top, self.recent[-1].lam), top, step)
            if len(added):
                lambdas = np.append(wanted, added)
                order = np.argsort(-lambdas, kind="stable")
                is_wanted = order < len(wanted)
                return lambdas[order], np.where(is_wanted, self.tol, max(self.tol, rough_tol)), is_wanted.tolist()
        return wanted, np.full(len(wanted), self.tol), [True] * len(wanted)

    def _count_null(self, lambdas: Floats) -> int:
        """Return how many of the first lambdas are to be given the null fit, with no screening and no check."""
        count = int(np.count_nonzero(lambdas >= self.null.point.lam))
        problem = self.problem
        if count == 1 and self.tol > TIGHTEST_SHARED_TOL and is_small(problem) and problem.constraints is None:
            return 0  # the null fit is certified as the first of a batch, which saves a call
        return count

    def _count_active(self, point: Point) -> int:
        """Return how many penalised groups are not zero at a point."""
        terms = self.problem.active_terms(point)
        penalised = terms[~self.problem.penalty_terms.in_null[terms]]
        return len(set(self.problem.groups.group_of(penalised).tolist()))

    def _steps_left(self, most_active: int) -> float:
        """Return about how many more lambdas it takes to pass that many active groups."""
        first = self._count_active(self.recent[0])
        last = self._count_active(self.recent[-1])
        if last <= first:
            return np.inf
        return (most_active + 1 - last) * (len(self.recent) - 1) / (last - first)

    def _repeat_null(self, lambdas: Floats, tols: Floats) -> list[Solution]:
        """Return the solutions at lambdas that are too large for any penalised term."""
        solved = self._solve(lambdas, tols, -np.inf, [])
        points = [point._replace(multipliers=self.null.point.multipliers) for point in solved.points]
        return self._solutions(points, solved.kkt, solved.sweeps)

    def _advance(self, lambdas: Floats, tols: Floats, low_enough: float, warm: WarmStart | None) -> list[Solution]:
        """Screen, solve and check a batch, and return the solutions before the first that missed a term."""
        problem = self.problem
        self.screen.choose(lambdas, self.recent, self.rejected, self.work_rate)
        if self.rejected:
            # Under a penalty that is not convex, the later ones may have gone another way.
            starts = self.rejected if problem.penalty_terms.is_convex else self.rejected[:1]
        else:
            starts = [] if warm is None else self._lay_out(lambdas, warm)
        problem.restrict_to(np.flatnonzero(self.screen.chosen))

        work_before = problem.solver.work
        points, kkt, sweeps, residuals = self._solve(lambdas, tols, low_enough, starts)
        self.work_rate = (problem.solver.work - work_before) / len(points) + 1

        n_accepted = len(points)
        outside = self.screen.included & ~self.screen.chosen
        if outside.any() or problem.constraints is not None:
            tols = tols[: len(points)]
            points, misses = self._check(points, tols, residuals, outside)
            kkt = np.maximum(kkt, misses)
            failing = np.flatnonzero(misses > tols)
            if len(failing):
                n_accepted = int(failing[0])
        self.recent = (self.recent + points[:n_accepted])[-EXTRAPOLATED:]
        self.rejected = points[n_accepted:]
        return self._solutions(points[:n_accepted], kkt, sweeps)

    def _check(
        self, points: list[Point], tols: Floats, residuals: Floats | None, outside: Mask
    ) -> tuple[list[Point], Floats]:
        """Return the points with their multipliers, and at each the largest violation among the terms outside."""
        # Bridges are only there to lead to the next lambda, so the last two are enough to guide screening.
        first = 0
        if self.problem.penalty_terms.is_convex:
            while first < len(points) - 2 and tols[first] != self.tol:
                first += 1
        verdict = check(self.problem, points[first:], None if residuals is None else residuals[first:], outside)
        points = points[:first] + verdict.points
        self.screen.observe(verdict.scores, points)
        return points, np.append(np.zeros(first), verdict.misses)

    def _solve(self, lambdas: Floats, tols: Floats, low_enough: float, starts: list[Point]) -> _SolvedBatch:
        """Solve at these lambdas on the screened terms, from any warm starts. The solver may stop before the last."""
        problem = self.problem
        n_known = len(self.recent)
        given = self.recent + starts[: len(lambdas)]
        all_lambdas = np.concatenate([[point.lam for point in self.recent], lambdas])
        all_tols = np.concatenate([np.ones(n_known), tols])
        solutions = np.zeros((len(all_lambdas), problem.ws.n_coefs))
        losses = np.zeros(len(all_lambdas))
        for row, point in enumerate(given):
            solutions[row, : len(point.x)] = point.x
            losses[row] = point.loss
        most_sweeps = first_try_sweeps(self.max_iter)
        batch = LambdaBatch(
            all_lambdas, all_tols, solutions, losses, n_known=n_known, n_warm=len(given), most_sweeps=most_sweeps
        )
        screens = not self.screen.keeps_all
        kkt, sweeps, residuals = problem.solver.solve(
            batch,
            wants_residuals=screens or problem.constraints is not None,
            low_enough=low_enough,
            check_cost=check_cost(problem.matrix) if screens else np.inf,
        )

        count = len(kkt)
        solutions = solutions[n_known : n_known + count]
        losses = losses[n_known : n_known + count]
        for row in (~(kkt <= tols[:count])).nonzero()[0].tolist():
            residual = None if residuals is None else residuals[row]
            first = Attempt(solutions[row], losses[row], kkt[row], sweeps[row], residual)
            best = retried(problem, first, lambdas[row], tols[row], self.max_iter)
            solutions[row] = best.x
            losses[row] = best.loss
            kkt[row] = best.kkt
            sweeps[row] = best.sweeps
            if residuals is not None:
                residuals[row] = best.residual
        points = _records(Point, lambdas.tolist(), solutions, losses.tolist(), repeat(NO_MULTIPLIERS))
        return _SolvedBatch(points, kkt, sweeps, residuals)

    def _solutions(self, points: list[Point], kkt: Floats, sweeps: Indices) -> list[Solution]:
        """Return a record for each point. The arrays may be longer than the list."""
        n_screened = int(np.count_nonzero(self.screen.chosen))
        return _records(Solution, points, kkt.tolist(), sweeps.tolist(), repeat(n_screened))

    def _lay_out(self, lambdas: Floats, warm_start: WarmStart) -> list[Point]:
        """Screen in the terms of a warm start, and return its solutions as points over the working set."""
        problem = self.problem
        K = problem.groups.K
        coefficients, values, intercepts = warm_start(lambdas)
        self.screen.add(problem.groups.terms_of(coefficients))
        old_scaling = problem.scaling
        problem.restrict_to(np.flatnonzero(self.screen.chosen))
        if problem.scaling is not old_scaling:  # some columns are no longer centred
            _, _, intercepts = warm_start(lambdas)
        _, here, there = np.intersect1d(problem.coefficients, coefficients, return_indices=True)
        solutions = np.zeros((len(lambdas), problem.ws.n_coefs))
        solutions[:, :K] = intercepts
        solutions[:, K + here] = values[:, there]
        return [Point(lam, x, np.nan) for lam, x in zip(lambdas, solutions, strict=True)]
