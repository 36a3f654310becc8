"""Families for measurements and counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, logsumexp, ndtri, xlogy

from .._core import checks
from .._core.types import Floats
from ._base import Family, by_response
from ._loss import Loss, RowwiseLoss
from ._traits import Traits


def one_column(y: Any, advice: str = "") -> Any:
    """y without a trailing axis of length 1."""
    shape = np.shape(y)
    if len(shape) == 2 and shape[1] == 1:
        return np.asanyarray(y)[:, 0]
    if len(shape) != 1:
        raise ValueError(f"y must have shape (n,), but has shape {shape}{advice if len(shape) == 2 else ''}")
    return y


def one_number_a_row(y: Any) -> Floats:
    return checks.floats("y", one_column(checks.real_array("y", y)))


def _number_or_auto(name: str, value: Any) -> float | str:
    if not isinstance(value, str):
        return checks.number(name, value, 1e-300)
    if value != "auto":
        raise ValueError(f'{name} must be a positive number or "auto", not {value!r}')
    return value


def _chosen(name: str, value: float | str) -> float:
    if isinstance(value, str):
        raise ValueError(
            f'{name}="auto" is chosen only by grpnet, cv_grpnet and the linear estimators: '
            "give a number here, or the family of a fitted path"
        )
    return value


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    below = weights[order].cumsum()
    return float(values[order[np.searchsorted(below, below[-1] / 2)]])


class Gaussian(Family):
    """Least squares: the loss of a row is ``(y - eta)^2 / 2``."""

    _traits = Traits(is_least_squares=True)

    def check(self, y: Any) -> Floats:
        values = checks.real_array("y", y, '; for classes use family="binomial" or "multinomial"')
        return checks.floats("y", one_column(values, ': for several responses use "multigaussian"'))

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float | Floats:
        target = y - offset
        anchor = target[np.argmax(weights)]  # so that a constant y is matched exactly
        return anchor + np.einsum("i,i...", weights, target - anchor)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("gaussian", by_response(y), weights)


class MultiGaussian(Gaussian):
    """Least squares with K responses: the loss of a row is ``sum_k (y_k - eta_k)^2 / 2``.

    Parameters
    ----------
    grouped : bool
        True selects a group for all responses at once; False for each response separately.
    """

    _traits = Traits(is_least_squares=True, is_multi_response=True)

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

    def __init__(self, delta: float | str = 1.345) -> None:
        self.delta = _number_or_auto("delta", delta)

    def check(self, y: Any) -> Floats:
        return one_number_a_row(y)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        from scipy.optimize import brentq

        def pull(shift: float, delta: float) -> float:
            return float(weights @ (errors - shift).clip(-delta, delta))

        median, delta = _median(y - offset, weights), self.delta
        if isinstance(delta, str):
            return median
        errors = y - offset - median
        reach = min(delta, np.abs(errors).max())  # the best intercept is this near the median
        if not pull(-reach, delta) > 0 > pull(reach, delta):
            return median
        return median + brentq(pull, -reach, reach, (delta,), xtol=1e-16 * reach, disp=False)

    def _estimate(self, y: Floats, eta: Floats, weights: Floats) -> float:
        sizes = np.abs(y - eta)
        typical, mean = _median(sizes, weights), weights @ sizes / weights.sum()
        if typical <= 1e-6 * mean:  # most rows are fitted exactly, as when most of y is 0
            typical = _median(sizes, weights * (sizes > 1e-6 * mean))
        return float(1.345 * typical / ndtri(0.75)) if mean else 1.345

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("huber", by_response(y), weights, parameter=_chosen("delta", self.delta))


class _Counts(Family):
    _traits = Traits(needs_nonnegative_y=True)

    def check(self, y: Any) -> Floats:
        counts = one_number_a_row(y)
        checks.reject("y", counts, counts < 0, "not be a negative count")
        return counts

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return float(np.log((weights * y).sum()) - logsumexp(offset[weights > 0], b=weights[weights > 0]))

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        if not (weights * y).any():
            raise ValueError("y must have a positive count in a row of positive weight, but all are zero")


class Poisson(_Counts):
    """Counts or rates, with the log link: the loss of a row is ``exp(eta) - y eta``."""

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("poisson", by_response(y), weights, (weights * (y - xlogy(y, y))).sum())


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

    def _estimate(self, y: Floats, eta: Floats, weights: Floats) -> float:
        from scipy.optimize import minimize_scalar

        def cost(log_dispersion: float) -> float:
            family = NegativeBinomial(float(np.exp(log_dispersion)))
            return family._compile(y, weights)(by_response(eta))[0] - family._best_log_likelihood(y, weights)

        least = np.log(1e-6 / max(weights @ y / weights.sum(), 1))  # as good as Poisson
        return float(np.exp(minimize_scalar(cost, bounds=(least, np.log(1e6)), method="bounded").x))

    def _perfect(self, y: Floats, weights: Floats) -> float:
        a = _chosen("dispersion", self.dispersion)
        return float((weights * (y * np.logaddexp(0, -np.log(a) - np.log(y + (y == 0))) + np.log1p(a * y) / a)).sum())

    def _best_log_likelihood(self, y: Floats, weights: Floats) -> float:
        """Where every mean is its y."""
        failures = 1 / _chosen("dispersion", self.dispersion)
        return float(-weights @ (betaln(failures, y + 1) + np.log(y + failures))) - self._perfect(y, weights)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        dispersion = _chosen("dispersion", self.dispersion)
        return RowwiseLoss("negative binomial", by_response(y), weights, self._perfect(y, weights), dispersion)
