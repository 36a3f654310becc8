"""Least squares over a simplex, as one non-negative least squares.

Where x sums to the total, ``A x - b = (A - b 1' / total) x``. The nearest point to 0 in the hull of those columns C
is ``u / sum(u)``, for the u >= 0 that minimises ``||C u||^2 + h^2 (sum(u) - 1)^2``. That is exact for every h > 0.

So the columns are *lifted* by a row of h. Here they stay implicit, as a shift of the design, because A may be sparse or
a user's matrix. loops/simplex_batch.pxi writes them out for a small array, without the GIL.
"""

import numpy as np

from .._core.types import Floats
from .bounded import solve_bounded
from .compiled import simplex_violation
from .design import ScaledDesign, column_norms, lengths, unit_scale
from .problem import ColumnFits, LeastSquaresProblem

# These were chosen by hand. The inner solves measure violations on other scales, so they aim under the tolerance.
_LIFTED_MARGIN = 64
_UNCONSTRAINED_MARGIN = 4
_ROUNDING = 1e-14  # a relative violation, or a share of a sum of squares, that rounding explains


def solve_simplex(problem: LeastSquaresProblem, total: float, exact: bool) -> ColumnFits:
    """Solve for each right-hand side in turn."""
    n, p = problem.A.shape
    k = problem.B.shape[1]
    weights = problem.row_weights()
    design = ScaledDesign(problem.A, weights, *column_norms(problem.A, weights))
    B = design.weigh(problem.B)
    fits = ColumnFits(np.zeros((p, k)), lengths(B), np.zeros(k))
    if p == 0 or total == 0:
        return fits
    if n == 0:  # every feasible x is optimal
        if exact:
            fits.x[0] = total
        return fits
    simplex = _Simplex(problem, design, total, exact)
    for column in range(k):
        start = None if problem.start is None else problem.start[:, [column]]
        fits.put([column], simplex.solve(B[:, [column]], start))
    return fits


class _Simplex:
    """A problem on a simplex, with its weighted and unshifted design. Every b and x here has one column."""

    def __init__(self, problem: LeastSquaresProblem, design: ScaledDesign, total: float, exact: bool) -> None:
        self._design = design
        self._weights = problem.row_weights()
        self._tol = problem.tol
        self._steps = problem.steps
        self._total = total
        self._exact = exact
        self._lower = np.zeros((design.shape[1], 1))
        self._upper = np.full((design.shape[1], 1), np.inf)

    def solve(self, b: Floats, start: Floats | None) -> ColumnFits:
        """Return the fit to a weighted b."""
        x = self._with_exact_sum(b, start)
        fit, multiplier = self._certify(b, x)
        if self._exact or multiplier >= 0 or fit.kkt[0] <= min(self._tol, _ROUNDING):
            return fit
        # The sum wants to fall, so its bound does not bind.
        x = self._nnls(self._design, b, x, self._tol / _UNCONSTRAINED_MARGIN)
        inner, _ = self._certify(b, x * (self._total / max(x.sum(), self._total)))
        return inner if inner.kkt[0] <= max(self._tol, fit.kkt[0]) else fit

    def _nnls(self, design: ScaledDesign, b: Floats, start: Floats | None, tol: float) -> Floats:
        return solve_bounded(design, b, self._lower, self._upper, start, tol, self._steps).x

    def _with_exact_sum(self, b: Floats, start: Floats | None) -> Floats:
        """Return the best x that sums to the total, from the lifted problem."""
        centre = b / self._total
        distances = self._distances(centre)
        # With h near the distance of the nearest column, sum(u) lies between 1/2 and 1.
        height = float(distances[distances > 0].min()) if distances.any() else 1.0
        shift = np.append(centre, -height)
        lifted = ScaledDesign(
            self._design.matrix, self._weights, np.hypot(distances, height), self._design.estimated, shift
        )
        target = np.append(np.zeros(len(b)), height)[:, None]
        shares = None
        if start is not None and start.max() > 0:
            shares = np.maximum(start, 0) / np.maximum(start, 0).sum()
        u = self._nnls(lifted, target, shares, self._tol / _LIFTED_MARGIN)
        if not u.any():
            u[np.argmin(distances)] = 1
        return self._total * (u / u.sum())

    def _distances(self, centre: Floats) -> Floats:
        """Return the distance of each weighted column from the centre, or a rough one if the norms are estimates."""
        design = self._design
        norms = design.norms / design.scale
        radius = float(lengths(centre)[0])
        if design.estimated:
            return np.hypot(norms, radius)
        # This is the law of cosines, in units in which no square overflows.
        unit = unit_scale(np.hypot(norms, radius))
        centre_unit = unit_scale(np.array(radius))
        products = design.correlate(centre * centre_unit)[:, 0] * (unit / design.scale) * (unit / centre_unit)
        squares = (norms * unit) ** 2 + (radius * unit) ** 2
        return np.sqrt(np.maximum(squares - 2 * products, _ROUNDING * squares)) / unit

    def _certify(self, b: Floats, x: Floats) -> tuple[ColumnFits, float]:
        """Return x with its residual norm and violation, and the multiplier of the sum up to a positive factor."""
        design = self._design
        shares = x[:, 0] / self._total
        residual = b - design.combine(x / design.scale[:, None])
        norms = design.norms / design.scale
        typical_norm = float(norms @ shares)
        size = max(float(lengths(b)[0]), typical_norm * self._total) or 1.0
        correlations = design.correlate(residual / size)[:, 0] / design.scale
        violation = simplex_violation(correlations, norms, shares, 1, self._exact)
        return ColumnFits(x, lengths(residual), np.array([violation])), float(correlations @ shares)
