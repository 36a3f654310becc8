"""The problem that every method solves, and its dual.

Each of n distinct *points* in d columns has a *plane*, given by its *value* there and its *slope*. A *pair* (i, j) is
the constraint that plane i is not above the value at point j, its *target*. The pair's *violation* is
``values[i] + slopes[i] . (points[j] - points[i]) - values[j]``. A plane's *intercept* is its height at the origin.

The violations are linear in the values and slopes. So for any multipliers of the pairs that are not negative, the
Lagrangian falls apart into a quadratic in each value and one in each slope, and its minimum is a lower bound on the
optimum. The multipliers of the constraint that a slope is allowed are called its *normals*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core import threads
from .._core.types import Floats
from .compiled import SlopeSet, SlopeSolver
from .pairs import PairSet

# Rounding in the multipliers swamps the dual bound if a slope has both a smaller ridge and a wider box than these.
# They are chosen by hand, near float64's precision and the reciprocal of its root.
_FAINTEST_RIDGE = 1e-16
_WIDEST_BOX = 1e7


def inner(a: Floats, b: Floats) -> float:
    """Return ``sum(a * b)`` without BLAS, whose idle threads would spin against those of the compiled loops."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))


def length(a: Floats) -> float:
    """Return the Euclidean norm of all the entries."""
    return inner(a, a) ** 0.5


def row_dots(a: Floats, b: Floats) -> Floats:
    """Return the dot product of each row of ``a`` with the same row of ``b``."""
    return np.einsum("ij,ij->i", a, b)


@dataclass(frozen=True)
class ConvexProblem:
    """Minimise ``constant + weights . (y - values)^2 / 2 + sum(ridge * slopes^2) / 2``.

    No pair may be violated, and the slopes lie in ``allowed``. The columns of ``points`` and y are centred and scaled,
    and the weights average 1. The ridge is positive everywhere or zero everywhere.
    """

    points: Floats  # (n, d)
    y: Floats  # (n,)
    weights: Floats  # (n,)
    ridge: Floats  # (n, d)
    allowed: SlopeSet
    constant: float

    @property
    def n(self) -> int:
        return self.points.shape[0]

    @property
    def d(self) -> int:
        return self.points.shape[1]

    @cached_property
    def is_penalised(self) -> bool:
        return bool(self.ridge.all())

    @cached_property
    def has_dual_bound(self) -> bool:
        """Return whether the Lagrangian has a finite minimum for all multipliers."""
        return bool(self.weights.all()) and (self.is_penalised or self.allowed.is_bounded)

    @cached_property
    def is_all_but_unbounded(self) -> bool:
        """Return whether some slope is held so weakly that rounding in the multipliers can swamp the dual bound."""
        lower, upper = self.allowed.box
        return bool(((self.ridge < _FAINTEST_RIDGE) & (upper - lower > _WIDEST_BOX)).any())

    def objective(self, values: Floats, slopes: Floats) -> float:
        residual = self.y - values
        return self.constant + (inner(self.weights * residual, residual) + inner(self.ridge * slopes, slopes)) / 2

    def dual_bound(self, pairs: PairSet) -> float:
        """Return the minimum of the Lagrangian at the pairs' multipliers. The problem must have a dual bound."""
        value_gradient = pairs.value_gradient()
        slope_gradient = pairs.slope_gradient()
        values = self.y - value_gradient / self.weights
        if self.allowed.is_free:
            slopes = -slope_gradient / self.ridge
            slopes_part = inner(slopes, slope_gradient) / 2
        else:
            _, slopes_part = self.allowed.minimise(self.ridge, slope_gradient, threads.count())
        return self.constant + inner(value_gradient, self.y + values) / 2 + slopes_part

    def at_best_height(self, values: Floats) -> Floats:
        """Return the values plus the constant that fits y best."""
        return values + inner(self.weights, self.y - values) / self.weights.sum()

    def slope_solver(
        self,
        pairs: PairSet,
        *,
        normals: Floats,
        sigma: float,
        scales: Floats,
        least_curvature: float,
        centre: Floats,
        deadline: float,
    ) -> SlopeSolver:
        """Return the solver of the slopes in the augmented Lagrangian with these multipliers and normals.

        Each pair's penalty parameter is ``sigma * scale^2``. Where the ridge is under ``least_curvature``, a proximal
        term about the slopes ``centre`` makes up the rest.
        """
        curvature = np.maximum(self.ridge, least_curvature)
        return SlopeSolver(
            pairs,
            self.allowed,
            curvature=curvature,
            linear=(self.ridge - curvature) * centre,
            normals=normals,
            sigma=sigma,
            scales=scales,
            threads=threads.count(),
            deadline=deadline,
        )
