"""A problem that is given by its rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._core.types import Floats, Indices, read_only
from ...families._internal import Loss
from ...matrix._internal import Operator, Scaling
from ...penalties._internal import Terms
from .. import switches
from ..compiled import BatchSolver
from ..costs.passes import PANEL, worth_reusing_passes
from .base import ROUNDING, Problem
from .last_pass import TINY, LastPass
from .point import Point

_MEDIAN_SAMPLE = 64  # terms, which are enough for a rough median


def _spread_and_noise(loss: Loss, offset: Floats, weights: Floats, inverse_weights: Floats) -> tuple[float, float]:
    """Return the root mean square of the residual at the offset, and the rounding error in it."""
    value, residual = loss(offset)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.sqrt(((residual * inverse_weights) ** 2 * weights).sum())
        if not (np.isfinite(value) and np.isfinite(spread)):
            raise ValueError("the loss is not finite at the start of the fit: y or offset is too large for it")
        eta_size = np.abs(offset) if loss.quadratic else np.abs(offset) + 1  # a link function rounds even at zero
        sensitivity = loss.hessian().at(offset) * inverse_weights * eta_size
        return spread, ROUNDING * (spread + np.sqrt((sensitivity**2 * weights).sum()))


class DataProblem(Problem):
    """A loss of ``X b + intercept + offset``, where ``offset`` has shape (K, n).

    The norm of a residual times ``whitener``, times a column's spread, bounds their product.
    """

    def __init__(
        self,
        matrix: Operator,
        scaling: Scaling,
        penalty: Terms,
        intercept: bool,
        loss: Loss,
        weights: Floats,
        offset: Floats,
    ) -> None:
        inverse_weights = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        spread, noise = _spread_and_noise(loss, offset, weights, inverse_weights)
        self.is_quadratic = loss.quadratic
        super().__init__(matrix, scaling, penalty, intercept, spread, noise)
        self.loss = loss
        self.weights = read_only(weights)
        self.offset = read_only(offset)
        self.whitener = read_only(np.sqrt(inverse_weights))
        self.solver = BatchSolver(self.ws, loss, self.offset)
        self.interpolates = matrix.indexable and self.constraints is None and "interpolation" not in switches.off
        self._last_pass: LastPass | None = None
        self._reuses_passes = (
            self.interpolates
            and "pass reuse" not in switches.off
            and worth_reusing_passes(matrix, self.groups.K)
            and not scaling.cancels()  # a mixture of products would magnify the digits that a large mean has cost them
        )

    @cached_property
    def sensitivities(self) -> Floats:
        """The most that each term's score can grow when the whitened residual moves a distance of 1."""
        return self.term_spreads * self.penalty_terms.score_slopes()

    @cached_property
    def typical_sensitivity(self) -> float:
        """About the median of `sensitivities`, but never zero."""
        sample = np.sort(self.sensitivities[:: len(self.sensitivities) // _MEDIAN_SAMPLE + 1])
        return float(sample[len(sample) // 2]) + TINY

    def plain_solver(self) -> BatchSolver:
        return BatchSolver(self.ws, self.loss, self.offset, plain=True)

    def residuals(self, points: list[Point]) -> Floats:
        """Return the residual at each point, with shape (points, K, n). The points' terms must all be screened."""
        return self.solver.residuals_at(self.stack(points))

    def predictors(self, points: list[Point]) -> Iterator[Floats]:
        """Yield the linear predictor at each point, for one response and the columns as the solver centres them."""
        self.restrict_to(np.flatnonzero(self.block_of))
        for first in range(0, len(points), PANEL):
            yield from self.solver.predictors_at(self.stack(points[first : first + PANEL]))

    def norms(self, residuals: Floats, terms: Indices | None = None) -> Floats:
        """Return the gradient norms of some terms, or of all, for each residual. Constraints are ignored."""
        if terms is None:
            self.passes += 1
            return self._all_norms(*self._scan(residuals))
        if not len(terms):
            return np.empty((len(residuals), 0))
        split = self.groups.split
        if split == 1:
            return self._group_norms(residuals, terms)
        owners, places = np.unique(self.groups.group_of(terms), return_inverse=True)
        return self._group_norms(residuals, owners)[:, places * split + terms % split]

    def estimate_norms(self, residuals: Floats, tolerable: Floats) -> tuple[Floats, Floats] | None:
        """Return `norms` from the last pass and not from X, with a distance for each residual.

        A term's gradient is within its spread times that distance of the estimate. The result is None if there is no
        last pass, or if a distance is not below the ``tolerable`` one.
        """
        if self._last_pass is None:
            return None
        # The last residual is the furthest from that pass, so it alone gives most refusals, and for less.
        for first in (-1, 0):
            rows = residuals[first:].reshape(-1, self.matrix.shape[0])
            with np.errstate(over="ignore", invalid="ignore"):
                mixture = self._last_pass.mix(rows, self.whitener)
                distances = np.linalg.norm(mixture.errors.reshape(-1, self.groups.K), axis=1)
            if not (distances < tolerable[first:]).all():
                return None
        rounding = self._rounding(rows) - mixture.remainder_sums
        return self._all_norms(self._last_pass.product, rounding, mixture.weights), distances

    def _group_norms(self, residuals: Floats, groups: Indices) -> Floats:
        """Return the gradient norms of all the terms of some groups."""
        rows = residuals.reshape(-1, self.matrix.shape[0])
        columns = self.groups.columns(groups)
        product = self.matrix.correlate(rows.T, columns)
        return self.penalty_terms.norms(product, self._rounding(rows), self.scaling.take(columns), groups)

    def _store_columns(self, columns: Indices) -> None:
        self.matrix.add_columns(columns, self.scaling.take(columns), self.store)

    def _correlate(self, solutions: Floats, residuals: Floats | None) -> tuple[Floats, Floats]:
        if residuals is None:
            residuals = self.solver.residuals_at(solutions)
        return self._scan(residuals)

    def _scan(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return the scanned columns' products with some residuals, and the rounding error in each residual's sum."""
        rows = residuals.reshape(-1, self.matrix.shape[0])
        self._last_pass = None  # frees its product first
        product = self.matrix.correlate(rows.T, self._scanned)
        if self._reuses_passes:
            self._last_pass = LastPass(rows, product)
        return product, self._rounding(rows)

    def _rounding(self, rows: Floats) -> Floats:
        """Return the part of each residual's sum that, times the columns' centres, is taken out of its products."""
        sums = rows.sum(axis=1)
        if self.intercept:  # it has made each sum zero, up to rounding and its own violation
            return np.minimum(np.maximum(sums, -self.noise), self.noise)
        return sums
