"""Bounded least squares for many right-hand sides on one Gram matrix, whether it is computed or given.

The compiled solver follows the correlations through the Gram matrix, so its rounding errors build up. Each round of
`_Refiner` therefore measures x afresh, and hands the columns that are not yet optimal back to the solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Floats, Mask, index_range
from ..box import BoxedVariables, entry_threshold, is_optimal
from ..compiled import GramSolver
from ..design import unit_scale
from ..problem import ColumnFits
from ..units import SolverUnits
from .columns import FetchedColumns

# These were chosen by hand.
_SHARED_ROUNDS = 2  # few, since the working set takes over what they leave
_GIVEN_ROUNDS = 8  # more, since without A there is no other route


class Measurement(NamedTuple):
    """The state of k right-hand sides at the present x."""

    correlations: Floats  # of shape (p, k)
    rnorm: Floats  # the residual norms, or the sizes of the right-hand sides if those are not known
    violation: Floats
    unsolved: Mask


def solve_on_shared_gram(
    columns: FetchedColumns, B: Floats, box: BoxedVariables, tol: float, steps: int
) -> Measurement:
    """Fetch every column into the empty ``columns``, and improve ``box.x`` in place for all the columns of B."""
    design = columns.design
    n, p = design.shape
    columns.add(index_range(p))

    def measure() -> Measurement:
        residuals = B - columns.combine(box.x)
        rnorm = np.linalg.norm(residuals, axis=0)
        correlations = columns.correlate(residuals)
        violation = box.violations(correlations, design.norms).max(axis=0, initial=0)
        return Measurement(correlations, rnorm, violation, ~is_optimal(violation, tol, rnorm, box.x))

    refiner = _Refiner(columns.gram(), box, measure, max_rank=n, tol=tol, steps=steps)
    return refiner.refine(np.ones(B.shape[1], dtype=bool), _SHARED_ROUNDS)


def solve_gram(
    gram: Floats, atb: Floats, lower: Floats, upper: Floats, *, start: Floats | None, tol: float, steps: int
) -> ColumnFits:
    """Minimise ``x' gram x / 2 - c' x`` for each column c of ``atb``. The residual norms are not known, and are NaN."""
    p, k = atb.shape
    scale = unit_scale(np.sqrt(gram.diagonal()))
    gram = gram * scale * scale[:, None]
    atb = atb * scale[:, None]
    norms = np.sqrt(gram.diagonal())
    least_b_norms = (np.abs(atb) / np.where(norms > 0, norms, np.inf)[:, None]).max(axis=0, initial=0)
    units = SolverUnits(scale, norms, least_b_norms, lower, upper)
    box = units.variables(start)
    atb = atb * units.b_scale

    def measure() -> Measurement:
        correlations = atb - gram @ box.x
        violation = box.violations(correlations, norms).max(axis=0, initial=0)
        return Measurement(correlations, units.size, violation, violation > tol * units.size)

    refiner = _Refiner(gram, box, measure, max_rank=p, tol=tol, steps=steps)
    state = refiner.refine(np.ones(k, dtype=bool), _GIVEN_ROUNDS) if p else measure()
    stranded = box.stranded()
    if stranded.any() and refiner.steps_left > 0:
        box.move_to_bounds(stranded)
        state = refiner.refine(np.asarray(stranded.any(axis=0)), _GIVEN_ROUNDS)
    return units.fits(box.x, np.full(k, np.nan), state.violation)


class _Refiner:
    """The rounds on one Gram matrix, which share a budget of steps. ``measure`` reads the present ``box.x``."""

    def __init__(
        self,
        gram: Floats,
        box: BoxedVariables,
        measure: Callable[[], Measurement],
        *,
        max_rank: int,
        tol: float,
        steps: int,
    ) -> None:
        self._gram = gram
        self._box = box
        self._measure = measure
        self._max_rank = max_rank
        self._tol = tol
        self._solver = GramSolver()
        self.steps_left = steps

    def refine(self, which: Mask, max_rounds: int) -> Measurement:
        """Solve for the given right-hand sides, and then again for any that are not optimal."""
        state = self._measure()
        for round_ in range(max_rounds):
            if not which.any():
                break
            self._improve(state, which, descend=round_ == 0)
            state = self._measure()
            which = state.unsolved
        return state

    def _improve(self, state: Measurement, which: Mask, descend: bool) -> None:
        def as_rows(values: Floats) -> Floats:
            return np.ascontiguousarray(values.T[which])

        box = self._box
        x = as_rows(box.x)
        self.steps_left = self._solver.solve(
            self._gram,
            as_rows(box.lower),
            as_rows(box.upper),
            x,
            as_rows(state.correlations),
            thresholds=entry_threshold(self._tol, state.rnorm, box.x)[which],
            max_rank=self._max_rank,
            steps=self.steps_left,
            descend=descend,
        )
        box.x[:, which] = x.T
