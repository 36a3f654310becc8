"""What the last pass over X says about the products with other residuals."""

from typing import NamedTuple

import numpy as np

from ..._core.types import Floats

TINY = 1e-150  # keeps a divisor above zero, and can be squared
# These two were chosen by hand.
_RIDGE = 1e-12  # residuals along a path are nearly dependent
_PRODUCT_ERROR = 1e-12  # a generous share of a product's size, which large weights in a mixture magnify


class ResidualMixture(NamedTuple):
    """Some residuals as ``weights.T @ LastPass.residuals``, plus a remainder."""

    weights: Floats
    remainder_sums: Floats
    errors: Floats  # for each residual: a column's spread times this bounds its centred product with the remainder


class LastPass(NamedTuple):
    """The residuals of a pass over X, and their products with the scanned columns."""

    residuals: Floats  # (k, n)
    product: Floats  # (columns, k)

    def mix(self, residuals: Floats, whitener: Floats) -> ResidualMixture:
        """Project residuals on the span of these. The bound holds for any weights, so they need not be accurate."""
        known = self.residuals * whitener
        given = residuals * whitener
        gram = known @ known.T
        sizes = np.sqrt(gram.diagonal()) + TINY
        gram = gram / sizes / sizes[:, None] + _RIDGE * np.eye(len(gram))
        weights = np.linalg.solve(gram, known @ given.T / sizes[:, None]) / sizes[:, None]
        remainder = residuals - weights.T @ self.residuals
        whitened = remainder * whitener
        errors = np.sqrt(np.einsum("ij,ij->i", whitened, whitened)) + _PRODUCT_ERROR * (sizes @ np.abs(weights))
        return ResidualMixture(weights, remainder.sum(axis=1), errors)
