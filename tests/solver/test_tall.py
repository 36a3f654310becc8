"""Tall and categorical data: Hessians from the rows, codes for factors, and predicted solutions."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from referee import FAMILIES, response, some_fits, violations

import sparsekit as sk
from sparsekit.matrix._categorical.factors import CodedFactors, with_factors


def skewed_codes(rng, n, widths):
    shares = [1 / np.arange(1, width + 1) for width in widths]
    return np.array([rng.choice(len(share), n, p=share / share.sum()) for share in shares], np.int32)


def one_hot(codes, widths):
    return np.hstack([row[:, None] == np.arange(width) for row, width in zip(codes, widths, strict=True)]).astype(float)


def test_factors_are_their_indicators(rng):
    widths = [3, 1, 7]
    codes = skewed_codes(rng, 50, widths)
    codes[2, :5] = -1
    numbers, is_level = rng.normal(size=(50, 2)), np.r_[[True] * 3, False, [True] * 8, False]
    expected = np.empty((50, 13))
    expected[:, is_level], expected[:, ~is_level] = one_hot(codes, widths), numbers
    matrix = with_factors(sk.matrix.Dense(numbers), CodedFactors(codes, widths), is_level)
    assert_allclose(matrix.toarray(), expected)
    sk.matrix.check_matrix(matrix)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("grouped", [False, True])
def test_one_hot_columns_are_certified_in_any_storage(rng, family, grouped):
    widths = [2, 5, 30, 3, 160 if grouped else 20]
    codes = skewed_codes(rng, 1500, widths)
    X = np.c_[one_hot(codes, widths), rng.normal(3, 2, size=(1500, 2))]
    y = response(rng, np.c_[X[:, -2:] / 2 - 1.5, X[:, :12]], family)
    options = {"groups": np.arange(7).repeat([*widths, 1, 1]) if grouped else None, "standardize": True}
    options |= {"weights": rng.choice([0, 1, 2], 1500), "n_lambdas": 30}
    stacked = sk.matrix.hstack([CodedFactors(codes, widths), X[:, -2:]])
    for stored in (sp.csc_array(X), stacked):
        path = sk.grpnet(stored, y, family, **options)
        assert violations(some_fits(path, [5, 15, -1]), X, y, family, **options).max() <= 1.01e-4


@settings(max_examples=max(settings.default.max_examples // 3, 1))
@given(seed=st.integers(0, 2**32))
def test_any_table_of_factors_is_certified(seed):
    rng = np.random.default_rng(seed)
    n, widths = rng.choice([150, 1100]), rng.choice([1, 2, 6, 28, 45], rng.integers(1, 5)).tolist()
    codes = skewed_codes(rng, n, widths)
    if rng.random() < 0.3:  # nested factors
        codes[0] = codes[-1] % widths[0]
    codes[rng.random(codes.shape) < rng.choice([0, 0.3])] = -1
    X = one_hot(codes, widths) * rng.choice([1, 1, 2.5], len(widths)).repeat(widths)
    X[:, -widths[-1] :] *= rng.normal(size=(n, 1)) if rng.random() < 0.3 else 1  # a slope for each level
    X, family = np.c_[rng.normal(size=(n, 1)), X], rng.choice(FAMILIES).item()
    y = response(rng, X, family)
    options = {
        "groups": np.arange(len(widths) + 1).repeat([1, *widths]) if rng.random() < 0.7 else None,
        "l1_ratio": rng.choice([1, 1, 0.5, 0]),
        "intercept": bool(rng.random() < 0.8),
        "standardize": bool(rng.random() < 0.5),
    }
    tol = rng.choice([1e-4, 1e-7])
    path = sk.grpnet(sp.csc_array(X), y, family, n_lambdas=rng.choice([3, 25]), tol=tol, **options)
    fits = some_fits(path, [len(path.lambdas) // 2, -1])
    # Ridge goes so deep that the gradient's rounding shows.
    assert (violations(fits, X, y, family, **options) <= 1.01 * tol + 1e-10 + 1e-13 / fits.lambdas).all()


@pytest.mark.parametrize(("family", "dtype"), [("binomial", float), ("poisson", np.float32), ("multinomial", float)])
@pytest.mark.parametrize("n_threads", [1, 2])
def test_windows_of_lambdas_are_certified(rng, family, dtype, n_threads):
    X = np.asfortranarray((rng.normal(size=(60_000, 40)) + rng.normal(size=(60_000, 1))).astype(dtype))
    y = response(rng, X.astype(float) / 2, family)
    path = sk.grpnet(X, y, family, n_lambdas=24, min_ratio=0.1, n_threads=n_threads)
    exact = violations(some_fits(path, np.arange(12, 24, 3)), X.astype(float), y, family)
    assert exact.max() <= 1.01e-4
    assert_allclose(path.kkt[12::3], exact, rtol=0.05, atol=2e-5)


@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_a_rough_hessian_gives_way_to_an_exact_one(rng, scale):
    """Float32 cannot tell these columns apart."""
    X = scale * (rng.normal(size=(3000, 1)) + 1e-4 * rng.normal(size=(3000, 24)))
    y = rng.random(3000) < 1 / (1 + np.exp(-1e4 * (X[:, 0] - X[:, 1]) / scale))
    path = sk.grpnet(X, y, "binomial", lambdas=scale * np.geomspace(1e-5, 1e-7, 8), intercept=False)
    assert violations(path, X, y.astype(float), "binomial", intercept=False).max() <= 1.01e-4


def test_cox_with_matched_pairs(rng):
    """The Hessian is then far from its diagonal bound."""
    pairs = np.arange(2000) // 2
    X = rng.normal(size=(2000, 20)) / 10 + rng.normal(size=(1000, 20))[pairs]
    y = sk.Surv(rng.exponential(np.exp(-3 * X[:, 0])), np.ones(2000, bool), strata=pairs)
    path = sk.grpnet(X, y, "cox", n_lambdas=20)
    assert violations(some_fits(path, [10, -1]), X, y, "cox").max() <= 1.01e-4


def test_a_warm_start_on_a_wide_factor_is_already_optimal(rng):
    X = sp.csc_array(one_hot(skewed_codes(rng, 1200, [40]), [40]))
    y = rng.poisson(np.exp(X @ rng.normal(size=40)))
    path = sk.grpnet(X, y, "poisson", groups=40, n_lambdas=10, tol=1e-7)
    assert sk.grpnet(X, y, "poisson", groups=40, lambdas=path.lambdas[-1], warm_start=path).n_iter[0] == 0


@pytest.mark.verified_afterwards
def test_a_frame_of_factors_takes_memory_like_its_codes(rng):
    codes = skewed_codes(rng, 40_000, [2000, 300, 5])
    frame = pd.DataFrame({f"f{i}": pd.Categorical(row) for i, row in enumerate(codes)})
    y = rng.poisson(np.exp(rng.normal(size=300)[codes[1]] / 2))
    tracemalloc.start()
    path = sk.grpnet(frame, y, "poisson", n_lambdas=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.converged.all() and peak < 30 * codes.nbytes
