"""The monitor keeps the best certified fit, and tells a method when to stop."""

import math
import time
from enum import Enum
from typing import NamedTuple

from .._core.display.progress import Progress
from .._core.types import Floats
from . import certificate, choice
from .certificate import Iterate
from .problem import ConvexProblem

# All of these are chosen by hand.
_LEAST_GAIN = 0.01  # the share by which the gap must fall
_PATIENCE = 60  # iterations in which it must do so
_SMALLEST_OBJECTIVE = 1e-10  # for each point, since a fit that all but interpolates has no relative gap
_ROUNDING_RESIDUAL = 1e-9  # a KKT residual that stands in for a gap which rounding hides
_TELLING_RESIDUAL = 0.1  # a larger KKT residual says little about which of two fits is better


class ConvexStop(Enum):
    """A solve ends for one of these reasons. The values are the words of the warning."""

    CONVERGED = "it converged"
    MAX_ITER = "max_iter was reached"
    TIME_LIMIT = "time_limit was reached"
    STALLED = "the gap stopped falling"


class GapRecord(NamedTuple):
    """This is one row of a fit's history."""

    seconds: float
    gap: float
    dual: float


class Monitor:
    """Methods submit their iterates here. ``best`` is always feasible, and ``gap`` is always its certificate.

    ``deadline`` is a reading of `time.monotonic`. The first fit is the flattest plane.
    """

    def __init__(
        self, problem: ConvexProblem, *, tol: float, deadline: float, max_iter: int, progress: Progress
    ) -> None:
        self.problem = problem
        self.tol = tol
        self.deadline = deadline
        self.n_iter = 0
        self.gap = math.inf
        self.history: list[GapRecord] = []
        self._max_iter = max_iter
        self._progress = progress
        self._began = time.monotonic()
        self._primal = math.inf
        self._dual = -math.inf
        self.best = certificate.flattest_fit(problem)
        self._record(self.best)

    @property
    def objective(self) -> float:
        """Return the objective of ``best``, as the gap's denominator counts it."""
        return max(self._primal, _SMALLEST_OBJECTIVE * self.problem.n)

    @property
    def converged(self) -> bool:
        return bool(self.gap <= self.tol)

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def stop(self) -> ConvexStop | None:
        """Return why the solve must end, or None if it goes on."""
        if self.gap <= self.tol:
            return ConvexStop.CONVERGED
        if self.n_iter >= self._max_iter:
            return ConvexStop.MAX_ITER
        if self.out_of_time:
            return ConvexStop.TIME_LIMIT
        if not self.is_gaining(_LEAST_GAIN, _PATIENCE):
            return ConvexStop.STALLED
        return None

    @property
    def finished(self) -> bool:
        return self.stop is not None

    @property
    def iterations_left(self) -> float:
        """Return how many more iterations reach ``tol`` if the gap goes on falling as it did in the last two."""
        rate = math.log(self.history[-3].gap / self.gap) / 2
        return math.log(self.gap / self.tol) / rate if rate > 0 else math.inf

    def is_gaining(self, share: float, iterations: int) -> bool:
        """Return whether the gap fell by that share in the last ``iterations``, or there have not been so many."""
        if len(self.history) <= iterations:
            return True
        return self.gap < (1 - share) * self.history[-iterations - 1].gap

    def submit(self, iterate: Iterate, *, feasible: bool = False) -> None:
        """End an iteration: repair the iterate, at the cost of a scan of all pairs, and keep what is better."""
        values, slopes, pairs = iterate
        self.n_iter += 1
        if not feasible:
            values, slopes = self._repair(values, slopes)
        self._record(Iterate(values, slopes, pairs.select(pairs.multipliers > 0)))
        self._progress.update(self._share_done(), f"gap {self.gap:.1e}")

    def _share_done(self) -> float:
        """Return how far the gap has come from 1 to ``tol``, on a logarithmic scale."""
        if self.finished:
            return 1.0
        return math.log(min(max(self.gap, self.tol), 1.0)) / math.log(min(self.tol, 0.5))

    def _repair(self, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        stride = choice.repair_stride(self.problem, self.deadline - time.monotonic())
        if stride > 1:
            return certificate.quick_repair(self.problem, values, slopes, stride)
        return certificate.repair(self.problem, values, slopes)

    def _record(self, fit: Iterate) -> None:
        """Keep what is better in a feasible fit, and add a row to the history."""
        primal = self.problem.objective(fit.values, fit.slopes)
        if self.problem.has_dual_bound:
            self._judge_by_gap(fit, primal)
        else:
            residual = certificate.kkt_residual(self.problem, fit)
            if residual < self.gap or (self.gap > _TELLING_RESIDUAL and primal < self._primal):
                self._accept_by_residual(fit, primal, residual)
        self.history.append(GapRecord(time.monotonic() - self._began, self.gap, self._dual))

    def _judge_by_gap(self, fit: Iterate, primal: float) -> None:
        """Keep the best planes and the best multipliers, which may come from different iterations."""
        if primal < self._primal:
            self._primal = primal
            self.best = fit.with_pairs(self.best.pairs)
        dual = self.problem.dual_bound(fit.pairs)
        if dual > self._dual:
            self._dual = dual
            self.best = self.best.with_pairs(fit.pairs)
        self.gap = max(self._primal - self._dual, 0.0) / self.objective
        if self.gap > self.tol and self.problem.is_all_but_unbounded:
            residual = certificate.kkt_residual(self.problem, fit)
            if residual <= min(self.tol, _ROUNDING_RESIDUAL):
                self._accept_by_residual(fit, primal, residual)

    def _accept_by_residual(self, fit: Iterate, primal: float, residual: float) -> None:
        self.best = fit
        self.gap = residual
        self._primal = primal
