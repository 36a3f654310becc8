"""How far coefficients are from the optimality conditions, given the gradient of the loss there.

Coefficients and gradients have shape (p, K), and are in the units in which the penalty is charged.
"""

from typing import NamedTuple

import numpy as np

from ..._core.groups import Groups
from ..._core.types import Floats, Mask, index_range
from ...constraints._internal import NormalCones
from ...penalties._internal import Penalty, column_slopes, group_slopes

# At lambda 0 nothing else sets a scale, so a gradient is measured against this share of its natural size.
_UNPENALIZED_SHARE = 1e-4


class Gradient(NamedTuple):
    """The gradient of the loss at one fit.

    Attributes
    ----------
    coefs : ndarray of shape (p, K)
        The gradient in the coefficients.
    errors : ndarray of shape (p,)
        How much of each column's entries may be only rounding.
    intercept : float
        The norm of the gradient in the intercepts, less its rounding error. It is 0 if the model has none.
    """

    coefs: Floats
    errors: Floats
    intercept: float


class Conditions:
    """The optimality conditions of one penalty, with its constraints.

    The natural size of a column's gradient is ``residual_size`` times that column's entry in ``spreads``.
    """

    def __init__(
        self,
        penalty: Penalty,
        l1_ratio: float,
        groups: Groups,
        cones: NormalCones | None,
        residual_size: float,
        spreads: Floats,
    ) -> None:
        self._penalty = penalty
        self._l1_ratio = l1_ratio
        self._cones = cones
        self._residual_size = residual_size
        self._terms = groups.terms_of(index_range(len(spreads) * groups.K)).reshape(-1, groups.K)
        self._excluded = groups.weights == np.inf
        self._weights = np.where(self._excluded, 0, groups.weights)
        self._column_slopes = l1_ratio * column_slopes(penalty, len(spreads))[:, None]
        self._natural_sizes = residual_size * self._least(np.where(spreads > 0, spreads, np.inf)[:, None])
        slopes_at_zero = group_slopes(penalty, np.zeros_like(self._weights), l1_ratio * self._weights)
        self._has_threshold = (self._weights > 0) & (slopes_at_zero + self._least(self._column_slopes) > 0)

    def violation(self, lam: float, coefs: Floats, gradient: Gradient, free: Mask | None = None) -> float:
        """Return the largest violation among the terms and the intercept, each over its own scale.

        If ``free`` is given, the other coefficients were held at zero, and so have no condition to meet.
        """
        terms = self._terms
        norms = self._norms(coefs)
        if not (np.isfinite(gradient.coefs).all() and np.isfinite(norms).all()) or norms[self._excluded].any():
            return np.inf
        slopes = group_slopes(self._penalty, norms, lam * self._l1_ratio * self._weights)
        ridges = lam * (1 - self._l1_ratio) * self._weights
        curvatures = ridges + np.divide(slopes, norms, out=np.zeros_like(norms), where=norms > 0)

        # What the penalty leaves of the negative gradient. At zero, an absolute value has every slope up to its own.
        unbalanced = -gradient.coefs - curvatures[terms] * coefs
        limits = lam * self._column_slopes
        unbalanced -= np.where(coefs == 0, unbalanced.clip(-limits, limits), limits * np.sign(coefs))
        unbalanced[self._excluded[terms] if free is None else ~free] = 0

        # Likewise, the norm of a term that is zero has every slope in a ball.
        allowed = np.where(norms == 0, slopes, 0) + self._norms(gradient.errors[:, None].repeat(coefs.shape[1], 1))
        breach = 0.0
        if self._cones is not None:
            breach = self._cones.breach(coefs)
            doubtful = self._norms(unbalanced) > allowed
            unbalanced = self._cones.remove_from(unbalanced, coefs, doubtful[terms])
        misses = self._norms(unbalanced) - allowed

        scales = np.where(self._has_threshold & (lam > 0), lam * self._weights, self._smooth_scales(lam))
        intercept_scale = min(lam, self._residual_size) if lam > 0 else _UNPENALIZED_SHARE * self._residual_size
        return max(_largest_ratio(np.append(misses, gradient.intercept), np.append(scales, intercept_scale)), breach)

    def _smooth_scales(self, lam: float) -> Floats:
        """Return what each term's violation would be divided by if the term had no threshold."""
        if lam == 0:
            return _UNPENALIZED_SHARE * self._natural_sizes
        return np.minimum(lam * np.where(self._weights > 0, self._weights, 1), self._natural_sizes)

    def _norms(self, values: Floats) -> Floats:
        """Return the Euclidean norm of each term's entries."""
        return np.sqrt(np.bincount(self._terms.ravel(), values.ravel() ** 2))

    def _least(self, values: Floats) -> Floats:
        """Return the least of each term's entries, for values of shape (p, 1)."""
        least = np.full(len(self._weights), np.inf)
        np.minimum.at(least, self._terms.ravel(), values.repeat(self._terms.shape[1]))
        return least


def _largest_ratio(misses: Floats, scales: Floats) -> float:
    """Return the largest positive miss over its scale, or 0 if there is none. NaN counts as infinite."""
    positive = ~(misses <= 0)
    largest = (misses[positive] / scales[positive]).max(initial=0)
    return np.inf if np.isnan(largest) else float(largest)
