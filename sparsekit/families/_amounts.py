"""Families for amounts, such as costs, whose variance is a power of their mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from .._core import checks
from .._core.types import Floats
from ._base import Family, by_response
from ._loss import Loss, RowwiseLoss
from ._numeric import one_number_a_row
from ._traits import Traits

NEGLIGIBLE = 1e-250  # an amount below this counts as 0, since mu / y could overflow


def _best_intercept(power: float, y: Floats, weights: Floats, offset: Floats) -> float:
    kept = weights > 0
    y, weights, offset = y[kept], weights[kept], offset[kept]
    if not offset.any():
        return float(np.log((weights * y).sum() / weights.sum()))
    observed = logsumexp((1 - power) * offset[y > 0] + np.log(y[y > 0]), b=weights[y > 0])
    return float(observed - logsumexp((2 - power) * offset, b=weights))


class Gamma(Family):
    """Positive amounts, with ``mu = exp(eta)``: the loss of a row is ``log(mu / y) + y / mu - 1``."""

    _traits = Traits(needs_nonnegative_y=True)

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


class Tweedie(Family):
    """Amounts that may be 0, such as the total of a policy's claims, with ``mu = exp(eta)``.

    The loss of a row is ``mu^(2-p) / (2-p) - y mu^(1-p) / (1-p)``, plus a constant.

    Parameters
    ----------
    power : float
        p, strictly between 1 (Poisson) and 2 (gamma). The variance is proportional to ``mu^p``.
    """

    _traits = Traits(needs_nonnegative_y=True)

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
        if not weights[y > NEGLIGIBLE].any():
            raise ValueError("y must have a positive amount in a row of positive weight, but all are zero")

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        # The kernel tells a zero by the sign of its factor.
        positive, logs, factors = np.flatnonzero(y > NEGLIGIBLE), np.zeros(len(y)), -weights
        logs[positive] = np.log(y[positive])
        factors[positive] *= -(y[positive] ** (2 - self.power))
        return RowwiseLoss("tweedie", by_response(logs), weights, parameter=self.power, factors=factors)
