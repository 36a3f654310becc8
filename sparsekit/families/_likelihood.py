"""Minus twice the log-likelihood, constants included, from a fit's deviance.

A weight counts its row that many times. Where the deviance D is in units of a dispersion phi, the result is the least
over phi of ``D / phi`` less twice the log-likelihood of a perfect fit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from .._core.types import Floats
from ._amounts import NEGLIGIBLE, Gamma, Tweedie
from ._base import Family
from ._categorical import Binomial, Multinomial, Probit
from ._cox import Cox
from ._numeric import Gaussian, NegativeBinomial, Poisson

_STEP = 0.01  # of the grids in log phi


class Likelihood(NamedTuple):
    minus_two_log: Callable[[Any, Any, Floats, Floats], Floats]  # of the family, y, weights and deviances
    n_dispersions: int


def likelihood_of(family: Family) -> Likelihood | None:
    if family._has_own_loss():
        return None
    return next((likelihood for kind, likelihood in _LIKELIHOODS.items() if isinstance(family, kind)), None)


def _gaussian(family: Gaussian, y: Floats, weights: Floats, deviances: Floats) -> Floats:
    """Several responses share one variance."""
    count = weights.sum() * y[0].size
    with np.errstate(divide="ignore"):
        return count * (np.log(2 * np.pi * deviances / count) + 1)


def _poisson(family: Poisson, y: Floats, weights: Floats, deviances: Floats) -> Floats:
    return deviances - 2 * weights @ (xlogy(y, y) - y - gammaln(y + 1))


def _negative_binomial(family: NegativeBinomial, y: Floats, weights: Floats, deviances: Floats) -> Floats:
    return deviances - 2 * family._best_log_likelihood(y, weights)


def _classes(family: Family, y: Floats, weights: Floats, deviances: Floats) -> Floats:
    """The weight of a row of proportions is its number of trials."""
    shares = np.column_stack([y, 1 - y]) if y.ndim == 1 else y
    mixed = shares.max(axis=1) < 1
    shares, trials = shares[mixed], weights[mixed]
    counts = trials[:, None] * shares
    return deviances - 2 * (gammaln(trials + 1).sum() + (xlogy(counts, shares) - gammaln(counts + 1)).sum())


def _cox(family: Cox, y: Any, weights: Floats, deviances: Floats) -> Floats:
    """In a perfect fit, only the rows that fail at a time are at risk then."""
    sets = family._risk_sets(y, weights)[0]
    tied, count = np.bincount(sets.event_times, weights[sets.event_rows]), np.bincount(sets.event_times)
    efron = gammaln(count + 1) / count - np.log(count) if family.ties == "efron" else 0
    return deviances + 2 * tied @ (np.log(tied) + efron)


def _gamma(family: Gamma, y: Floats, weights: Floats, deviances: Floats) -> Floats:
    def best(steps: Floats) -> Floats:
        shape = np.exp(-_STEP * steps)
        stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape)
        return weights.sum() * np.where(shape < 1e3, xlogy(shape, shape) - shape - gammaln(shape), stirling)

    return _profiled(best, deviances, weights.sum()) + 2 * weights @ np.log(y)


def _tweedie(family: Tweedie, y: Floats, weights: Floats, deviances: Floats) -> Floats:
    """A zero is certain in a perfect fit. Any other row's density depends only on ``y^(2-p) / phi``."""
    logs, weights, power = np.log(y[y > NEGLIGIBLE]), weights[y > NEGLIGIBLE], family.power
    places = ((2 - power) * logs - np.log(2 - power)) / _STEP
    # Each row is shared among three points of a grid, so that sums over the rows interpolate a parabola.
    nearest = np.rint(places)
    low, off = nearest.min() - 1, places - nearest
    bins = (nearest - low).astype(np.intp) + np.arange(-1, 2)[:, None]
    masses = np.bincount(bins.ravel(), (weights * [off * (off - 1) / 2, 1 - off**2, off * (off + 1) / 2]).ravel())

    def best(steps: Floats) -> Floats:
        rates = np.exp(_STEP * np.arange(low - steps[-1], low + len(masses) - steps[0]))
        return np.correlate(_compound_density(rates, (2 - power) / (power - 1)), masses)[::-1]

    return _profiled(best, deviances, weights.sum()) + 2 * weights @ logs


def _compound_density(rates: Floats, shape: float) -> Floats:
    """The log of y times the density, at its mean y, of a sum of Poisson-many gamma amounts.

    The terms of the series are a bell in the number of amounts. Where it is wide, a stride loses nothing.
    """
    widths = np.sqrt(rates / (1 + shape))
    result, exact = np.log(rates * shape / (1 + shape) / (2 * np.pi)) / 2, rates * min(shape, 1) < 1e6
    rate, stride = rates[exact, None], np.maximum(np.floor(widths[exact, None] / 1.5), 1)
    counts = np.maximum(np.rint(rate) - 20 * stride, 1) + stride * np.arange(41)
    terms = counts * (np.log(rate) + shape * np.log(rate * shape)) - gammaln(counts + 1) - gammaln(counts * shape)
    result[exact] = logsumexp(terms, axis=1) + (np.log(stride) - rate * (1 + shape))[:, 0]
    return result


def _profiled(best: Callable[[Floats], Floats], deviances: Floats, count: float) -> Floats:
    """``best`` is the log-likelihood of a perfect fit, at consecutive steps of log phi."""
    result, inexact = np.full(len(deviances), -np.inf), deviances > 0
    if inexact.any():
        guesses = np.log(deviances[inexact] / count)
        steps = np.arange((guesses.min() - 7) // _STEP, (guesses.max() + 4) // _STEP)
        values = np.outer(deviances[inexact], np.exp(-_STEP * steps)) - 2 * best(steps)
        least = values.argmin(axis=1).clip(1, len(steps) - 2)
        left, middle, right = (values[np.arange(len(least)), least + side] for side in (-1, 0, 1))
        result[inexact] = middle - (left - right) ** 2 / (8 * (left + right - 2 * middle))
    return result


_LIKELIHOODS: dict[type, Likelihood] = {
    Gaussian: Likelihood(_gaussian, 1),
    Binomial: Likelihood(_classes, 0),
    Probit: Likelihood(_classes, 0),
    Multinomial: Likelihood(_classes, 0),
    Poisson: Likelihood(_poisson, 0),
    NegativeBinomial: Likelihood(_negative_binomial, 0),
    Cox: Likelihood(_cox, 0),
    Gamma: Likelihood(_gamma, 1),
    Tweedie: Likelihood(_tweedie, 1),
}
