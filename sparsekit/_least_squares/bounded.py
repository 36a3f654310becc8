"""Bounded least squares for any design: it is scaled, and each right-hand side goes down the scaled routes."""

from functools import cached_property

import numpy as np

from .._core.types import Floats, read_only
from .box import BoxedVariables, RouteOutcome, rounding
from .choose import MAX_SPARSE_FREE, Route, scaled_routes
from .compiled import FAR_BOUND
from .design import ScaledDesign, lengths
from .problem import ColumnFits
from .routes.gram import solve_on_shared_gram
from .routes.sweeps import SweepSolver
from .routes.working_set import WorkingSetSolver
from .units import SolverUnits

_CANCELLING_ROUNDINGS = 64  # a violation within this many rounding errors of x is put down to them; chosen by hand


def solve_bounded(
    design: ScaledDesign,
    B: Floats,
    lower: Floats,
    upper: Floats,
    start: Floats | None,
    tol: float,
    steps: int,
    cost: float = 0.0,
) -> ColumnFits:
    """Minimise ``||design x - b||`` for each column b of B, which is already weighted. Bounds have one column or k.

    A ``cost`` for each unit of x is added to half its square, on the conditions that `BoxedVariables` gives.
    """
    k = B.shape[1]
    units = SolverUnits(design.scale, design.norms, lengths(B), lower, upper)
    box = units.variables(start, cost)
    B = read_only(B * units.b_scale)
    if 0 in design.shape:
        return units.fits(box.x, np.linalg.norm(B, axis=0), np.zeros(k))
    solver = _ScaledSolver(design, scaled_routes(design, k), tol * float(units.size.min(initial=1)), steps)
    rnorm, violation = solver.solve(B, box)
    return units.fits(box.x, rnorm, violation)


class _ScaledSolver:
    """The routes for one design, with the columns that they have fetched."""

    def __init__(self, design: ScaledDesign, routes: list[Route], tol: float, steps: int) -> None:
        self._design = design
        self._shares_gram = Route.SHARED_GRAM in routes
        self._single_routes = [route for route in routes if route is not Route.SHARED_GRAM]
        self._is_banded = routes[0] is Route.SWEEPS
        self._tol = tol
        self._steps = steps
        self._working_set = WorkingSetSolver(design, tol)

    @cached_property
    def _sweeps(self) -> SweepSolver:
        return SweepSolver(self._design, self._tol, checks_exact_fits=not self._is_banded)

    def solve(self, B: Floats, box: BoxedVariables) -> tuple[Floats, Floats]:
        """Improve ``box.x`` in place, and return the residual norm and the violation of each column."""
        k = B.shape[1]
        if self._shares_gram:
            shared = solve_on_shared_gram(self._working_set.columns, B, box, self._tol, self._steps)
            rnorm = shared.rnorm
            violation = shared.violation
            unsolved = np.flatnonzero(shared.unsolved | box.stranded().any(axis=0)).tolist()
        else:
            rnorm = np.empty(k)
            violation = np.empty(k)
            unsolved = list(range(k))
        for column in unsolved:
            outcome = self._solve_one(np.ascontiguousarray(B[:, column]), box[:, column])
            rnorm[column] = outcome.rnorm
            violation[column] = outcome.violation
        return rnorm, violation

    def _solve_one(self, b: Floats, box: BoxedVariables) -> RouteOutcome:
        outcome = self._take_routes(b, box, self._steps)
        if outcome.violation > self._tol and outcome.steps_left > 0 and not self._is_banded:
            outcome = self._retry_without_cancelling(b, box, outcome)
        if outcome.steps_left > 0:
            outcome = self._retry_from_bounds(b, box, outcome)
        return outcome

    def _take_routes(self, b: Floats, box: BoxedVariables, steps: int) -> RouteOutcome:
        """Take each route in turn from where the last one stopped, until one does not hand the problem on."""
        for route in self._single_routes:
            if route is Route.SWEEPS:
                outcome = self._sweeps.solve(b, box, steps)
            elif route is Route.SMALL_WORKING_SET:
                outcome = self._working_set.solve(b, box, steps, max_free=MAX_SPARSE_FREE)
            else:
                outcome = self._working_set.solve(b, box, steps)
            if not outcome.hands_on:
                break
            steps = outcome.steps_left
        return outcome

    def _retry_without_cancelling(self, b: Floats, box: BoxedVariables, first: RouteOutcome) -> RouteOutcome:
        """Look for a certified x of moderate size, if rounding in a huge one is what spoils the certificate.

        Nearly equal columns can cancel each other with such an x.
        """
        if first.violation > _CANCELLING_ROUNDINGS * rounding(box.x) or np.abs(box.x).max() < FAR_BOUND:
            return first
        cold = BoxedVariables(box.lower, box.upper, np.clip(0, box.lower, box.upper), box.cost)
        second = WorkingSetSolver(self._design, self._tol, cautious=True).solve(b, cold, first.steps_left)
        if second.violation > self._tol:
            return first
        box.x[:] = cold.x
        return second

    def _retry_from_bounds(self, b: Floats, box: BoxedVariables, first: RouteOutcome) -> RouteOutcome:
        """Move any stranded variables to their bounds and solve again. The first answer stands if it was better."""
        stranded = box.stranded()
        if not stranded.any():
            return first
        first_x = box.x.copy()
        box.move_to_bounds(stranded)
        second = self._take_routes(b, box, first.steps_left)
        if second.violation <= max(self._tol, first.violation):
            return second
        box.x[:] = first_x
        return first
