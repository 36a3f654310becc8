"""Bounded least squares in the caller's units: scaling, the start, and the choice of method."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.types import Floats, Mask, index_range, read_only
from ..matrix._operator import Operator
from .box import REACH, Box, entry_threshold, is_optimal, rounding
from .compiled import DirectSolver, GramSolver
from .design import Design, lengths, unit_scale
from .sweeps import bandwidth, rank_bound, solve_by_sweeps
from .working_set import Report, WorkingSet

_MAX_SPARSE_FREE = 700  # free variables beyond which sweeps beat one dense factor
_MAX_FALLBACK_FREE = 6000  # and up to which that factor is still tried if they fail
_SMALL_WORK = 5e6  # n p min(n, p)
_MAX_SHORT = 128  # rows for which a round of the working set costs more in calls than in arithmetic
_MAX_SHORT_ENTRIES = 2**22  # beyond which its threaded products make up for that
_MAX_NARROW_BAND = 256  # a wider band leaves so few variables free that the working set is tried first
MAX_SHARED_COLUMNS = 2000
_MAX_START = 1e8  # a start whose terms are this many times larger than b has no digits to offer
_GRAM_ROUNDS = 8


@dataclass
class Solution:
    """One column, or one value, for each right-hand side."""

    x: Floats
    rnorm: Floats
    kkt: Floats


class _Units:
    """Powers of two that bring each right-hand side to a norm near 1, and the box in those units."""

    def __init__(
        self, scale: Floats, norms: Floats, b_norms: Floats, lower: Floats, upper: Floats, start: Floats | None
    ) -> None:
        self._lower, self._upper, self._scale = lower, upper, scale[:, None]
        anchor = np.minimum(np.maximum(lower, 0), upper)
        size = np.maximum(b_norms, lengths(anchor / self._scale * norms[:, None])) if anchor.any() else b_norms
        self.unit = unit_scale(size)
        self.size = np.where(size > 0, size * self.unit, 1)
        with np.errstate(over="ignore", under="ignore"):
            self._factors = self.unit / self._scale
            self._moderate = self._factors.min(initial=1) > 1e-300 and self._factors.max(initial=1) < 1e300
            self.box = Box(read_only(self._inward(lower)), read_only(self._inward(upper)), self._inward(anchor))
            if start is not None:
                warm = self._inward(np.clip(start, lower, upper))
                usable = (size > 0) & (np.abs(warm - self.box.x).max(axis=0, initial=0) <= _MAX_START)
                self.box.x[:, usable] = warm[:, usable]

    def _inward(self, values: Floats) -> Floats:
        return values * self._factors if self._moderate else np.ldexp(values, self._exponents())

    def _exponents(self) -> Any:
        return np.frexp(self.unit)[1] - np.frexp(self._scale)[1]

    def solution(self, rnorm: Floats, violation: Floats) -> Solution:
        with np.errstate(over="ignore"):
            x = self.box.x / self._factors if self._moderate else np.ldexp(self.box.x, -self._exponents())
        x = np.minimum(np.maximum(x, self._lower), self._upper)
        return Solution(x, rnorm / self.unit, np.where(np.isfinite(x).all(axis=0), violation / self.size, np.inf))


def solve_small(A: Operator, B: Floats, lower: Floats, upper: Floats, tol: float, steps: int) -> Solution | None:
    """One compiled call for a small or short array, where setup would cost more than the solve. None if that fails."""
    n, p = A.shape
    if A.array is None or B.shape[1] != 1 or not n * p:
        return None
    short = n <= _MAX_SHORT and n * p <= _MAX_SHORT_ENTRIES and A.array.flags.f_contiguous
    if n * p * min(n, p) > _SMALL_WORK and not (short and not lower.any() and np.isinf(upper).all()):
        return None
    x, array = np.empty((p, 1)), np.asfortranarray(A.array, dtype=np.float64)
    solver = DirectSolver(array, B[:, 0], lower[:, 0], upper[:, 0], x[:, 0])
    rnorm, kkt = solver.solve(tol * 1e-4, REACH, min(steps, 100 + 30 * p))
    return Solution(x, np.array([rnorm]), np.array([kkt])) if kkt <= tol else None


def solve_bounded(
    design: Design,
    B: Floats,
    lower: Floats,
    upper: Floats,
    start: Floats | None,
    tol: float,
    steps: int,
    cost: float = 0.0,
) -> Solution:
    """Minimise ``||design x - b||`` for each column b of B, which is already weighted. Bounds have one column or k.

    A ``cost`` for each unit of x is added to half its square, on the conditions that `Box` gives.
    """
    (n, p), k = design.shape, B.shape[1]
    units = _Units(design.scale, design.norms, lengths(B), lower, upper, start)
    B = read_only(B * units.unit)
    box = units.box
    if cost:
        box.cost = cost * units.unit * design.scale[:, None]
    rnorm, violation = np.linalg.norm(B, axis=0), np.zeros(k)
    if n and p:
        solver = _Solver(design, tol * float(units.size.min(initial=1)), steps)
        unsolved = np.ones(k, dtype=bool)
        if k > 1 and p <= min(MAX_SHARED_COLUMNS, 32 * k) and not solver.banded:
            rnorm, violation, unsolved = solver.solve_together(B, box)
        for column in np.flatnonzero(unsolved).tolist():
            report = solver.solve(np.ascontiguousarray(B[:, column]), box[:, column])
            rnorm[column], violation[column] = report.rnorm, report.violation
    return units.solution(rnorm, violation)


class _Solver:
    def __init__(self, design: Design, tol: float, steps: int) -> None:
        self._design, self._tol, self._steps = design, tol, steps
        self._working_set = WorkingSet(design, tol)
        self._csc = design.matrix.csc if design.shift is None else None
        self.banded = self._csc is not None and 0 < bandwidth(self._csc) <= _MAX_NARROW_BAND

    @cached_property
    def _scaled_csc(self) -> Any:
        return self._design.sparse(self._csc, index_range(self._design.shape[1]))

    def solve(self, b: Floats, box: Box) -> Report:
        report = self._minimise(b, box, self._steps)
        if report.violation > self._tol and report.steps_left > 0 and not self.banded:
            report = self._without_cancelling(b, box, report)
        if (stranded := box.stranded()).any() and report.steps_left > 0:
            # They are optimal where they are, but only from a bound do at most rank(A) stay off theirs.
            found = box.x.copy()
            box.x[stranded] = box.nearer_bound()[stranded]
            second = self._minimise(b, box, report.steps_left)
            if second.violation <= max(self._tol, report.violation):
                return second
            box.x[:] = found
        return report

    def _without_cancelling(self, b: Floats, box: Box, report: Report) -> Report:
        """Nearly equal columns can cancel with so large an x that rounding spoils the certificate. Try without them."""
        if report.violation > 64 * rounding(box.x) or np.abs(box.x).max() < REACH:
            return report
        fresh = Box(box.lower, box.upper, np.clip(0, box.lower, box.upper), box.cost)
        second = WorkingSet(self._design, self._tol, sharp=False).solve(b, fresh, report.steps_left)
        if second.violation > self._tol:
            return report
        box.x[:] = fresh.x
        return second

    def _minimise(self, b: Floats, box: Box, steps: int) -> Report:
        if self._csc is None:
            return self._working_set.solve(b, box, steps)
        if not self.banded:
            report = self._working_set.solve(b, box, steps, _MAX_SPARSE_FREE)
            if not report.outgrown:
                return report
            steps = report.steps_left
        design = self._design
        report = solve_by_sweeps(self._scaled_csc, design.norms, b, box, self._tol, steps, _MAX_FALLBACK_FREE)
        # Sweeps do not see dependence between windows, which is suspect once the fit is exact.
        unfinished = report.violation > self._tol or (not self.banded and report.rnorm < np.sqrt(self._tol))
        if unfinished and report.steps_left > 0 and rank_bound(box, len(b)) <= _MAX_FALLBACK_FREE:
            return self._working_set.solve(b, box, report.steps_left)
        return report

    def solve_together(self, B: Floats, box: Box) -> tuple[Floats, Floats, Mask]:
        """Solve all on one Gram matrix. Returns residual norms, violations, and which need solving again alone."""
        columns, solver = self._working_set.columns, GramSolver()
        n, p = self._design.shape
        columns.add(index_range(p))
        solver.steps_left = self._steps
        unsolved = np.ones(B.shape[1], dtype=bool)
        for attempt in range(3):
            residuals = B - columns.combine(box.x)
            rnorm, pull = np.linalg.norm(residuals, axis=0), columns.correlate(residuals)
            violation = box.violations(pull, self._design.norms).max(axis=0, initial=0)
            if attempt:
                unsolved = ~is_optimal(violation, self._tol, rnorm, box.x)
            if attempt == 2 or not unsolved.any():
                break
            _improve(
                solver, columns.gram(), n, box, pull, entry_threshold(self._tol, rnorm, box.x), unsolved, not attempt
            )
        return rnorm, violation, unsolved | box.stranded().any(axis=0)


def _improve(
    solver: GramSolver, gram: Floats, rank: int, box: Box, pull: Floats, threshold: Floats, which: Mask, descend: bool
) -> None:
    lower, upper, x, pull = (np.ascontiguousarray(part.T[which]) for part in (box.lower, box.upper, box.x, pull))
    solver.solve(gram, rank, lower, upper, x, pull, threshold[which], REACH, descend)
    box.x[:, which] = x.T


def solve_gram(
    gram: Floats, pulls: Floats, lower: Floats, upper: Floats, start: Floats | None, tol: float, steps: int
) -> Solution:
    """Minimise ``x' gram x / 2 - pull' x`` for each column of ``pulls``. The residual norms are not known."""
    scale, k = unit_scale(np.sqrt(gram.diagonal())), pulls.shape[1]
    gram, pulls = gram * scale * scale[:, None], pulls * scale[:, None]
    norms = np.sqrt(gram.diagonal())
    b_norms = (np.abs(pulls) / np.where(norms > 0, norms, np.inf)[:, None]).max(axis=0, initial=0)  # a lower bound
    units = _Units(scale, norms, b_norms, lower, upper, start)
    pulls, box, solver = pulls * units.unit, units.box, GramSolver()
    solver.steps_left = steps

    def minimise(unsolved: Mask) -> Floats:
        for attempt in range(_GRAM_ROUNDS + 1):
            pull = pulls - gram @ box.x
            violation = box.violations(pull, norms).max(axis=0, initial=0)
            if attempt:
                unsolved = violation > tol * units.size
            if attempt == _GRAM_ROUNDS or not (unsolved.any() and len(gram)):
                break
            threshold = entry_threshold(tol, units.size, box.x)
            _improve(solver, gram, len(gram), box, pull, threshold, unsolved, not attempt)
        return violation

    violation = minimise(np.ones(k, dtype=bool))
    if (stranded := box.stranded()).any() and solver.steps_left > 0:
        box.x[stranded] = box.nearer_bound()[stranded]
        violation = minimise(np.asarray(stranded.any(axis=0)))
    return units.solution(np.full(k, np.nan), violation)
