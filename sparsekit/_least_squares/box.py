"""Bounded least squares in scaled units, and its optimality conditions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.types import Floats, Mask
from . import compiled

EPS = float(np.finfo(np.float64).eps)
REACH = 1e3  # resting on a bound this many times larger than b would cost accuracy


@dataclass
class Box:
    """The bounds on x and its value, for one right-hand side or one in each column.

    A ``cost`` adds ``cost @ x`` to half the squared residual. It needs one right-hand side, lower bounds of 0, and
    upper bounds of 0 or infinity.
    """

    lower: Floats
    upper: Floats
    x: Floats
    cost: Floats | None = None

    def __getitem__(self, index: Any) -> "Box":
        return Box(self.lower[index], self.upper[index], self.x[index], None if self.cost is None else self.cost[index])

    def net(self, pull: Floats, index: Any = slice(None)) -> Floats:
        """The pulls of the given variables, less their costs."""
        return pull if self.cost is None else pull - self.cost[index]

    def loss(self, rnorm: float) -> float:
        """The square root of twice the objective."""
        return rnorm if self.cost is None else float(np.sqrt(rnorm**2 + 2 * self.cost @ self.x))

    def inside(self) -> Mask:
        return (self.lower < self.x) & (self.x < self.upper)

    def violations(self, pull: Floats, norms: Floats) -> Floats:
        """How far each ``pull = A'(b - Ax)`` is from optimal, for a unit column; negative where there is slack."""
        return compiled.violations(self.net(pull), norms, self.lower, self.upper, self.x)

    def nearer_bound(self) -> Floats:
        return np.where(np.abs(self.lower) <= np.abs(self.upper), self.lower, self.upper)

    def stranded(self) -> Mask:
        """Variables still at their start of zero, although they could rest on a bound."""
        at_start = (self.x == 0) & self.inside()
        return at_start & (np.abs(self.nearer_bound()) <= REACH) if at_start.any() else at_start


def rounding(x: Floats) -> Floats:
    """The typical rounding error of a residual, and so of a pull."""
    return EPS * np.sqrt(1 + (x @ x if x.ndim == 1 else np.einsum("ij,ij->j", x, x)))


def is_optimal(violation: Floats | float, tol: float, rnorm: Floats | float, x: Floats) -> Mask:
    """Whether the violation is under ``tol`` relative to the residual, or nothing is left of the residual."""
    return (violation <= tol * np.minimum(rnorm, 1)) | ((violation <= tol) & (rnorm <= 16 * rounding(x)))


def entry_threshold(tol: float, rnorm: Floats | float, x: Floats) -> Floats:
    """The violation worth removing. It is far under ``tol``, for a nearly dependent column gains much from little."""
    return np.maximum(tol * np.minimum(rnorm, 1) / 1000, rounding(x))
