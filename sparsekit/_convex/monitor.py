"""Keeps the best certified fit, and tells a method when to stop."""

import math
import time
from typing import NamedTuple

import numpy as np

from .._core.display.progress import Progress
from .._core.types import Floats
from . import certificate
from .certificate import Iterate
from .pairs import Pairs
from .problem import Problem, inner

_PATIENCE = 60  # iterations in which the gap must fall by 1%
_ROUNDING_RESIDUAL = 1e-9  # a KKT residual that stands in for a gap which rounding hides
_SCAN_RATE = 1e10  # multiply-adds in a second, roughly


class Record(NamedTuple):
    seconds: float
    gap: float
    dual: float


class Monitor:
    """``best`` is always feasible and ``gap`` is always its certificate, from the flattest plane onwards."""

    def __init__(self, problem: Problem, tol: float, deadline: float, max_iter: int, progress: Progress) -> None:
        self.problem, self.tol, self.deadline = problem, tol, deadline
        self._max_iter, self._progress = max_iter, progress
        self.n_iter, self.gap = 0, math.inf
        self.history: list[Record] = []
        self._start, self._primal, self._dual = time.monotonic(), math.inf, -math.inf
        anchor = problem.allowed.anchor
        flat = np.einsum("ij,j->i", problem.points, anchor)
        flat += inner(problem.weights, problem.y - flat) / problem.weights.sum()
        self.best = Iterate(flat, np.full((problem.n, problem.d), anchor), Pairs.none(problem.points))
        self._record(self.best)

    @property
    def objective(self) -> float:
        """That of ``best``, as the gap counts it."""
        return max(self._primal, certificate.SMALLEST_OBJECTIVE * self.problem.n)

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def stop_reason(self) -> str | None:
        if self.gap <= self.tol:
            return "it converged"
        if self.n_iter >= self._max_iter:
            return "max_iter was reached"
        if self.out_of_time:
            return "time_limit was reached"
        if not self.is_gaining(0.01, _PATIENCE):
            return "the gap stopped falling"
        return None

    @property
    def finished(self) -> bool:
        return self.stop_reason is not None

    @property
    def iterations_left(self) -> float:
        """If the gap goes on falling as it did in the last two."""
        rate = math.log(self.history[-3].gap / self.gap) / 2
        return math.log(self.gap / self.tol) / rate if rate > 0 else math.inf

    def is_gaining(self, share: float, iterations: int) -> bool:
        return len(self.history) <= iterations or self.gap < (1 - share) * self.history[-iterations - 1].gap

    def submit(self, iterate: Iterate, *, feasible: bool = False) -> None:
        """End an iteration: repair the iterate, at the cost of a pass over all pairs, and keep what is better."""
        values, slopes, pairs = iterate
        self.n_iter += 1
        if not feasible:
            values, slopes = self._repair(values, slopes)
        self._record(Iterate(values, slopes, pairs.select(pairs.multipliers > 0)))
        fraction = math.log(min(max(self.gap, self.tol), 1.0)) / math.log(min(self.tol, 0.5))
        self._progress.update(1.0 if self.finished else fraction, f"gap {self.gap:.1e}")

    def _repair(self, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        problem = self.problem
        seconds_left = max(self.deadline - time.monotonic(), 0.0) + 0.5
        stride = math.ceil(problem.n**2 * (problem.d + 2) / _SCAN_RATE / seconds_left)
        if stride > 1 and problem.allowed.uniform:
            return certificate.quick_repair(problem, values, slopes, stride)
        return certificate.repair(problem, values, slopes)

    def _record(self, fit: Iterate) -> None:
        problem = self.problem
        primal = problem.objective(fit.values, fit.slopes)
        if problem.has_dual_bound:
            if primal < self._primal:
                self._primal, self.best = primal, fit._replace(pairs=self.best.pairs)
            if (dual := certificate.dual_bound(problem, fit.pairs)) > self._dual:
                self._dual, self.best = dual, self.best._replace(pairs=fit.pairs)
            self.gap = max(self._primal - self._dual, 0.0) / self.objective
            if self.gap > self.tol and problem.is_all_but_unbounded:
                residual = certificate.kkt_residual(problem, fit)
                if residual <= min(self.tol, _ROUNDING_RESIDUAL):
                    self._primal, self.best, self.gap = primal, fit, residual
        else:
            residual = certificate.kkt_residual(problem, fit)
            # Far from the optimum the residual says little, and the lower objective is the better fit.
            if residual < self.gap or (self.gap > 0.1 and primal < self._primal):
                self._primal, self.best, self.gap = primal, fit, residual
        self.history.append(Record(time.monotonic() - self._start, self.gap, self._dual))
