"""Families for amounts, such as costs, whose variance is a power of their mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp, xlogy

from .._core import checks
from .._core.types import Floats
from ._base import Family, by_response, one_number_a_row
from ._dispersion import GRID_STEP, profile_dispersion
from ._loss import Loss, RowwiseLoss
from ._traits import Traits

_NEGLIGIBLE = 1e-250  # an amount below this counts as 0, since mu / y could overflow

# These were chosen by hand, for the two densities.
_STIRLING_FROM = 1e3  # from this shape on, Stirling's series stands in for terms of the gamma density that cancel
_NORMAL_FROM = 1e6  # a sum of gamma amounts counts as normal once their number and total shape both average this much
_TERMS_A_SIDE = 20  # of the compound density's series, on each side of its peak
_TERMS_A_WIDTH = 1.5  # where that series is sampled, it is at least this densely


def _best_intercept(power: float, y: Floats, weights: Floats, offset: Floats) -> float:
    """Return the intercept of least loss, at which ``sum(weights * (y - mu) * mu^(1 - power))`` is 0."""
    kept = weights > 0
    y = y[kept]
    weights = weights[kept]
    offset = offset[kept]
    if not offset.any():
        return float(np.log((weights * y).sum() / weights.sum()))
    positive = y > 0
    log_observed = logsumexp((1 - power) * offset[positive] + np.log(y[positive]), b=weights[positive])
    log_expected = logsumexp((2 - power) * offset, b=weights)
    return float(log_observed - log_expected)


class Gamma(Family):
    """Positive amounts, with ``mu = exp(eta)``: the loss of a row is ``log(mu / y) + y / mu - 1``."""

    _traits = Traits(needs_nonnegative_y=True, n_dispersions=1)

    def check(self, y: Any) -> Floats:
        amounts = one_number_a_row(y)
        checks.reject("y", amounts, amounts <= 0, "be positive (Tweedie allows zeros)")
        return amounts

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return _best_intercept(2, y, weights, offset)

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("gamma", by_response(np.log(y)), weights)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        count = weights.sum()

        def perfect_log_likelihood(steps: Floats) -> Floats:
            """Return it without the part ``-log(y)`` of each row, which does not depend on the shape 1 / phi."""
            shape = np.exp(-GRID_STEP * steps)
            exact = xlogy(shape, shape) - shape - gammaln(shape)
            stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape)
            return count * np.where(shape < _STIRLING_FROM, exact, stirling)

        return profile_dispersion(perfect_log_likelihood, deviances, count) + 2 * weights @ np.log(y)


class Tweedie(Family):
    """Amounts that may be 0, such as the total of a policy's claims, with ``mu = exp(eta)``.

    The loss of a row is ``mu^(2-p) / (2-p) - y mu^(1-p) / (1-p)``, plus a constant.

    Parameters
    ----------
    power : float
        p, strictly between 1 (Poisson) and 2 (gamma). The variance is proportional to ``mu^p``.
    """

    _traits = Traits(needs_nonnegative_y=True, n_dispersions=1)

    def __init__(self, power: float = 1.5) -> None:
        self.power = checks.number("power", power, -np.inf)
        if not 1 < self.power < 2:
            raise ValueError(f'power must be above 1 and below 2, but is {power}: 1 is "poisson" and 2 is "gamma"')

    def check(self, y: Any) -> Floats:
        amounts = one_number_a_row(y)
        checks.reject("y", amounts, amounts < 0, "not be negative")
        return amounts

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return _best_intercept(self.power, y, weights, offset)

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        if not weights[y > _NEGLIGIBLE].any():
            raise ValueError("y must have a positive amount in a row of positive weight, but all are zero")

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        # The kernel takes log(y) and the factor w y^(2-p) for a positive amount, and 0 and -w for a zero.
        positive = np.flatnonzero(y > _NEGLIGIBLE)
        logs = np.zeros(len(y))
        logs[positive] = np.log(y[positive])
        factors = -weights
        factors[positive] = weights[positive] * y[positive] ** (2 - self.power)
        return RowwiseLoss("tweedie", by_response(logs), weights, parameter=self.power, factors=factors)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        """Profile the likelihood of y as a sum of Poisson-many gamma amounts.

        A zero is certain in a perfect fit. For any other row, y times the density depends only on the Poisson rate
        ``y^(2-p) / ((2-p) phi)``. With the rows on the same grid in its log as phi, their sum is a correlation.
        """
        positive = y > _NEGLIGIBLE
        logs = np.log(y[positive])
        weights = weights[positive]
        log_rates = (2 - self.power) * logs - np.log(2 - self.power)  # where phi is 1
        first, masses = _spread_on_grid(log_rates / GRID_STEP, weights)
        shape = (2 - self.power) / (self.power - 1)

        def perfect_log_likelihood(steps: Floats) -> Floats:
            rates = np.exp(GRID_STEP * np.arange(first - steps[-1], first + len(masses) - steps[0]))
            return np.correlate(_log_compound_density(rates, shape), masses)[::-1]

        return profile_dispersion(perfect_log_likelihood, deviances, weights.sum()) + 2 * weights @ logs


def _spread_on_grid(places: Floats, weights: Floats) -> tuple[float, Floats]:
    """Share each weight among the three whole numbers nearest its place, so that sums interpolate a parabola.

    Return the first of those numbers, and the total weight at it and at each one after.
    """
    nearest = np.rint(places)
    first = nearest.min() - 1
    gaps = places - nearest
    bins = (nearest - first).astype(np.intp) + np.arange(-1, 2)[:, None]
    shares = np.array([gaps * (gaps - 1) / 2, 1 - gaps**2, gaps * (gaps + 1) / 2])
    masses = np.bincount(bins.ravel(), (weights * shares).ravel())
    return first, masses.astype(np.float64, copy=False)


def _log_compound_density(rates: Floats, shape: float) -> Floats:
    """Return the log of y times the density, at its mean y, of a sum of Poisson-many gamma amounts of this shape.

    The density is a series over the number of amounts, whose terms form a bell about the rate. Where the bell is wide,
    a stride through it loses nothing. Where it is very wide, the normal limit is taken.
    """
    result = np.log(rates * shape / (1 + shape) / (2 * np.pi)) / 2
    by_series = rates * min(shape, 1) < _NORMAL_FROM
    rate = rates[by_series, None]
    width = np.sqrt(rate / (1 + shape))
    stride = np.maximum(np.floor(width / _TERMS_A_WIDTH), 1)
    least_count = np.maximum(np.rint(rate) - _TERMS_A_SIDE * stride, 1)
    counts = least_count + stride * np.arange(2 * _TERMS_A_SIDE + 1)
    log_terms = counts * (np.log(rate) + shape * np.log(rate * shape)) - gammaln(counts + 1) - gammaln(counts * shape)
    result[by_series] = logsumexp(log_terms, axis=1) + (np.log(stride) - rate * (1 + shape))[:, 0]
    return result
