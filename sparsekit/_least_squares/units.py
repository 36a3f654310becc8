"""The change of units between a caller's bounded problem and the solvers', in which b has a norm near 1.

Every factor is a power of two, so the change is exact and an x on a bound comes back on it.
"""

from typing import Any

import numpy as np

from .._core.types import Floats, read_only
from .box import BoxedVariables
from .design import lengths, unit_scale
from .problem import ColumnFits

_MAX_START = 1e8  # a start whose terms are this many times larger than b has no digits to offer


class SolverUnits:
    """The units for k right-hand sides.

    Parameters
    ----------
    scale, norms
        The factor by which each column was scaled, and its norm afterwards, of shape (p,).
    b_norms
        The norms of the right-hand sides, of shape (k,).
    lower, upper
        The caller's bounds, with one column or k.

    Attributes
    ----------
    b_scale
        The factor for each right-hand side.
    size
        What each one's violation is relative to, in the solvers' units.
    """

    def __init__(self, scale: Floats, norms: Floats, b_norms: Floats, lower: Floats, upper: Floats) -> None:
        self._column_scale = scale[:, None]
        self._lower = lower
        self._upper = upper
        self._nearest_zero = np.minimum(np.maximum(lower, 0), upper)
        size = b_norms
        if self._nearest_zero.any():  # the bounds may force a fit that is larger than b
            size = np.maximum(b_norms, lengths(self._nearest_zero / self._column_scale * norms[:, None]))
        self._is_nonzero = size > 0
        self.b_scale = unit_scale(size)
        self.size = np.where(self._is_nonzero, size * self.b_scale, 1)
        with np.errstate(over="ignore", under="ignore"):
            self._factors = self.b_scale / self._column_scale
        self._factors_fit = self._factors.min(initial=1) > 1e-300 and self._factors.max(initial=1) < 1e300

    def variables(self, start: Floats | None, cost: float = 0.0) -> BoxedVariables:
        """Return the bounds, the cost and a feasible x in the solvers' units. That is ``start`` where it is of use."""
        with np.errstate(over="ignore", under="ignore"):
            lower = read_only(self._to_solver(self._lower))
            upper = read_only(self._to_solver(self._upper))
            x = self._to_solver(self._nearest_zero)
            if start is not None:
                warm = self._to_solver(np.clip(start, self._lower, self._upper))
                usable = self._is_nonzero & (np.abs(warm - x).max(axis=0, initial=0) <= _MAX_START)
                x[:, usable] = warm[:, usable]
        return BoxedVariables(lower, upper, x, cost * self.b_scale * self._column_scale if cost else None)

    def fits(self, x: Floats, rnorm: Floats, violation: Floats) -> ColumnFits:
        """Return the solvers' results in the caller's units. An x that overflows there is not certified."""
        with np.errstate(over="ignore"):
            x = x / self._factors if self._factors_fit else np.ldexp(x, -self._exponents())
        x = np.minimum(np.maximum(x, self._lower), self._upper)
        kkt = np.where(np.isfinite(x).all(axis=0), violation / self.size, np.inf)
        return ColumnFits(x, rnorm / self.b_scale, kkt)

    def _to_solver(self, values: Floats) -> Floats:
        return values * self._factors if self._factors_fit else np.ldexp(values, self._exponents())

    def _exponents(self) -> Any:
        """Return the factors' logarithms to base 2, which serve where float64 cannot hold the factors."""
        return np.frexp(self.b_scale)[1] - np.frexp(self._column_scale)[1]
