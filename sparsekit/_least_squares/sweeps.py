"""Bounded least squares for a sparse design whose solution has too many free variables to factorise together.

Overlapping windows of columns are solved exactly in turn. In a banded design a window's influence dies away within
the overlap, so a few sweeps suffice. In any other, conjugate gradients on the free variables follow each sweep.
"""

import itertools
from typing import Any

import numpy as np

from .._core.types import Floats, index_range
from ..matrix import Dense
from ..matrix._operator import Operator
from .box import EPS, REACH, Box, entry_threshold
from .compiled import GramSolver
from .design import Design
from .working_set import Report, WorkingSet

_WINDOW = 256
_MAX_WINDOW = 2048
_MAX_GRADIENT_STEPS = 200
_PATIENCE = 20


def bandwidth(A: Any) -> int:
    """A bound on how far apart two columns of a CSC array can be and share a row, or 0 if that is too far to help."""
    filled = np.flatnonzero(np.diff(A.indptr))
    first, last = A.indices[A.indptr[filled]], A.indices[A.indptr[filled + 1] - 1]
    earliest_from = np.minimum.accumulate(first[::-1])[::-1]
    width = int((np.searchsorted(earliest_from, last, side="right") - index_range(len(filled))).max(initial=0))
    return width if width <= _MAX_WINDOW and len(filled) > max(_MAX_WINDOW, 8 * width) else 0


def rank_bound(box: Box, n: int) -> int:
    """The order of the factor that the free variables would need."""
    return min(int(np.count_nonzero(box.inside())), n)


def solve_by_sweeps(A: Any, norms: Floats, b: Floats, box: Box, tol: float, steps: int, max_factor: int) -> Report:
    """Improve ``box.x`` in place, for a CSC array A with columns, and a b, of norms near 1.

    Gives up early if progress is slow and one dense factor, of order up to ``max_factor``, would be quicker.
    """
    band = bandwidth(A)
    banded = band > 0
    window, history, stalls, best_loss = max(_WINDOW, 2 * band), [np.inf] * 4, 0, np.inf
    for sweep in itertools.count():
        residual = b - A @ box.x
        rnorm = float(np.linalg.norm(residual))
        violations = box.violations(A.T @ residual, norms)
        report = Report(rnorm, float(violations.max(initial=0)), steps)
        threshold = entry_threshold(tol, rnorm, box.x)
        aim = min(tol, 4 * float(threshold))
        slow = report.violation > min(history[:-3]) / 4
        stalls = stalls + 1 if slow and box.loss(rnorm) > best_loss * (1 - 1e-6) - 8 * EPS else 0
        done = report.violation <= (tol if slow else aim)
        order = rank_bound(box, len(b))
        hopeless = slow and not banded and order <= max_factor and sweep > (order / 1000) ** 2
        if done or hopeless or steps <= 0 or stalls > _PATIENCE:
            break
        if slow and banded and sweep % 2 == 0:
            window = max(window, min(2 * window, _MAX_WINDOW))
        history.append(report.violation)
        best_loss, left = min(best_loss, box.loss(rnorm)), steps
        for start in range(-(sweep % 2) * window // 2, A.shape[1], window):
            part = slice(max(start, 0), start + window)
            if violations[part].max() > aim:
                left = min(left, _solve_window(A[:, part], residual, box[part], tol, threshold, steps))
        if not banded and box.cost is None:
            _refine_free(A, residual, box, tol)
        steps = left - 1  # windows count as one step together, as the coordinates of a sweep do
    return report


def _solve_window(block: Any, residual: Floats, box: Box, tol: float, threshold: Floats, steps: int) -> int:
    """Solve for a window's columns with the rest held fixed. Updates the residual, and returns the steps left."""
    rows = slice(block.indices.min(), block.indices.max() + 1)
    block = block[rows]
    (n, p), before = block.shape, box.x.copy()
    dense = n * p <= 25 * block.nnz
    block = block.toarray() if dense else block
    if dense and p > 2 * _WINDOW:
        # A wide kernel leaves few variables free, so most of the Gram matrix is never needed.
        design = Design(
            Operator(Dense(block)), np.ones(n), np.sqrt(np.einsum("ij,ij->j", block, block)), estimated=False
        )
        cost = None if box.cost is None else box.cost * design.scale
        scaled = Box(box.lower / design.scale, box.upper / design.scale, box.x / design.scale, cost)
        steps = WorkingSet(design, tol).solve(residual[rows] + block @ before, scaled, steps).steps_left
        box.x[:] = scaled.x * design.scale
    else:
        solver = GramSolver()
        solver.steps_left = steps
        gram = block.T @ block if dense else (block.T @ block).toarray(order="C")
        lower, upper, x = (np.array(values[None]) for values in (box.lower, box.upper, box.x))
        pull = box.net(block.T @ residual[rows])
        solver.solve(gram, n, lower, upper, x, pull[None], threshold[None], REACH, not dense)
        box.x[:], steps = x[0], solver.steps_left
    residual[rows] -= block @ (box.x - before)
    return steps


def _refine_free(A: Any, residual: Floats, box: Box, tol: float) -> None:
    """Head for the minimum over the free variables, as far as the step still helps once it is clipped to the box."""
    from scipy.sparse.linalg import lsqr

    free = np.flatnonzero(box.inside())
    if not free.size:
        return
    block = A[:, free]
    # Only the part of the residual that these columns explain is left to remove, so ask for a share of that.
    share = 1e-3 * np.linalg.norm(block.T @ residual) / max(np.linalg.norm(residual) * np.sqrt(len(free)), EPS)
    step = lsqr(block, residual, atol=max(share, EPS), btol=tol, iter_lim=_MAX_GRADIENT_STEPS)[0]
    for length in 0.5 ** np.arange(12):
        x = np.clip(box.x[free] + length * step, box.lower[free], box.upper[free])
        change = block @ (x - box.x[free])
        if change @ (2 * residual - change) > 0:
            box.x[free] = x
            return
