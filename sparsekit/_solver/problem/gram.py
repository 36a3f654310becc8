"""A least-squares problem that is given by its Gram matrix."""

import numpy as np

from ..._core.types import Floats, Indices, read_only
from ...matrix._internal import Operator, Scaling
from ...penalties._internal import Terms
from ..compiled import BatchSolver
from .base import ROUNDING, Problem


class GramProblem(Problem):
    """The loss ``b'Gb / 2 - linear'b + constant``, where the matrix is G. The constant is None if it is not known."""

    def __init__(
        self, matrix: Operator, scaling: Scaling, penalty: Terms, linear: Floats, constant: float | None
    ) -> None:
        # The residual is not known, but its spread is at least its product with any column of spread 1.
        used = scaling.spreads > 0
        spread = (np.abs(linear * scaling.factors)[used] / scaling.spreads[used]).max(initial=0.0)
        super().__init__(matrix, scaling, penalty, intercept=False, spread=spread, noise=ROUNDING * spread)
        self.knows_deviance = constant is not None
        self._linear = read_only(linear)
        self._constant = constant or 0.0
        self.solver = BatchSolver(self.ws, None, None)
        self._store_columns(np.empty(0, np.intp))

    def plain_solver(self) -> BatchSolver:
        solver = BatchSolver(self.ws, None, None, plain=True)
        self._give(solver, self.coefficients)
        return solver

    def _check_wide_groups(self) -> None:
        self.groups.check_widths(True)

    def _uncentre_factors(self, candidates: Indices) -> None:
        """Do nothing, since the store holds columns of G, which say nothing of the rows."""

    def _store_columns(self, columns: Indices) -> None:
        self.matrix.add_columns(columns, self.scaling.take(columns), self.store)
        self._give(self.solver, np.append(self.coefficients, columns))

    def _give(self, solver: BatchSolver, columns: Indices) -> None:
        """Tell a solver which columns of G the working set holds, after the place of the intercept."""
        held = np.append(0, columns).astype(np.intp, copy=False)
        solver.give(held, self._linear[held], self._constant)

    def _correlate(self, solutions: Floats, residuals: Floats | None) -> tuple[Floats, Floats]:
        coefs = np.ascontiguousarray(solutions[:, 1:].T)
        product = np.ascontiguousarray(self._linear[:, None] - self.matrix.combine(self.coefficients, coefs))
        if self._scanned is not None:
            product = product[self._scanned]
        return product, np.zeros(len(solutions))
