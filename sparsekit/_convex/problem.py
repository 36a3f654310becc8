"""The problem that every method solves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core import threads
from .._core.types import Floats
from .compiled import Slopes, SlopeSet
from .pairs import Pairs


def inner(a: Floats, b: Floats) -> float:
    """``sum(a * b)`` without BLAS, whose idle threads would spin against those of the compiled loops."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))


def length(a: Floats) -> float:
    return inner(a, a) ** 0.5


@dataclass(frozen=True)
class Problem:
    """Minimise ``constant + weights . (y - values)^2 / 2 + sum(ridge * slopes^2) / 2``.

    No plane may be above another's point, and the slopes lie in ``allowed``. The columns of ``points`` and y are
    centred and scaled, and the weights average 1. The ridge is positive everywhere or zero everywhere.
    """

    points: Floats
    y: Floats
    weights: Floats
    ridge: Floats
    allowed: SlopeSet
    constant: float

    @property
    def n(self) -> int:
        return self.points.shape[0]

    @property
    def d(self) -> int:
        return self.points.shape[1]

    @cached_property
    def penalised(self) -> bool:
        return bool(self.ridge.all())

    @cached_property
    def has_dual_bound(self) -> bool:
        return bool(self.weights.all()) and (self.penalised or self.allowed.bounded)

    @cached_property
    def is_all_but_unbounded(self) -> bool:
        """Whether some slope is held so weakly that rounding in the multipliers can swamp the dual bound."""
        lower, upper = self.allowed.box
        return bool(((self.ridge < 1e-16) & (upper - lower > 1e7)).any())

    def objective(self, values: Floats, slopes: Floats) -> float:
        residual = self.y - values
        return self.constant + (inner(self.weights * residual, residual) + inner(self.ridge * slopes, slopes)) / 2

    def slope_solver(
        self, least: float, centre: Floats, normals: Floats, pairs: Pairs, sigma: float, scales: Floats, deadline: float
    ) -> Slopes:
        """Where the ridge is under ``least``, a proximal term about the slopes ``centre`` makes up the rest."""
        curvature = np.maximum(self.ridge, least)
        linear, count = (self.ridge - curvature) * centre, threads.count()
        return Slopes(self.points, self.allowed, curvature, linear, normals, pairs, sigma, scales, count, deadline)

    def relax(self, shift: Floats, tilt: Floats) -> tuple[Floats, Floats, float]:
        """The values and slopes that minimise the Lagrangian, and its minimum: the dual objective."""
        values = self.y - shift / self.weights
        if self.allowed.free:
            slopes = -tilt / self.ridge
            least = inner(slopes, tilt) / 2
        else:
            slopes, least = self.allowed.minimise(self.ridge, tilt, threads.count())
        return values, slopes, self.constant + inner(shift, self.y + values) / 2 + least


def heights(points: Floats, slopes: Floats) -> Floats:
    """Each plane through the origin, at its own point."""
    return np.einsum("ij,ij->i", points, slopes)
