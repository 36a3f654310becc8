"""Bounded least squares for a sparse design whose solution has too many free variables to factorise together.

Overlapping windows of columns are solved exactly in turn. In a banded design a window's influence dies away within
the overlap, so a few sweeps suffice. In any other, LSQR on the free variables follows each sweep.
"""

import itertools
from typing import Any

import numpy as np

from ..._core.types import Floats, index_range
from ...matrix import Dense
from ...matrix._internal import Operator
from ..box import EPS, LOSS_NOISE, BoxedVariables, RouteOutcome, entry_threshold
from ..choose import MAX_FALLBACK_FREE, MAX_WINDOW, bandwidth
from ..compiled import GramSolver
from ..design import ScaledDesign
from .working_set import WorkingSetSolver

# These were all chosen by hand. The first group is for the windows.
_MIN_WINDOW = 256
_MAX_GRAM_WINDOW = 512  # a wider dense window leaves few variables free, so most of its Gram matrix is never needed
_DENSE_FILL = 25  # a window is made dense if it has at most this many entries for each nonzero

# When to stop.
_AIM_MARGIN = 4  # while sweeps are quick, they go on until the violation is within this many entry thresholds
_LAG = 4  # sweeps are slow if the violation has not fallen by _QUICK_FALL from the best of at least this many ago
_QUICK_FALL = 4
_MIN_GAIN = 1e-6  # a slow sweep that lowers the loss by a smaller share has stalled
_PATIENCE = 20  # stalled sweeps in a row
_ORDER_OF_ONE_SWEEP = 1000  # a factor of k times this order is tried after k^2 sweeps

# LSQR on the free variables.
_MAX_LSQR_STEPS = 200
_LSQR_REDUCTION = 1e-3  # of the free variables' correlations, at which it stops
_MAX_HALVINGS = 12  # of its step


class SweepSolver:
    """A solver for one right-hand side after another, on a design that is stored by sparse columns.

    Sweeps do not see dependence between windows, which is suspect once the fit is exact. With ``checks_exact_fits``,
    such a fit is handed on.
    """

    def __init__(self, design: ScaledDesign, tol: float, checks_exact_fits: bool) -> None:
        self._design = design
        self._A = design.scale_sparse(design.csc, index_range(design.shape[1]))
        self._band = bandwidth(self._A)
        self._tol = tol
        self._checks_exact_fits = checks_exact_fits

    def solve(self, b: Floats, box: BoxedVariables, steps: int) -> RouteOutcome:
        """Improve ``box.x`` in place, for a b of norm near 1. Hand on if it is in doubt and a factor is affordable."""
        outcome = self._sweep_until_done(b, box, steps)
        is_suspect = self._checks_exact_fits and outcome.rnorm < np.sqrt(self._tol)
        in_doubt = outcome.violation > self._tol or is_suspect
        is_affordable = outcome.steps_left > 0 and _factor_order(box, len(b)) <= MAX_FALLBACK_FREE
        return outcome._replace(hands_on=bool(in_doubt and is_affordable))

    def _sweep_until_done(self, b: Floats, box: BoxedVariables, steps: int) -> RouteOutcome:
        A = self._A
        is_banded = self._band > 0
        window = max(_MIN_WINDOW, 2 * self._band)
        pace = _Pace()
        for sweep in itertools.count():
            residual = b - A @ box.x
            rnorm = float(np.linalg.norm(residual))
            violations = box.violations(A.T @ residual, self._design.norms)
            violation = float(violations.max(initial=0))
            threshold = entry_threshold(self._tol, rnorm, box.x)
            aim = min(self._tol, _AIM_MARGIN * float(threshold))
            pace.record(violation, box.loss(rnorm))
            if violation <= (self._tol if pace.is_slow else aim) or steps <= 0 or pace.stalls > _PATIENCE:
                break
            if pace.is_slow and not is_banded and _factor_is_quicker(_factor_order(box, len(b)), sweep):
                break
            if pace.is_slow and is_banded and sweep % 2 == 0:
                window = max(window, min(2 * window, MAX_WINDOW))

            fewest_left = steps
            for part in _windows(A.shape[1], window, staggered=sweep % 2 == 1):
                if violations[part].max() > aim:
                    left = self._solve_window(A[:, part], residual, box[part], threshold, steps)
                    fewest_left = min(fewest_left, left)
            if not is_banded and box.cost is None:
                self._refine_free(residual, box)
            steps = fewest_left - 1  # windows count as one step together, as the coordinates of a sweep do
        return RouteOutcome(rnorm, violation, steps)

    def _solve_window(self, block: Any, residual: Floats, box: BoxedVariables, threshold: Floats, steps: int) -> int:
        """Solve for a window's columns with the rest held fixed. Update the residual, and return the steps left."""
        rows = slice(block.indices.min(), block.indices.max() + 1)
        block = block[rows]
        n, p = block.shape
        before = box.x.copy()
        is_dense = n * p <= _DENSE_FILL * block.nnz
        if is_dense:
            block = block.toarray()
        if is_dense and p > _MAX_GRAM_WINDOW:
            steps = self._solve_by_working_set(block, residual[rows] + block @ before, box, steps)
        else:
            gram = block.T @ block if is_dense else (block.T @ block).toarray(order="C")
            x = np.array(box.x[None])
            steps = GramSolver().solve(
                gram,
                np.array(box.lower[None]),
                np.array(box.upper[None]),
                x,
                box.less_cost(block.T @ residual[rows])[None],
                thresholds=threshold[None],
                max_rank=n,
                steps=steps,
                descend=not is_dense,
            )
            box.x[:] = x[0]
        residual[rows] -= block @ (box.x - before)
        return steps

    def _solve_by_working_set(self, block: Floats, target: Floats, box: BoxedVariables, steps: int) -> int:
        """Fit the target with the columns of a dense window, and return the steps left."""
        norms = np.sqrt(np.einsum("ij,ij->j", block, block))
        design = ScaledDesign(Operator(Dense(block)), np.ones(len(block)), norms, estimated=False)
        cost = None if box.cost is None else box.cost * design.scale
        scaled = BoxedVariables(box.lower / design.scale, box.upper / design.scale, box.x / design.scale, cost)
        outcome = WorkingSetSolver(design, self._tol).solve(target, scaled, steps)
        box.x[:] = scaled.x * design.scale
        return outcome.steps_left

    def _refine_free(self, residual: Floats, box: BoxedVariables) -> None:
        """Head for the minimum over the free variables, as far as the step helps once it is clipped to the box."""
        from scipy.sparse.linalg import lsqr

        free = np.flatnonzero(box.free())
        if not free.size:
            return
        block = self._A[:, free]
        # Only the part of the residual that these columns explain is left to remove, so ask for a share of that.
        largest_possible = max(np.linalg.norm(residual) * np.sqrt(len(free)), EPS)
        share = _LSQR_REDUCTION * np.linalg.norm(block.T @ residual) / largest_possible
        step = lsqr(block, residual, atol=max(share, EPS), btol=self._tol, iter_lim=_MAX_LSQR_STEPS)[0]
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            x = np.clip(box.x[free] + length * step, box.lower[free], box.upper[free])
            change = block @ (x - box.x[free])
            if change @ (2 * residual - change) > 0:
                box.x[free] = x
                return


class _Pace:
    """Whether the sweeps have become slow, and how many in a row have also stalled."""

    def __init__(self) -> None:
        self.is_slow = False
        self.stalls = 0
        self._violations: list[float] = []
        self._best_loss = np.inf

    def record(self, violation: float, loss: float) -> None:
        self._violations.append(violation)
        self.is_slow = violation > min([np.inf, *self._violations[:-_LAG]]) / _QUICK_FALL
        has_stalled = self.is_slow and loss > self._best_loss * (1 - _MIN_GAIN) - LOSS_NOISE
        self.stalls = self.stalls + 1 if has_stalled else 0
        self._best_loss = min(self._best_loss, loss)


def _windows(p: int, width: int, staggered: bool) -> list[slice]:
    """Return windows that cover p columns. Staggered ones straddle the borders of the others."""
    first = -width // 2 if staggered else 0
    return [slice(max(start, 0), start + width) for start in range(first, p, width)]


def _factor_order(box: BoxedVariables, n: int) -> int:
    """Return the order of the factor that the free variables would need."""
    return min(int(np.count_nonzero(box.free())), n)


def _factor_is_quicker(order: int, sweeps_done: int) -> bool:
    return order <= MAX_FALLBACK_FREE and sweeps_done > (order / _ORDER_OF_ONE_SWEEP) ** 2
