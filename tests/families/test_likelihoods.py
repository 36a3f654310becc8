"""The full likelihood from a deviance, against SciPy's densities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_families import Correlated
from referee import cox_loss
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit, logsumexp, softmax

import sparsekit as sk
from sparsekit.families import Cox, Huber, NegativeBinomial, Tweedie
from sparsekit.families._names import as_family
from sparsekit.families._response import Response


def assert_likelihood(family, y, etas, weights, log_density, n_dispersions, rtol=1e-9):
    response = Response(as_family(family), y, len(weights))
    deviances = [2 * weights.sum() * response.family.loss(y, eta, weights / weights.sum()) for eta in etas]

    def least(eta):
        if not n_dispersions:
            return -2 * np.sum(weights * log_density(eta))
        return minimize_scalar(lambda u: -2 * weights @ log_density(eta, np.exp(u)), bounds=(-8, 5)).fun

    assert_allclose(response.minus_two_log_likelihood(weights, deviances), list(map(least, etas)), rtol=rtol)
    assert response.n_dispersions == n_dispersions


@pytest.fixture
def rows(rng):
    return rng.normal(size=(2, 40)), rng.integers(4, size=40).astype(float)


def test_counts_and_measurements(rng, rows):
    y, amounts = rng.poisson(np.exp(rows[0][0] + 1)), rng.gamma(3, np.exp(rows[0][0]) / 3)
    assert_likelihood("poisson", y, *rows, lambda eta: stats.poisson.logpmf(y, np.exp(eta)), 0)
    assert_likelihood(
        NegativeBinomial(0.4), y, *rows, lambda eta: stats.nbinom.logpmf(y, 2.5, expit(np.log(2.5) - eta)), 0
    )
    assert_likelihood("gaussian", y, *rows, lambda eta, phi: stats.norm.logpdf(y, eta, np.sqrt(phi)), 1)

    def gamma(eta, phi):
        return stats.gamma.logpdf(amounts, 1 / phi, scale=phi * np.exp(eta))

    assert_likelihood("gamma", amounts, *rows, gamma, 1, rtol=1e-7)


def test_classes_and_proportions(rng, rows):
    etas, trials = rows[0], rows[1] + 1
    y, wins = rng.integers(2, size=40), rng.binomial(trials.astype(int), 0.4)
    assert_likelihood("probit", y, *rows, lambda eta: stats.bernoulli.logpmf(y, stats.norm.cdf(eta)), 0)
    assert_likelihood(
        "binomial", wins / trials, etas, trials, lambda e: stats.binom.logpmf(wins, trials, expit(e)) / trials, 0
    )
    counts, wide = rng.multinomial(5, [0.2, 0.3, 0.5], 40), rng.normal(size=(1, 40, 3))

    def multinomial(eta):
        return stats.multinomial.logpmf(counts, 5, softmax(eta, axis=1)) / 5

    assert_likelihood("multinomial", counts / 5, wide, np.full(40, 5.0), multinomial, 0)


@pytest.mark.parametrize(("power", "phi"), [(1.2, 2), (1.5, 0.02), (1.5, 4), (1.9, 1)])
def test_tweedie_against_its_series(rng, rows, power, phi):
    shape, numbers = (2 - power) / (power - 1), np.arange(1, 900)[:, None]

    def parts(eta, phi):
        return np.exp((2 - power) * eta) / (phi * (2 - power)), phi * (power - 1) * np.exp((power - 1) * eta)

    def log_density(eta, phi):
        rate, scale = parts(eta, phi)
        terms = stats.poisson.logpmf(numbers, rate) + stats.gamma.logpdf(y + (y == 0), numbers * shape, scale=scale)
        return np.where(y > 0, logsumexp(terms, axis=0), -rate)

    rate, scale = parts(rows[0][0], phi)
    y = rng.gamma(shape * rng.poisson(rate), scale)
    assert_likelihood(Tweedie(power), y, *rows, log_density, 1, rtol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox(rng, rows, ties):
    y, weights = sk.Surv(rng.integers(1, 9, 40), rng.random(40) < 0.7), rows[1]
    assert_likelihood(Cox(ties), y, *rows, lambda eta: -cox_loss(y, eta, weights, ties)[0] / weights.sum(), 0)


def test_a_loss_that_is_no_likelihood_and_a_perfect_fit():
    for family, y in [(Huber(), np.ones(3)), (Correlated(), np.ones((3, 3)))]:
        assert Response(family, y, 3).minus_two_log_likelihood(np.ones(3), 1.0) is None
    for name in ("gaussian", "gamma", "tweedie"):
        assert Response(as_family(name), np.ones(3), 3).minus_two_log_likelihood(np.ones(3), 0.0) == -np.inf
