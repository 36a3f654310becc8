"""Families for measurements and counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, gammaln, logsumexp, ndtri, xlogy

from .._core import checks
from .._core.types import Floats
from ._base import Family, by_response, one_column, one_number_a_row
from ._loss import HuberLoss, Loss, RowwiseLoss
from ._traits import Traits

_LEAST_PARAMETER = 1e-300  # so that its inverse is finite
_HUBER_DEVIATIONS = 1.345  # Huber's threshold for 95% of the efficiency of least squares, if the errors are normal
_EXACT_FIT = 1e-6  # an error below this share of the mean error counts as none; chosen by hand
# The search for a dispersion a stays within these limits, which were chosen by hand.
_LEAST_OVERDISPERSION = 1e-6  # of a times the mean count; any less is as good as Poisson
_MOST_DISPERSION = 1e6


def _number_or_auto(name: str, value: Any) -> float | str:
    """Check a parameter that is a positive number, or "auto" if it is to be chosen from the data."""
    if not isinstance(value, str):
        return checks.number(name, value, _LEAST_PARAMETER)
    if value != "auto":
        raise ValueError(f'{name} must be a positive number or "auto", not {value!r}')
    return value


def _chosen(name: str, value: float | str) -> float:
    """Return a parameter's number, or raise if it is still "auto"."""
    if isinstance(value, str):
        raise ValueError(
            f'{name}="auto" is chosen only by grpnet, cv_grpnet and the linear estimators: '
            "give a number here, or the family of a fitted path"
        )
    return value


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    cumulative = weights[order].cumsum()
    middle = np.searchsorted(cumulative, cumulative[-1] / 2)
    return float(values[order[middle]])


class Gaussian(Family):
    """Least squares: the loss of a row is ``(y - eta)^2 / 2``."""

    _traits = Traits(is_least_squares=True, n_dispersions=1)

    def check(self, y: Any) -> Floats:
        values = checks.real_array("y", y, '; for classes use family="binomial" or "multinomial"')
        return checks.floats("y", one_column(values, ': for several responses use "multigaussian"'))

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float | Floats:
        target = y - offset
        anchor = target[np.argmax(weights)]  # so that a constant y is matched exactly
        return anchor + np.einsum("i,i...", weights, target - anchor)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("gaussian", by_response(y), weights, quadratic=True)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        count = weights.sum() * y[0].size  # several responses share one variance
        with np.errstate(divide="ignore"):
            return count * (np.log(2 * np.pi * deviances / count) + 1)


class MultiGaussian(Gaussian):
    """Least squares with K responses: the loss of a row is ``sum_k (y_k - eta_k)^2 / 2``.

    Parameters
    ----------
    grouped : bool
        True selects a group for all responses at once; False for each response separately.
    """

    _traits = Traits(is_least_squares=True, is_multi_response=True, n_dispersions=1)

    def __init__(self, grouped: bool = True) -> None:
        self.grouped = checks.flag("grouped", grouped)

    def check(self, y: Any) -> Floats:
        values = Family.check(self, y)
        return values[:, None] if values.ndim == 1 else values


class Huber(Family):
    """Robust regression: with ``e = y - eta``, a row's loss is ``e^2 / 2`` up to ``|e| = delta``, and linear beyond.

    Parameters
    ----------
    delta : float or "auto"
        The threshold, in the units of y. "auto" is 1.345 robust standard deviations of the held-out errors of a first
        fit; the fitted path's ``family`` holds the number.
    """

    _traits = Traits(
        estimable="delta", advice="Check too that delta, {family.delta:.3g}, is not tiny beside the errors in y."
    )

    def __init__(self, delta: float | str = _HUBER_DEVIATIONS) -> None:
        self.delta = _number_or_auto("delta", delta)

    def check(self, y: Any) -> Floats:
        return one_number_a_row(y)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        from scipy.optimize import brentq

        median = _weighted_median(y - offset, weights)
        delta = self.delta
        if isinstance(delta, str):
            return median
        errors = y - offset - median

        def total_residual(shift: float) -> float:
            return float(weights @ (errors - shift).clip(-delta, delta))

        radius = min(delta, np.abs(errors).max())  # the best intercept is this near the median
        if not total_residual(-radius) > 0 > total_residual(radius):
            return median
        return median + brentq(total_residual, -radius, radius, xtol=1e-16 * radius, disp=False)  # to rounding

    def _estimate(self, y: Floats, eta: Floats, weights: Floats) -> float:
        sizes = np.abs(y - eta)
        mean = weights @ sizes / weights.sum()
        if not mean:
            return _HUBER_DEVIATIONS
        median = _weighted_median(sizes, weights)
        if median <= _EXACT_FIT * mean:  # most rows are fitted exactly, as when most of y is 0
            median = _weighted_median(sizes, np.where(sizes > _EXACT_FIT * mean, weights, 0.0))
        return float(_HUBER_DEVIATIONS * median / ndtri(0.75))  # the divisor is the median size of a standard normal

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return HuberLoss(by_response(y), weights, _chosen("delta", self.delta))


class _Counts(Family):
    """What the families for counts share: y is not negative, and the link is the log."""

    _traits = Traits(needs_nonnegative_y=True)

    def check(self, y: Any) -> Floats:
        counts = one_number_a_row(y)
        checks.reject("y", counts, counts < 0, "not be a negative count")
        return counts

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        kept = weights > 0
        log_exposure = logsumexp(offset[kept], b=weights[kept])
        return float(np.log((weights * y).sum()) - log_exposure)

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        if not (weights * y).any():
            raise ValueError("y must have a positive count in a row of positive weight, but all are zero")


class Poisson(_Counts):
    """Counts or rates, with the log link: the loss of a row is ``exp(eta) - y eta``."""

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        perfect = (weights * (y - xlogy(y, y))).sum()
        return RowwiseLoss("poisson", by_response(y), weights, perfect=perfect)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        return deviances - 2 * weights @ (xlogy(y, y) - y - gammaln(y + 1))


class NegativeBinomial(_Counts):
    """Counts with mean ``mu = exp(eta)`` and variance ``mu + a mu^2``, where a is the dispersion.

    The loss of a row is ``(y + 1 / a) log(1 + a mu) - y eta``, plus a constant.

    Parameters
    ----------
    dispersion : float or "auto"
        "auto" maximises the likelihood of the held-out predictions of a first fit; the fitted path's ``family`` holds
        the number.
    """

    _traits = Traits(needs_nonnegative_y=True, estimable="dispersion")

    def __init__(self, dispersion: float | str = 1.0) -> None:
        self.dispersion = _number_or_auto("dispersion", dispersion)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        dispersion = _chosen("dispersion", self.dispersion)
        perfect = self._perfect_loss(y, weights)
        return RowwiseLoss("negative-binomial", by_response(y), weights, perfect=perfect, parameter=dispersion)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        return deviances - 2 * self._perfect_log_likelihood(y, weights)

    def _estimate(self, y: Floats, eta: Floats, weights: Floats) -> float:
        from scipy.optimize import minimize_scalar

        def minus_log_likelihood(log_dispersion: float) -> float:
            family = NegativeBinomial(float(np.exp(log_dispersion)))
            loss, _ = family._compile(y, weights)(by_response(eta))
            return loss - family._perfect_log_likelihood(y, weights)

        mean_count = weights @ y / weights.sum()
        bounds = np.log(_LEAST_OVERDISPERSION / max(mean_count, 1)), np.log(_MOST_DISPERSION)
        return float(np.exp(minimize_scalar(minus_log_likelihood, bounds=bounds, method="bounded").x))

    def _perfect_loss(self, y: Floats, weights: Floats) -> float:
        """Return the kernel's sum where every mean is its y. A row has ``y log(1 + 1 / (a y)) + log(1 + a y) / a``."""
        dispersion = _chosen("dispersion", self.dispersion)
        log_counts = np.log(np.where(y == 0, 1.0, y))
        of_successes = y * np.logaddexp(0, -np.log(dispersion) - log_counts)
        of_failures = np.log1p(dispersion * y) / dispersion
        return float((weights * (of_successes + of_failures)).sum())

    def _perfect_log_likelihood(self, y: Floats, weights: Floats) -> float:
        """Return the log-likelihood where every mean is its y."""
        failures = 1 / _chosen("dispersion", self.dispersion)
        log_coefficients = float(-weights @ (betaln(failures, y + 1) + np.log(y + failures)))
        return log_coefficients - self._perfect_loss(y, weights)
