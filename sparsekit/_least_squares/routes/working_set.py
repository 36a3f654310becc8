"""Bounded least squares on a working set of columns, which batches of violators join.

Each round takes one product with the whole design, lets the worst violators in, and solves exactly on the set. A round
starts from the true residual, so it also refines what the last one left. Rounds use the Gram matrix until its rounding
stalls them, and a QR factorisation after that.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Floats, Indices, Mask
from ..._polyhedral import Pinball, step_limit
from .. import choose
from ..box import LOSS_NOISE, BoxedVariables, RouteOutcome, entry_threshold, is_optimal
from ..compiled import FAR_BOUND, GramSolver
from ..design import ScaledDesign
from .columns import FetchedColumns

# These were all chosen by hand. The first group says which columns join.
_JOIN_MARGIN = 2  # a column joins if it violates by this many entry thresholds
_BATCH = 96  # columns that join in a round, unless more variables than that are free
_BATCH_ENTRIES = 2**21  # long columns join in smaller batches
_MIN_BATCH = 32  # but in none smaller than this
_SPARE_ENTRIES = 2**12  # in columns that join before they violate
_OFF_PEAK_SHARE = 0.3  # of its violation that counts, for a column whose neighbour violates more
_OFF_PEAK_SHARE_ESTIMATED = 1e-3  # the same, where the norms are only estimates

# Which columns leave.
_MAX_VISITS = 3  # a column that has joined this often stays, so that rounds cannot cycle
_MIN_IDLE_SHARE = 1 / 4  # of the set, for dropping to repay the copying
_MAX_KEPT_WHOLE = 48  # a set of up to this many columns drops none

# When to stop.
_PATIENCE = 2  # rounds without progress
_FINISHED_MARGIN = 16  # a violation within this many entry thresholds is not worth another round
_MIN_COSINE_SHARE = 1e-4  # of the tolerance, that QR aims for when the residual is tiny


class WorkingSetSolver:
    """A solver for one right-hand side after another, which keeps the columns that it has fetched.

    A ``cautious`` one uses only QR, and frees a variable only if the tolerance demands it.
    """

    def __init__(self, design: ScaledDesign, tol: float, cautious: bool = False) -> None:
        self.columns = FetchedColumns(design)
        self._design = design
        self._tol = tol
        self._cautious = cautious
        self._gram_solver = GramSolver()
        self._qr_solver = Pinball()

    def solve(self, b: Floats, box: BoxedVariables, steps: int, max_free: float = np.inf) -> RouteOutcome:
        """Improve ``box.x`` in place, for a b of norm near 1. Hand on once over ``max_free`` variables are free."""
        n, p = self._design.shape
        members = _Membership(self.columns, b, box)
        stalls = _Stalls()
        uses_qr = self._cautious or choose.starts_with_qr(n, p)
        while True:
            survey = members.survey(self._tol)
            stalls.record(box.loss(survey.rnorm), survey)
            is_stuck = stalls.count >= _PATIENCE
            is_solved = members.is_basic() and self._is_finished(survey, stalls.count, box)
            if is_solved or steps <= 0 or (uses_qr and is_stuck):
                if not members.target_has_drifted:
                    return RouteOutcome(survey.rnorm, survey.violation, steps)
                members.recompute_target()
                stalls.forgive()  # leaves a round to mend what the drift hid
                continue

            free = box[self.columns.indices].free()
            if np.count_nonzero(free) > max_free:
                return RouteOutcome(survey.rnorm, survey.violation, steps, hands_on=True)
            if is_stuck:
                uses_qr = True
                stalls.forgive()

            if uses_qr and choose.qr_takes_all_columns(n, p):
                members.admit_all()
            elif survey.violators.size:
                members.exchange(survey, free)
            if len(self.columns):
                steps -= self._solve_on_set(members.target, box, survey, steps, uses_qr)
            steps -= 1
            members.record_round()

    def _is_finished(self, survey: "_Survey", stalls: int, box: BoxedVariables) -> bool:
        """Return whether x is optimal, and another round would not take it nearer to rounding error."""
        may_improve = stalls == 0 and not survey.violation <= _FINISHED_MARGIN * survey.threshold
        return not may_improve and bool(is_optimal(survey.violation, self._tol, survey.rnorm, box.x))

    def _solve_on_set(self, target: Floats, box: BoxedVariables, survey: "_Survey", steps: int, uses_qr: bool) -> int:
        """Minimise over the variables in the set, and return the number of steps that it took."""
        indices = self.columns.indices
        part = box[indices]
        allowed = min(steps, step_limit(len(indices)))
        if not uses_qr:
            taken = self._solve_by_gram(part, survey, allowed)
        elif part.cost is None:
            taken = self._solve_by_qr(target, part, survey.rnorm, allowed)
        else:
            taken = self._solve_with_cost(target, part, part.cost)
        box.x[indices] = part.x
        return taken

    def _solve_by_gram(self, part: BoxedVariables, survey: "_Survey", steps: int) -> int:
        correlations = part.less_cost(self.columns.correlate(survey.residual))
        steps_left = self._gram_solver.solve(
            self.columns.gram(),
            part.lower[None],
            part.upper[None],
            part.x[None],
            correlations[None],
            thresholds=np.array([survey.threshold]),
            max_rank=self._design.shape[0],
            steps=steps,
            descend=survey.violators.size > 0,
        )
        return steps - steps_left

    def _solve_by_qr(self, target: Floats, part: BoxedVariables, rnorm: float, steps: int) -> int:
        cosine = self._tol / 4
        if not self._cautious:
            # The smaller the residual, the more nearly dependent a column can enter without blowing x up.
            cosine *= min(max(rnorm, _MIN_COSINE_SHARE), 1)
        matrix, vector = self.columns.compress(target)
        self._qr_solver.steps_left = steps
        self._qr_solver.bounded(matrix, vector, part.lower, part.upper, part.x, cosine, FAR_BOUND)
        return steps - self._qr_solver.steps_left

    def _solve_with_cost(self, target: Floats, part: BoxedVariables, cost: Floats) -> int:
        """Solve as a pinball least squares, in which an infinite cost stands for a bound of zero."""
        count = len(part.x)
        negative_cost = np.full(count, np.inf)
        positive_cost = np.where(part.upper > 0, cost, np.inf)
        matrix, vector = self.columns.compress(target)
        self._qr_solver.penalised(matrix, vector, negative_cost, positive_cost, part.x)
        return step_limit(count) - self._qr_solver.steps_left


class _Survey(NamedTuple):
    """What one product with the whole design shows of the present x."""

    residual: Floats
    rnorm: float
    threshold: float  # the least violation that is worth removing
    violation: float  # the largest
    scores: Floats  # each column's violation, or infinity if it must join whatever that is
    violators: Indices  # the columns outside the set that should join it


class _Stalls:
    """The number of rounds in a row that brought no violator, no lower loss and no halving of the violation."""

    def __init__(self) -> None:
        self.count = 0
        self._best_loss = np.inf
        self._best_violation = np.inf

    def record(self, loss: float, survey: _Survey) -> None:
        improved = loss < self._best_loss - LOSS_NOISE or survey.violation < self._best_violation / 2
        self.count = 0 if improved or survey.violators.size else self.count + 1
        self._best_loss = min(self._best_loss, loss)
        self._best_violation = min(self._best_violation, survey.violation)

    def forgive(self) -> None:
        self.count = 0


class _Membership:
    """Which columns are in the set while one right-hand side is solved, and what is left for them to fit.

    Attributes
    ----------
    target
        b less the fit of the columns outside the set, which rest on bounds that need not be zero.
    target_has_drifted
        Whether the target has been updated, and so rounded, since it was last computed from b.
    """

    def __init__(self, columns: FetchedColumns, b: Floats, box: BoxedVariables) -> None:
        self._columns = columns
        self._design = columns.design
        self._b = b
        self._box = box
        self._visits = np.zeros(len(box.x), dtype=np.intp)
        # Whatever a warm start leaves between its bounds must pass through the factor, to be found independent.
        loose = np.flatnonzero(box.free() & (box.x != 0))
        self._needs_round = loose.size > 0
        self._waiting = np.setdiff1d(loose, columns.indices) if loose.size else loose
        self.recompute_target()

    def is_basic(self) -> bool:
        """Return whether every variable that is off its bounds and off zero has been through the factor."""
        return not (self._waiting.size or self._needs_round)

    def record_round(self) -> None:
        self._needs_round = False

    def recompute_target(self) -> None:
        outside = self._box.x.copy()
        outside[self._columns.indices] = 0
        self.target = self._b - self._design.combine(outside[:, None])[:, 0]
        self.target_has_drifted = False

    def survey(self, tol: float) -> _Survey:
        """Measure every column's violation on the true residual."""
        indices = self._columns.indices
        p = self._design.shape[1]
        residual = self.target - self._columns.combine(self._box.x[indices])
        rnorm = float(np.linalg.norm(residual))
        threshold = float(entry_threshold(tol, rnorm, self._box.x))
        correlations = np.empty(p) if len(indices) == p else self._design.correlate(residual[:, None])[:, 0]
        correlations[indices] = self._columns.correlate(residual)
        scores = self._box.violations(correlations, self._design.norms)
        violation = float(scores.max(initial=0))
        scores[self._waiting] = np.inf
        should_join = scores > _JOIN_MARGIN * threshold
        should_join[indices] = False
        return _Survey(residual, rnorm, threshold, violation, scores, np.flatnonzero(should_join))

    def admit_all(self) -> None:
        is_outside = np.ones(self._design.shape[1], dtype=bool)
        is_outside[self._columns.indices] = False
        self._admit(np.flatnonzero(is_outside))

    def exchange(self, survey: _Survey, free: Mask) -> None:
        """Let a batch of violators in, and idle columns out. ``free`` has an entry for each column in the set."""
        batch = self._next_batch(survey, int(np.count_nonzero(free)))
        self._drop(~free, survey.scores, cutoff=min(0, survey.scores[batch].min()))
        self._admit(batch)

    def _next_batch(self, survey: _Survey, n_free: int) -> Indices:
        """Return the columns that join next, in order."""
        n = self._design.shape[0]
        scores = survey.scores
        violators = survey.violators
        size = max(_MIN_BATCH, min(_BATCH, _BATCH_ENTRIES // n), min(n_free, n))
        if len(violators) <= size:
            # Columns that nearly violate are apt to do so next, and where they are short they cost less than a round.
            outside = scores.copy()
            outside[self._columns.indices] = -np.inf
            size = min(size, len(violators) + _SPARE_ENTRIES // n, int(np.count_nonzero(outside > -np.inf)))
            return np.sort(np.argpartition(outside, -size)[-size:])
        # Neighbouring columns of a grid are nearly equal, and the worst of each run stands for the rest.
        peaks = np.ones(len(scores), dtype=bool)
        peaks[1:] = scores[1:] >= scores[:-1]
        peaks[:-1] &= scores[:-1] >= scores[1:]
        share = _OFF_PEAK_SHARE_ESTIMATED if self._design.estimated else _OFF_PEAK_SHARE
        priorities = scores[violators] * (share + (1 - share) * peaks[violators])
        return np.sort(violators[np.argpartition(priorities, -size)[-size:]])

    def _drop(self, at_bound: Mask, scores: Floats, cutoff: float) -> None:
        """Let go of the columns that their bounds hold back more firmly than any that joins."""
        indices = self._columns.indices
        idle = at_bound & (scores[indices] <= cutoff) & (self._visits[indices] < _MAX_VISITS)
        if np.count_nonzero(idle) > _MIN_IDLE_SHARE * len(indices) and len(indices) > _MAX_KEPT_WHOLE:
            self._add_to_target(np.where(idle, -self._box.x[indices], 0))
            self._columns.keep(~idle)

    def _admit(self, batch: Indices) -> None:
        if not batch.size:
            return
        n_old = len(self._columns)
        self._columns.add(batch)
        self._visits[batch] += 1
        self._waiting = self._waiting[self._visits[self._waiting] == 0]
        self._add_to_target(np.concatenate([np.zeros(n_old), self._box.x[batch]]))

    def _add_to_target(self, x: Floats) -> None:
        if x.any():
            self.target = self.target + self._columns.combine(x)
            self.target_has_drifted = True
