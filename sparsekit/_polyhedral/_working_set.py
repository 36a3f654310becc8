"""Bounded least squares on a working set of columns, which batches of violators join."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Indices
from ._box import EPS, REACH, Box, entry_threshold, is_optimal
from ._columns import Columns
from ._design import Design
from ._gram import GramSolver
from ._pinball import Pinball

_MIN_BATCH = 96
_SMALL_WORK = 2e6  # n p min(n, p) under which rounds cost more than they save
_SMALL_ENTRIES = 2**21  # n p under which the exact finish may as well see every column
_MAX_VISITS = 3  # a column that has joined this often stays, so that rounds cannot cycle
_PATIENCE = 2


@dataclass
class Report:
    rnorm: float
    violation: float  # the largest, for unit columns
    steps_left: int
    outgrown: bool = False


class WorkingSet:
    """Solves for one right-hand side after another, keeping the columns it has fetched.

    Each round takes one product with the whole design, lets the worst violators in, and solves exactly on the set.
    A round starts from the true residual, so it also refines what the last one left. Rounds use the Gram matrix
    until its rounding stalls them, and a QR factorisation after that.
    """

    def __init__(self, design: Design, tol: float) -> None:
        self.design, self.tol = design, tol
        self.columns = Columns(design)
        self._gram_solver, self._qr_solver = GramSolver(), Pinball()

    def solve(self, b: Floats, box: Box, steps: int, max_size: float = np.inf) -> Report:
        """Improve ``box.x`` in place, for a b of norm near 1. Gives up once ``max_size`` variables are free."""
        n, p = self.design.shape
        self._b, self._box, self._steps = b, box, steps
        self._visits = np.zeros(p, dtype=np.intp)
        self._rebase()
        precise, stalls, best_rnorm, best_violation = n * p * min(n, p) <= _SMALL_WORK, 0, np.inf, np.inf
        solved = False
        while True:
            self._measure()
            loose = box.inside() & (box.x != 0)
            report = Report(self._rnorm, float(self._violations.max()), self._steps)
            threshold = float(entry_threshold(self.tol, self._rnorm, box.x))
            scores = np.where(loose, np.inf, self._violations)
            scores[self.columns.indices] = 0
            pending = np.flatnonzero(scores > 2 * threshold)

            improved = self._rnorm < best_rnorm - 8 * EPS or report.violation < best_violation / 2
            stalls = 0 if improved or pending.size else stalls + 1
            best_rnorm, best_violation = min(best_rnorm, self._rnorm), min(best_violation, report.violation)
            optimal = is_optimal(report.violation, self.tol, self._rnorm, box.x) and (solved or not loose.any())
            if (optimal and not np.isinf(scores).any()) or self._steps <= 0 or (precise and stalls >= _PATIENCE):
                if not self._drifted:
                    return report
                self._rebase()
                continue
            if np.count_nonzero(loose[self.columns.indices]) > max_size:
                return Report(report.rnorm, report.violation, report.steps_left, outgrown=True)
            if stalls >= _PATIENCE and not precise:
                precise, stalls = True, 0
            if precise and n * p <= _SMALL_ENTRIES:
                self._admit(np.setdiff1d(np.arange(p), self.columns.indices, assume_unique=True))
            elif pending.size:
                self._exchange(self._batch(scores, pending, np.count_nonzero(loose[self.columns.indices])))
            if len(self.columns):
                self._solve_on_set(precise, threshold, descend=bool(pending.size))
            self._steps -= 1
            solved = True

    def _rebase(self) -> None:
        """Take from b the columns outside the set, which rest on bounds that need not be zero."""
        outside = self._box.x.copy()
        outside[self.columns.indices] = 0
        self._target, self._drifted = self._b - self.design.combine(outside[:, None])[:, 0], False

    def _measure(self) -> None:
        members = self.columns.indices
        self._residual = self._target - self.columns.combine(self._box.x[members])
        self._rnorm = float(np.linalg.norm(self._residual))
        if len(members) == self.design.shape[1]:
            pull = np.empty(len(members))
        else:
            pull = self.design.correlate(self._residual[:, None])[:, 0]
        if len(members):
            pull[members] = self.columns.correlate(self._residual)
        self._violations = self._box.violations(pull, self.design.norms)

    def _batch(self, scores: Floats, pending: Indices, n_free: int) -> Indices:
        """The violators that join next."""
        n = self.design.shape[0]
        size = max(_MIN_BATCH // 3, min(_MIN_BATCH, _SMALL_ENTRIES // n), min(n_free, n))
        if len(pending) <= size:
            return pending
        # Neighbouring columns of a grid are nearly equal, and the worst of each run stands for the rest.
        padded = np.pad(scores, 1)
        peak = (scores[pending] >= padded[pending]) & (scores[pending] >= padded[pending + 2])
        rank = scores[pending] * np.where(peak, 1, 1e-3 if self.design.estimated else 0.3)
        return np.sort(pending[np.argpartition(-rank, size)[:size]])

    def _exchange(self, batch: Indices) -> None:
        members, x = self.columns.indices, self._box.x
        idle = ~self._box.inside()[members] & (self._violations[members] == 0) & (self._visits[members] < _MAX_VISITS)
        if np.count_nonzero(idle) > len(members) / 4 and len(members) > _MIN_BATCH:
            self._shift_target(np.where(idle, -x[members], 0))
            self.columns.keep(~idle)
        self._admit(batch)

    def _admit(self, batch: Indices) -> None:
        if batch.size:
            self.columns.add(batch)
            self._visits[batch] += 1
            self._shift_target(np.concatenate([np.zeros(len(self.columns) - len(batch)), self._box.x[batch]]))

    def _shift_target(self, x: Floats) -> None:
        if x.any():
            self._target, self._drifted = self._target + self.columns.combine(x), True

    def _solve_on_set(self, precise: bool, threshold: float, descend: bool) -> None:
        members, box = self.columns.indices, self._box
        lower, upper, x = box.lower[members], box.upper[members], box.x[members]
        solver = self._qr_solver if precise else self._gram_solver
        solver.steps_left = allowed = min(self._steps, 100 + 30 * len(members))
        if precise:
            # The smaller the residual, the more nearly dependent a column can enter without blowing x up.
            cosine = self.tol / 4 * min(max(self._rnorm, 1e-4), 1)
            self._qr_solver.bounded(*self.columns.compress(self._target), lower, upper, x, cosine, REACH)
        else:
            pull = self.columns.correlate(self._residual)
            rows = (lower[None], upper[None], x[None], pull[None], np.array([threshold]))
            self._gram_solver.solve(self.columns.gram, self.design.shape[0], *rows, REACH, descend)
        box.x[members] = x
        self._steps -= allowed - solver.steps_left
