"""The gradient of the loss at given coefficients, from the rows or from a Gram matrix."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._core.types import Floats, index_range
from ...families._internal import Response, by_response
from ...matrix._internal import Operator, Scaling
from .conditions import Gradient

# A sum of float64 terms may be wrong by this share of their size, and no fit is blamed for that.
_ROUNDING = 40 * float(np.finfo(float).eps)
# Large coefficients have large rounding errors, but they cannot excuse more than this share of the first residual.
_MOST_EXCUSED = 1e-5


class PenalizedColumns(NamedTuple):
    """The columns whose coefficients the penalty is charged on: those of a matrix, centred and scaled."""

    matrix: Operator
    scaling: Scaling


class RowGradients:
    """Gradients of a family's loss, in the coefficients of the ``penalized`` columns.

    ``column_sizes`` bound the root mean squares of the columns of X. ``weights`` sum to 1, and ``offset`` has the shape
    of the linear predictor.

    Attributes
    ----------
    residual_size : float
        The root mean square of the residuals, with no coefficient and the family's first guess at the intercept.
    """

    def __init__(
        self,
        X: Operator,
        column_sizes: Floats,
        penalized: PenalizedColumns,
        response: Response,
        weights: Floats,
        offset: Floats,
        has_intercept: bool,
    ) -> None:
        self._X = X
        self._column_sizes = column_sizes
        self._penalized = penalized
        self._has_intercept = has_intercept
        self._loss = response.loss(weights)
        self._hessian = self._loss.hessian()
        self._inverse_weights = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        self._offset = by_response(offset)
        guess = np.zeros(response.K)
        if has_intercept:
            with suppress(ValueError):  # other data, which lacks a class or has no counts, allows no guess
                guess = response.first_intercept(weights, offset)
        start = self._offset + guess[:, None]
        self.residual_size = self._size(self._loss(start)[1])
        self._least_error = _ROUNDING * (self.residual_size + self._sensitivity(start, 0.0))

    def at(self, lambdas: Floats, coefs: Floats, intercepts: Floats) -> Iterator[Gradient]:
        """Yield the gradient at each of L fits, for coefficients of shape (L, p, K) in the units of X."""
        count, p, K = coefs.shape
        centres, factors, spreads, units = self._penalized.scaling
        used = np.flatnonzero(coefs.any(axis=(0, 2)))
        table = coefs[:, used].transpose(1, 0, 2).reshape(len(used), count * K)
        etas = self._X.combine(used, table).T.reshape(count, K, -1) + intercepts[:, :, None] + self._offset
        etas = np.ascontiguousarray(etas)
        residuals = np.array([self._loss(eta)[1] for eta in etas])
        overflowed = ~np.isfinite(residuals).all(axis=(1, 2))
        residuals[overflowed] = 0
        products = self._penalized.matrix.correlate(residuals.reshape(count * K, -1).T).reshape(p, count, K)
        for fit, lam in enumerate(lambdas):
            if overflowed[fit]:
                yield Gradient(np.full((p, K), np.inf), np.zeros(p), np.inf)
                continue
            error = self._residual_error(etas[fit], (self._column_sizes @ np.abs(coefs[fit])).max())
            # The sum of the residuals enters each column's gradient times that column's mean, which may be huge.
            # So only what exceeds its rounding error is counted, and at lambda 0 the intercept alone answers for that.
            sums = residuals[fit].sum(axis=1)
            excess = sums - sums.clip(-error, error) if self._has_intercept else np.zeros(K)
            gradient = -factors[:, None] * (products[:, fit] - centres[:, None] * sums)
            if lam > 0:
                gradient -= (units * centres)[:, None] * excess
            from_means = _ROUNDING * self.residual_size + (0 if lam > 0 else np.abs(excess).max())
            errors = error * spreads + from_means * np.abs(centres * factors)
            yield Gradient(gradient, errors, float(np.linalg.norm(excess)))

    def _residual_error(self, eta: Floats, terms: float) -> float:
        """Return the rounding error in the residuals, if eta is a sum of ``terms`` of that size, which may cancel."""
        return self._least_error + min(_ROUNDING * self._sensitivity(eta, terms), _MOST_EXCUSED * self.residual_size)

    def _sensitivity(self, eta: Floats, terms: float) -> float:
        """Return how far the residuals would move if eta, and the terms in it, were wrong by their whole size."""
        return self._size(self._hessian.at(eta) * (np.abs(eta) + terms + (not self._loss.quadratic)))

    def _size(self, weighted: Floats) -> float:
        """Return the root mean square of values of shape (K, n) that are already multiplied by their rows' weights."""
        return float(np.sqrt((weighted * self._inverse_weights * weighted).sum()))


class GramGradients:
    """Gradients of ``b'Gb / 2 - xty'b``. ``spreads`` are the square roots of the diagonal of G."""

    def __init__(self, gram: Operator, xty: Floats, spreads: Floats) -> None:
        self._gram = gram
        self._xty = xty
        self._spreads = spreads
        self.residual_size = float((np.abs(xty)[spreads > 0] / spreads[spreads > 0]).max(initial=0))

    def at(self, lambdas: Floats, coefs: Floats, intercepts: Floats) -> Iterator[Gradient]:
        """Yield the gradient at each of L fits, for coefficients of shape (L, p, 1)."""
        used = index_range(len(self._xty))[coefs.any(axis=(0, 2))]
        products = self._gram.combine(used, np.ascontiguousarray(coefs[:, used, 0].T))
        for fit in range(len(lambdas)):
            terms = float(self._spreads @ np.abs(coefs[fit, :, 0]))
            error = _ROUNDING * self.residual_size + min(_ROUNDING * terms, _MOST_EXCUSED * self.residual_size)
            yield Gradient((products[:, fit] - self._xty)[:, None], error * self._spreads, 0.0)
