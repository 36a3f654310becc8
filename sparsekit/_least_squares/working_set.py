"""Bounded least squares on a working set of columns, which batches of violators join."""

from dataclasses import dataclass

import numpy as np

from .._core.types import Floats, Indices, Mask, index_range
from .._polyhedral.pinball import Pinball
from .box import EPS, REACH, Box, entry_threshold, is_optimal
from .columns import Columns
from .compiled import GramSolver
from .design import Design

_MIN_BATCH = 96
_BATCH_ENTRIES = 2**21  # long columns join in smaller batches
_SMALL_WORK = 2e6  # n p min(n, p) under which rounds cost more than they save
_SMALL_ENTRIES = 2**23  # n p under which the exact finish may as well see every column
_MAX_VISITS = 3  # a column that has joined this often stays, so that rounds cannot cycle
_SPARE_ENTRIES = 2**12  # in columns that join before they violate
_PATIENCE = 2  # rounds without progress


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
    until its rounding stalls them, and a QR factorisation after that. Unless ``sharp``, they use only the latter, and a
    column enters only if the tolerance demands it.
    """

    def __init__(self, design: Design, tol: float, sharp: bool = True) -> None:
        self.design, self.tol, self._sharp = design, tol, sharp
        self.columns = Columns(design)
        self._gram_solver, self._qr_solver = GramSolver(), Pinball()

    def solve(self, b: Floats, box: Box, steps: int, max_free: float = np.inf) -> Report:
        """Improve ``box.x`` in place, for a b of norm near 1. Gives up once over ``max_free`` variables are free."""
        n, p = self.design.shape
        self._b, self._box, self._steps = b, box, steps
        self._visits = np.zeros(p, dtype=np.intp)
        # Whatever a warm start leaves between its bounds must pass through the factor, to be found independent.
        unseen = np.flatnonzero(box.inside() & (box.x != 0))
        self._waiting, solved = np.setdiff1d(unseen, self.columns.indices) if unseen.size else unseen, False
        self._rebase()
        precise = n * p * min(n, p) <= _SMALL_WORK or not self._sharp
        stalls, best_loss, best_violation = 0, np.inf, np.inf
        while True:
            violation, pending = self._survey()
            loss = box.loss(self._rnorm)
            improved = loss < best_loss - 8 * EPS or violation < best_violation / 2
            stalls = 0 if improved or pending.size else stalls + 1
            best_loss, best_violation = min(best_loss, loss), min(best_violation, violation)
            basic = not self._waiting.size and (solved or not unseen.size)
            exhausted = stalls > 0 or violation <= 16 * self._threshold
            optimal = basic and exhausted and is_optimal(violation, self.tol, self._rnorm, box.x)
            if optimal or self._steps <= 0 or (precise and stalls >= _PATIENCE):
                if not self._drifted:
                    return Report(self._rnorm, violation, self._steps)
                self._rebase()
                stalls = 0  # leaves a round to mend what the drift hid
                continue
            free = box[self.columns.indices].inside()
            if np.count_nonzero(free) > max_free:
                return Report(self._rnorm, violation, self._steps, outgrown=True)
            if stalls >= _PATIENCE and not precise:
                precise, stalls = True, 0
            if precise and n * p <= _SMALL_ENTRIES:
                self._admit(np.setdiff1d(index_range(p), self.columns.indices, assume_unique=True))
            elif pending.size:
                batch = self._batch(pending, int(np.count_nonzero(free)))
                self._drop(~free, min(0, self._scores[batch].min()))
                self._admit(batch)
            if len(self.columns):
                self._solve_on_set(precise, descend=bool(pending.size))
            self._steps -= 1
            solved = True

    def _rebase(self) -> None:
        """Take from b the columns outside the set, which rest on bounds that need not be zero."""
        outside = self._box.x.copy()
        outside[self.columns.indices] = 0
        self._target = self._b - self.design.combine(outside[:, None])[:, 0]
        self._drifted = False

    def _survey(self) -> tuple[float, Indices]:
        """The largest violation, and the columns outside the set that must join it."""
        members, p = self.columns.indices, self.design.shape[1]
        self._residual = self._target - self.columns.combine(self._box.x[members])
        self._rnorm = float(np.linalg.norm(self._residual))
        self._threshold = float(entry_threshold(self.tol, self._rnorm, self._box.x))
        pull = np.empty(p) if len(members) == p else self.design.correlate(self._residual[:, None])[:, 0]
        pull[members] = self.columns.correlate(self._residual)
        self._scores = self._box.violations(pull, self.design.norms)
        violation = float(self._scores.max(initial=0))
        self._scores[self._waiting] = np.inf
        outside = self._scores > 2 * self._threshold
        outside[members] = False
        return violation, np.flatnonzero(outside)

    def _batch(self, pending: Indices, n_free: int) -> Indices:
        """The violators that join next."""
        n, scores = self.design.shape[0], self._scores[pending]
        size = max(_MIN_BATCH // 3, min(_MIN_BATCH, _BATCH_ENTRIES // n), min(n_free, n))
        if len(pending) <= size:
            # Columns that nearly violate are apt to do so next, and where they are short they cost less than a round.
            scores = self._scores.copy()
            scores[self.columns.indices] = -np.inf
            size = min(size, len(pending) + _SPARE_ENTRIES // n, int(np.count_nonzero(scores > -np.inf)))
            return np.sort(np.argpartition(scores, -size)[-size:])
        # Neighbouring columns of a grid are nearly equal, and the worst of each run stands for the rest.
        peaks, discount = np.ones(len(self._scores), dtype=bool), 1e-3 if self.design.estimated else 0.3
        peaks[1:] = self._scores[1:] >= self._scores[:-1]
        peaks[:-1] &= self._scores[:-1] >= self._scores[1:]
        scores *= discount + (1 - discount) * peaks[pending]
        return np.sort(pending[np.argpartition(scores, -size)[-size:]])

    def _drop(self, at_bound: Mask, cutoff: float) -> None:
        """Let go of the columns that their bounds hold back more firmly than any that joins."""
        members = self.columns.indices
        idle = at_bound & (self._scores[members] <= cutoff) & (self._visits[members] < _MAX_VISITS)
        if np.count_nonzero(idle) > len(members) / 4 and len(members) > _MIN_BATCH // 2:
            self._shift_target(np.where(idle, -self._box.x[members], 0))
            self.columns.keep(~idle)

    def _admit(self, batch: Indices) -> None:
        if batch.size:
            self.columns.add(batch)
            self._visits[batch] += 1
            self._waiting = self._waiting[self._visits[self._waiting] == 0]
            self._shift_target(np.concatenate([np.zeros(len(self.columns) - len(batch)), self._box.x[batch]]))

    def _shift_target(self, x: Floats) -> None:
        if x.any():
            self._target, self._drifted = self._target + self.columns.combine(x), True

    def _solve_on_set(self, precise: bool, descend: bool) -> None:
        members, box = self.columns.indices, self._box
        lower, upper, x = box.lower[members], box.upper[members], box.x[members]
        solver = self._qr_solver if precise else self._gram_solver
        solver.steps_left = allowed = min(self._steps, 100 + 30 * len(members))
        if precise and box.cost is not None:
            costs = np.full(len(x), np.inf), np.where(upper > 0, box.cost[members], np.inf)
            self._qr_solver.penalised(*self.columns.compress(self._target), *costs, x)
            allowed = 100 + 30 * len(members)
        elif precise:
            # The smaller the residual, the more nearly dependent a column can enter without blowing x up.
            cosine = self.tol / 4 * (min(max(self._rnorm, 1e-4), 1) if self._sharp else 1)
            self._qr_solver.bounded(*self.columns.compress(self._target), lower, upper, x, cosine, REACH)
        else:
            pull = box.net(self.columns.correlate(self._residual), members)
            rows = (lower[None], upper[None], x[None], pull[None], np.array([self._threshold]))
            self._gram_solver.solve(self.columns.gram(), self.design.shape[0], *rows, REACH, descend)
        box.x[members] = x
        self._steps -= allowed - solver.steps_left
