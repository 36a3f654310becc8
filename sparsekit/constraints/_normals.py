"""What the binding constraints can balance of a gradient, in plain NumPy and SciPy.

A fit is checked with this, so it shares no code with the solver's projections. Coefficients and forces have shape
(p, K), and are in the units in which the penalty is charged.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, Mask, index_range
from ._kinds import Box, Monotone
from ._rows import RowShare
from ._terms import Constraints

# These were chosen by hand.
_NNLS_STEPS = 100  # the most steps that SciPy's NNLS may take, for each row and column of its matrix
_BINDING = 1e-8  # a row binds if it is this near its bound, relative to the norm of the term
# A fit should be feasible whatever the tolerance, so a breach that is more than rounding counts many times over.
_ROUNDED_BREACH = 1e-10
_BREACH_WEIGHT = 1e6


class _Polyhedron(NamedTuple):
    """The constraint ``lower <= A @ coefs.flat[places] <= upper``, whose rows have norm 1."""

    places: Indices
    A: Any
    lower: Floats
    upper: Floats


class NormalCones:
    """The constraints of a fit, for coefficients that are the caller's divided by ``units``."""

    def __init__(self, constraints: Constraints, units: Floats) -> None:
        groups = constraints.groups
        self._units = units
        self._terms = groups.terms_of(index_range(len(units) * groups.K))
        lower, upper = constraints.bounds()
        self._lower = (lower / units)[:, None]
        self._upper = (upper / units)[:, None]
        self._orderings: list[tuple[Indices, float]] = []  # the places of coefficients, and 1 if they rise or else -1
        self._others: list[tuple[Indices, RowShare, int]] = []  # the places, and which group of a share they belong to
        for constraint, targets, share in constraints.by_kind():
            if isinstance(constraint, Box):
                continue
            for member, columns in enumerate(np.split(targets.columns, targets.sizes.cumsum()[:-1])):
                table = columns[:, None] * groups.K + index_range(groups.K)
                spans_responses = share.widths[member] > len(columns)
                constrained_together = [table.ravel()] if spans_responses else table.T
                for places in constrained_together:
                    if isinstance(constraint, Monotone):
                        self._orderings.append((places, 1.0 if constraint.increasing else -1.0))
                    else:
                        self._others.append((places, share, member))

    def breach(self, coefs: Floats) -> float:
        """Return how far the coefficients lie outside their constraints, on the scale of a certificate."""
        norms = self._norms(coefs)
        outside = np.maximum(self._lower - coefs, coefs - self._upper).ravel()
        worst = (outside[norms > 0] / norms[norms > 0]).max(initial=0)
        for places, sign in self._orderings:
            if norms[places[0]] > 0:
                worst = max(worst, -self._rises(coefs, places, sign).min(initial=0) / norms[places[0]])
        for places, A, lower, upper in self._polyhedra(norms > 0, coefs.shape[1]):
            heights = A @ coefs.flat[places]
            worst = max(worst, np.maximum(lower - heights, heights - upper).max(initial=0) / norms[places[0]])
        return float(max(worst, _BREACH_WEIGHT * (worst - _ROUNDED_BREACH)))

    def remove_from(self, forces: Floats, coefs: Floats, wanted: Mask) -> Floats:
        """Return the least that the binding constraints can leave of the forces, in the terms that are ``wanted``."""
        from scipy.optimize import isotonic_regression, nnls

        slack = _BINDING * self._norms(coefs)
        left = np.where(coefs <= self._lower + slack.reshape(coefs.shape), np.maximum(forces, 0), forces)
        left = np.where(coefs >= self._upper - slack.reshape(coefs.shape), np.minimum(left, 0), left)
        for places, sign in self._orderings:
            if not wanted.flat[places[0]]:
                continue
            ends = np.flatnonzero(self._rises(coefs, places, sign) > slack[places[0]]) + 1
            # Coefficients that are tied may move in any way that keeps their order.
            for tied in np.split(places, ends):
                if len(tied) > 1:
                    units = self._units[tied // coefs.shape[1]]
                    ordered = isotonic_regression(left.flat[tied] * units, weights=units**-2, increasing=sign > 0)
                    left.flat[tied] = ordered.x / units
        for places, A, lower, upper in self._polyhedra(wanted.ravel(), coefs.shape[1]):
            heights = A @ coefs.flat[places]
            at_upper = _dense(A[np.flatnonzero(heights >= upper - slack[places[0]])])
            at_lower = _dense(A[np.flatnonzero(heights <= lower + slack[places[0]])])
            normals = np.vstack([at_upper, -at_lower]).T
            size = np.linalg.norm(left.flat[places])
            if normals.size and size > 0:
                multipliers = nnls(normals, left.flat[places] / size, maxiter=_NNLS_STEPS * sum(normals.shape))[0]
                left.flat[places] -= size * (normals @ multipliers)
        return left

    def _norms(self, coefs: Floats) -> Floats:
        """Return the norm of each coefficient's term, flattened."""
        return np.sqrt(np.bincount(self._terms, coefs.ravel() ** 2))[self._terms]

    def _rises(self, coefs: Floats, places: Indices, sign: float) -> Floats:
        """Return the distance of each neighbouring pair from a tie. It is negative if they are in the wrong order."""
        units = self._units[places // coefs.shape[1]]
        return sign * np.diff(coefs.flat[places] * units) / np.hypot(units[1:], units[:-1])

    def _polyhedra(self, wanted: Mask, K: int) -> Iterator[_Polyhedron]:
        """Yield the general constraints on the terms that are wanted. They can be many, so none is kept."""
        for places, share, member in self._others:
            if not wanted[places[0]]:
                continue
            A, lower, upper = share.rows_of(member)
            units = self._units[places // K]
            lengths = np.sqrt((A * A) @ units**2)
            lengths[lengths == 0] = 1
            scaled = A * units / lengths[:, None]
            if sp.issparse(A):
                scaled = sp.csr_array(scaled)
            yield _Polyhedron(places, scaled, lower / lengths, upper / lengths)


def _dense(A: Any) -> Floats:
    return A.toarray() if sp.issparse(A) else A
