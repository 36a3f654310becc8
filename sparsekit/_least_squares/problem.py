"""A least-squares problem whose arguments have been checked, and the form in which every route answers it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, read_only
from ..matrix._internal import Operator


class LeastSquaresProblem(NamedTuple):
    """The data of ``min sum_i w_i (A x - b)_i^2`` for k right-hand sides, in the caller's units.

    Attributes
    ----------
    A
        The matrix, of shape (n, p).
    B
        The right-hand sides, of shape (n, k).
    weights
        The w, of shape (n,), or None for ones.
    start
        The warm starts, of shape (p, k), or None.
    tol, steps
        The largest violation that counts as converged, and the most steps for one right-hand side.
    """

    A: Operator
    B: Floats
    weights: Floats | None
    start: Floats | None
    tol: float
    steps: int

    def row_weights(self) -> Floats:
        """Return the weights, or ones if there are none, as a read-only array."""
        return read_only(np.ones(len(self.B)) if self.weights is None else self.weights)

    def take(self, which: Indices) -> "LeastSquaresProblem":
        """Return the problem for some of the right-hand sides."""
        start = None if self.start is None else self.start[:, which]
        return self._replace(B=self.B[:, which], start=start)


@dataclass
class ColumnFits:
    """The solutions x of shape (p, k), with a residual norm and a relative KKT violation for each column."""

    x: Floats
    rnorm: Floats
    kkt: Floats

    def uncertified(self, tol: float) -> Indices:
        """Return the columns whose violation is over ``tol``, or is NaN."""
        return np.flatnonzero(~(self.kkt <= tol))

    def put(self, which: Indices | list[int], fits: "ColumnFits") -> None:
        """Replace the given columns with those of ``fits``."""
        self.x[:, which] = fits.x
        self.rnorm[which] = fits.rnorm
        self.kkt[which] = fits.kkt
