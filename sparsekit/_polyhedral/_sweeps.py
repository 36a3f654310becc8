"""Bounded least squares for a sparse design whose solution has too many free variables to factorise together.

Overlapping windows of columns are solved exactly in turn. In a banded design a window's influence dies away within
the overlap, so a few sweeps suffice. In any other, conjugate gradients on the free variables follow each sweep.
"""

import itertools
from typing import Any

import numpy as np

from .._types import Floats
from ._box import EPS, REACH, Box, entry_threshold
from ._gram import GramSolver
from ._working_set import Report

_WINDOW = 256
_MAX_WINDOW = 2048
_MAX_GRADIENT_STEPS = 200
_PATIENCE = 20


def is_banded(A: Any) -> bool:
    """Whether each column of a CSC array overlaps only columns within two windows of it."""
    filled = np.flatnonzero(np.diff(A.indptr))
    first, last = A.indices[A.indptr[filled]], A.indices[A.indptr[filled + 1] - 1]
    apart = 2 * _WINDOW
    earliest_after = np.minimum.accumulate(first[::-1])[::-1]
    return len(filled) > 2 * apart and bool((np.maximum.accumulate(last)[:-apart] < earliest_after[apart:]).all())


def solve_by_sweeps(A: Any, norms: Floats, b: Floats, box: Box, tol: float, steps: int, max_factor: int) -> Report:
    """Improve ``box.x`` in place, for a CSC array A with columns, and a b, of norms near 1.

    Gives up early if progress is slow and one dense factor, of order up to ``max_factor``, would be quicker.
    """
    solver, banded = GramSolver(), is_banded(A)
    window, history, stalls, best_rnorm = _WINDOW, [np.inf] * 4, 0, np.inf
    for sweep in itertools.count():
        residual = b - A @ box.x
        rnorm = float(np.linalg.norm(residual))
        violations = box.violations(A.T @ residual, norms)
        report = Report(rnorm, float(violations.max()), steps)
        threshold = entry_threshold(tol / 100, rnorm, box.x)
        slow = report.violation > min(history[:-3]) / 4
        stalls = stalls + 1 if slow and rnorm > best_rnorm * (1 - 1e-6) - 8 * EPS else 0
        done = report.violation <= (tol if slow else min(tol, 4 * threshold))
        order = min(np.count_nonzero(box.inside()), len(b))
        hopeless = slow and not banded and order <= max_factor and sweep > (order / 1000) ** 2
        if done or hopeless or steps <= 0 or stalls > _PATIENCE:
            break
        if slow and banded and sweep % 2 == 0:
            window = min(2 * window, _MAX_WINDOW)
        history.append(report.violation)
        best_rnorm, most = min(best_rnorm, rnorm), 0
        for start in range(-(sweep % 2) * window // 2, A.shape[1], window):
            part = slice(max(start, 0), start + window)
            if violations[part].max() > min(tol, 4 * threshold):
                solver.steps_left = steps
                _solve_window(solver, A[:, part], residual, box, part, threshold[None], descend=not banded)
                most = max(most, steps - solver.steps_left)
        if not banded:
            _refine_free(A, residual, box, tol)
        steps -= most + 1
    return report


def _solve_window(
    solver: GramSolver, block: Any, residual: Floats, box: Box, part: slice, threshold: Floats, descend: bool
) -> None:
    if not block.nnz:
        return
    rows = slice(block.indices.min(), block.indices.max() + 1)
    block = block[rows]
    if block.shape[0] * block.shape[1] <= 25 * block.nnz:
        block = block.toarray()
        gram = block.T @ block
    else:
        gram = (block.T @ block).toarray(order="C")
    lower, upper, x = (np.array(values[None, part]) for values in (box.lower, box.upper, box.x))
    solver.solve(gram, block.shape[0], lower, upper, x, (block.T @ residual[rows])[None], threshold, REACH, descend)
    residual[rows] -= block @ (x[0] - box.x[part])
    box.x[part] = x[0]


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
