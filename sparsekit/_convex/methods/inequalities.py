"""The slope set as smooth inequalities ``excess <= 0``, for the interior-point method.

The inequalities are in each point's *unknowns*. Those are its slope and, under a bound on the 1-norm, a bound on the
size of each entry, which makes that ball d more unknowns and 2 d + 1 linear inequalities. A box is linear as it is. A
ball in the 2-norm is the quadratic ``|units * slope|^2 / (2 * radius) - radius / 2``, whose gradient on the sphere
does not shrink with the radius.

A vector over the inequalities lists the linear ones, point by point, and then the quadratic ones.
"""

import numpy as np

from ..._core.types import Floats
from ..compiled import SlopeSet
from ..problem import row_dots

_EMPTY = np.empty(0)


class SlopeInequalities:
    """These are the inequalities of all the points. Arrays of unknowns, and moves in them, have a row for each."""

    def __init__(self, allowed: SlopeSet) -> None:
        lower, upper = allowed.box
        d = lower.shape[1]
        radii = allowed.radii[:, None]
        has_ball = np.isfinite(radii) & (radii > 0)  # The box holds a radius of 0.
        self._units = allowed.units
        self._finite_radii = np.where(has_ball, radii, 0)

        # The linear inequalities are ``rows @ unknowns[i] <= limits[i]``, wherever the limit is finite.
        identity = np.eye(d)
        rows = np.vstack([identity, -identity])
        limits = np.hstack([upper, -lower])
        if allowed.norm == 1 and has_ball.any():
            units = np.diag(allowed.units)
            rows = np.block([[rows, 0 * rows], [units, -identity], [-units, -identity], [np.zeros(d), np.ones(d)]])
            ball_limits = np.pad(radii, [(0, 0), (2 * d, 0)])
            limits = np.hstack([limits, np.where(has_ball, ball_limits, np.inf)])
        is_used = np.isfinite(limits).any(axis=0)
        self._rows = rows[is_used]
        self._limits = limits[:, is_used]
        self._is_present = np.isfinite(self._limits)
        self._n_linear = np.count_nonzero(self._is_present)

        # Each quadratic inequality has a point, a radius and a diagonal Hessian.
        self._ball_points = np.flatnonzero(has_ball) if allowed.norm == 2 else np.empty(0, np.intp)
        self._ball_radii = allowed.radii[self._ball_points]
        if len(self._ball_points):
            self._curvatures = allowed.units**2 / self._ball_radii[:, None]
        else:
            self._curvatures = np.empty((0, rows.shape[1]))

    def unknowns(self, slopes: Floats) -> Floats:
        """Return the unknowns that go with these slopes. Any bounds on their entries are left some slack."""
        d = slopes.shape[1]
        if self._rows.shape[1] == d:
            return slopes
        return np.hstack([slopes, np.abs(self._units * slopes) + self._finite_radii / (d + 1)])

    def excess(self, unknowns: Floats) -> Floats:
        """Return how far each inequality is violated."""
        linear = (unknowns @ self._rows.T - self._limits)[self._is_present]
        return np.append(linear, self._quadratic_terms(unknowns) - self._ball_radii / 2)

    def rates(self, unknowns: Floats, move: Floats) -> Floats:
        """Return the derivative of each excess along a move."""
        linear = (move @ self._rows.T)[self._is_present]
        ball_gradients = self._curvatures * unknowns[self._ball_points]
        return np.append(linear, row_dots(ball_gradients, move[self._ball_points]))

    def remainder(self, move: Floats) -> Floats:
        """Return what `rates` leaves out of the change in each excess."""
        return np.append(np.zeros(self._n_linear), self._quadratic_terms(move))

    def gradient(self, unknowns: Floats, multipliers: Floats) -> Floats:
        """Return the gradient of ``multipliers . excess`` in the unknowns."""
        total = self._linear_table(multipliers) @ self._rows
        ball_multipliers = multipliers[self._n_linear :, None]
        total[self._ball_points] += ball_multipliers * self._curvatures * unknowns[self._ball_points]
        return total

    def hessians(self, unknowns: Floats, multipliers: Floats, stiffness: Floats) -> Floats:
        """Return each point's sum of ``stiffness * outer(gradient, gradient) + multiplier * Hessian``."""
        total = (self._linear_table(stiffness)[:, None] * self._rows.T) @ self._rows
        gradients = np.sqrt(stiffness[self._n_linear :, None]) * self._curvatures * unknowns[self._ball_points]
        diagonals = multipliers[self._n_linear :, None] * self._curvatures
        outer_products = gradients[:, None] * gradients[:, :, None]
        total[self._ball_points] += outer_products + diagonals[:, None] * np.eye(unknowns.shape[1])
        return total

    def _quadratic_terms(self, unknowns: Floats) -> Floats:
        return row_dots(self._curvatures, unknowns[self._ball_points] ** 2) / 2

    def _linear_table(self, of_inequalities: Floats) -> Floats:
        """Return the linear inequalities' entries with a row for each point, and 0 where one is absent."""
        table = np.zeros(self._is_present.shape)
        table[self._is_present] = of_inequalities[: self._n_linear]
        return table


class _NoInequalities(SlopeInequalities):
    """This is the usual case, in which the arrays would be empty and yet cost a small problem a tenth of its time."""

    def excess(self, unknowns: Floats) -> Floats:
        return _EMPTY

    def rates(self, unknowns: Floats, move: Floats) -> Floats:
        return _EMPTY

    def remainder(self, move: Floats) -> Floats:
        return _EMPTY

    def gradient(self, unknowns: Floats, multipliers: Floats) -> Floats:
        return np.zeros(unknowns.shape)

    def hessians(self, unknowns: Floats, multipliers: Floats, stiffness: Floats) -> Floats:
        return np.zeros((*unknowns.shape, unknowns.shape[1]))


def as_inequalities(allowed: SlopeSet) -> SlopeInequalities:
    return _NoInequalities(allowed) if allowed.is_free else SlopeInequalities(allowed)
