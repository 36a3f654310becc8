"""The variables of bounded least squares in the solvers' units, and their optimality conditions.

The *correlation* of a column is its product with the residual, which is minus the gradient of the loss. x is optimal
if no correlation points in a direction that the bounds allow.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Floats, Mask
from . import compiled
from .compiled import EXACT_FIT_ROUNDINGS, FAR_BOUND

EPS = float(np.finfo(np.float64).eps)
LOSS_NOISE = 8 * EPS  # a smaller fall in a loss near 1 is rounding error; chosen by hand
_ENTRY_MARGIN = 1000  # how far under the tolerance a violation is still removed; chosen by hand


@dataclass
class BoxedVariables:
    """The bounds on x and its value, of shape (p,) for one right-hand side or (p, k) for several.

    A ``cost`` adds ``cost @ x`` to half the squared residual. It needs one right-hand side, lower bounds of 0, and
    upper bounds of 0 or infinity.
    """

    lower: Floats
    upper: Floats
    x: Floats
    cost: Floats | None = None

    def __getitem__(self, index: Any) -> "BoxedVariables":
        cost = None if self.cost is None else self.cost[index]
        return BoxedVariables(self.lower[index], self.upper[index], self.x[index], cost)

    def less_cost(self, correlations: Floats) -> Floats:
        """Return the correlations less their costs, which is minus the objective's gradient."""
        return correlations if self.cost is None else correlations - self.cost

    def loss(self, rnorm: float) -> float:
        """Return the square root of twice the objective."""
        return rnorm if self.cost is None else float(np.sqrt(rnorm**2 + 2 * self.cost @ self.x))

    def free(self) -> Mask:
        """Return which variables are strictly between their bounds."""
        return (self.lower < self.x) & (self.x < self.upper)

    def violations(self, correlations: Floats, norms: Floats) -> Floats:
        """Return how far each variable is from optimal, for a unit column. It is negative where there is slack."""
        return compiled.violations(self.less_cost(correlations), norms, self.lower, self.upper, self.x)

    def stranded(self) -> Mask:
        """Return which variables are still at their start of zero, although they could rest on a bound.

        They may be optimal there, but only from a start on the bounds do at most rank(A) variables end off them.
        """
        at_start = (self.x == 0) & self.free()
        if not at_start.any():
            return at_start
        return at_start & (np.abs(self._nearer_bound()) <= FAR_BOUND)

    def move_to_bounds(self, which: Mask) -> None:
        """Put each of the given variables on its bound that is nearer to zero."""
        self.x[which] = self._nearer_bound()[which]

    def _nearer_bound(self) -> Floats:
        return np.where(np.abs(self.lower) <= np.abs(self.upper), self.lower, self.upper)


class RouteOutcome(NamedTuple):
    """Where a route left one right-hand side."""

    rnorm: float
    violation: float  # the largest, for unit columns
    steps_left: int
    hands_on: bool = False  # whether the next route should take over


def rounding(x: Floats) -> Floats:
    """Return the typical rounding error of a residual, and so of a correlation, for each column of x."""
    return EPS * np.sqrt(1 + (x @ x if x.ndim == 1 else np.einsum("ij,ij->j", x, x)))


def is_optimal(violation: Floats | float, tol: float, rnorm: Floats | float, x: Floats) -> Mask:
    """Return whether the violation is under ``tol`` relative to the residual, or nothing is left of the residual."""
    is_exact_fit = rnorm <= EXACT_FIT_ROUNDINGS * rounding(x)
    return (violation <= tol * np.minimum(rnorm, 1)) | ((violation <= tol) & is_exact_fit)


def entry_threshold(tol: float, rnorm: Floats | float, x: Floats) -> Floats:
    """Return the least violation that is worth removing.

    It is far under ``tol``, because a nearly dependent column gains much from a small violation.
    """
    return np.maximum(tol * np.minimum(rnorm, 1) / _ENTRY_MARGIN, rounding(x))
