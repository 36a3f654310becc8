"""Least squares over a simplex, as one non-negative least squares.

Where x sums to the total, ``A x - b = (A - b 1' / total) x``. The nearest point to 0 in the hull of those columns C
is ``u / sum(u)``, for the u >= 0 that minimises ``||C u||^2 + h^2 (sum(u) - 1)^2``. That is exact for every h > 0.
"""

import numpy as np

from .._core.types import Floats
from .bounded import Solution, solve_bounded
from .compiled import simplex_violation
from .design import Design, lengths, unit_scale


def solve_simplex(
    design: Design, weights: Floats, B: Floats, total: float, exact: bool, start: Floats | None, tol: float, steps: int
) -> Solution:
    """For each column of a weighted B in turn."""
    (n, p), k = design.shape, B.shape[1]
    solution = Solution(np.zeros((p, k)), lengths(B), np.zeros(k))
    if p and total > 0 and n == 0:
        solution.x[0] = total * exact
    elif p and total > 0:
        simplex = _Simplex(design, weights, total, tol, steps)
        for j in range(k):
            one = simplex.solve(B[:, [j]], None if start is None else start[:, [j]], exact)
            solution.x[:, [j]], solution.rnorm[[j]], solution.kkt[[j]] = one.x, one.rnorm, one.kkt
    return solution


class _Simplex:
    """``design`` is unshifted, and ``weights`` are the ones that it was built with."""

    def __init__(self, design: Design, weights: Floats, total: float, tol: float, steps: int) -> None:
        self._design, self._weights, self._total, self._tol, self._steps = design, weights, total, tol, steps
        p = design.shape[1]
        self._orthant = np.zeros((p, 1)), np.full((p, 1), np.inf)

    def solve(self, b: Floats, start: Floats | None, exact: bool) -> Solution:
        """For a weighted b of one column."""
        x = self._on_face(b, start)
        solution, multiplier = self._certify(b, x, exact)
        if exact or multiplier >= 0 or solution.kkt[0] <= min(self._tol, 1e-14):
            return solution
        # The sum wants to fall, so its bound does not bind.
        x = solve_bounded(self._design, b, *self._orthant, x, self._tol / 4, self._steps).x
        inner = self._certify(b, x * (self._total / max(x.sum(), self._total)), exact)[0]
        return inner if inner.kkt[0] <= max(self._tol, solution.kkt[0]) else solution

    def _on_face(self, b: Floats, start: Floats | None) -> Floats:
        design, centre = self._design, b / self._total
        norms, radius = design.norms / design.scale, float(lengths(centre)[0])
        if design.estimated:
            distances = np.hypot(norms, radius)
        else:
            unit, centre_unit = unit_scale(np.hypot(norms, radius)), unit_scale(np.array(radius))
            along = design.correlate(centre * centre_unit)[:, 0] * (unit / design.scale) * (unit / centre_unit)
            squares = (norms * unit) ** 2 + (radius * unit) ** 2
            distances = np.sqrt(np.maximum(squares - 2 * along, 1e-14 * squares)) / unit
        # With h near the distance of the nearest column, sum(u) lies between 1/2 and 1.
        height = float(distances[distances > 0].min()) if distances.any() else 1.0
        shift, target = np.append(centre, -height), np.append(np.zeros(len(b)), height)[:, None]
        lifted = Design(design.matrix, self._weights, np.hypot(distances, height), design.estimated, shift)
        u = None if start is None or not start.max() > 0 else np.maximum(start, 0) / np.maximum(start, 0).sum()
        u = solve_bounded(lifted, target, *self._orthant, u, self._tol / 64, self._steps).x
        if not u.any():
            u[np.argmin(distances)] = 1
        return self._total * (u / u.sum())

    def _certify(self, b: Floats, x: Floats, exact: bool) -> tuple[Solution, float]:
        """The solution, and the multiplier of the sum up to a positive factor."""
        design, shares = self._design, x[:, 0] / self._total
        residual, norms = b - design.combine(x / design.scale[:, None]), design.norms / design.scale
        typical = float(norms @ shares)
        size = max(float(lengths(b)[0]), typical * self._total) or 1.0
        pull = design.correlate(residual / size)[:, 0] / design.scale
        violation = simplex_violation(pull, norms, shares, 1, exact)
        return Solution(x, lengths(residual), np.array([violation])), float(pull @ shares)
