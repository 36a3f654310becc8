"""Bounded least squares in scaled units, and its optimality conditions."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Mask

EPS = float(np.finfo(np.float64).eps)
REACH = 1e3  # resting on a bound this many times larger than b would cost accuracy


@dataclass
class Box:
    """The bounds on x and its value, for one right-hand side or one in each column."""

    lower: Floats
    upper: Floats
    x: Floats

    def column(self, k: int) -> "Box":
        return Box(self.lower[:, k], self.upper[:, k], self.x[:, k])

    def inside(self) -> Mask:
        return (self.lower < self.x) & (self.x < self.upper)

    def violations(self, pull: Floats, norms: Floats) -> Floats:
        """How far each ``pull = A'(b - Ax)`` is from optimal, for a column of unit norm."""
        excess = np.maximum(pull * (self.x < self.upper), -pull * (self.x > self.lower))
        return excess / np.where(norms > 0, norms, np.inf)

    def nearer_bound(self) -> Floats:
        return np.where(np.abs(self.lower) <= np.abs(self.upper), self.lower, self.upper)

    def stranded(self) -> Mask:
        """Variables still at their start of zero, although they could rest on a bound."""
        return (self.x == 0) & self.inside() & (np.abs(self.nearer_bound()) <= REACH)


def rounding(x: Floats) -> Floats:
    """The typical rounding error of a residual, and so of a pull."""
    return EPS * np.sqrt(1 + np.einsum("i...,i...->...", x, x))


def is_optimal(violation: Floats | float, tol: float, rnorm: Floats | float, x: Floats) -> Mask:
    """Whether the violation is under ``tol`` relative to the residual, or nothing is left of the residual."""
    return (violation <= tol * np.minimum(rnorm, 1)) | ((violation <= tol) & (rnorm <= 16 * rounding(x)))


def entry_threshold(tol: float, rnorm: Floats | float, x: Floats) -> Floats:
    """The violation worth removing: ``tol`` relative to the residual, but no less than rounding causes."""
    return np.maximum(tol * np.minimum(rnorm, 1) / 2, rounding(x))
