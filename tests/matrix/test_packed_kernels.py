"""The kernels for long lines of calls, and for their products with each other."""

import numpy as np
import pytest
from test_matrices import impute, random_calls

import sparsekit as sk
from sparsekit.matrix import Genotypes, check_matrix
from sparsekit.matrix._genotypes import bits
from sparsekit.matrix._genotypes.genotypes import _encode


@pytest.mark.parametrize("n", [4095, 4096, 33_001])
def test_long_lines(n, rng):
    calls = random_calls(rng, n, 9)
    check_matrix(Genotypes(calls), impute(calls))


@pytest.mark.parametrize(("n", "p", "k"), [(1, 4, 1), (63, 70, 64), (130, 2100, 5), (33_001, 12, 12)])
@pytest.mark.parametrize("threads", [1, 2])
def test_products_of_lines(n, p, k, threads, rng):
    calls, fills = random_calls(rng, n, p), rng.uniform(0.1, 2, p)  # a column of twos gives the largest counts
    A = np.where(calls < 0, fills, calls)
    for weights in (np.ones(n), 0.3 * (rng.random(n) < 0.7)):
        expected = A[weights > 0].T @ A[weights > 0, :k]
        np.testing.assert_allclose(bits.cross(_encode(calls), fills, k, weights, threads), expected, rtol=1e-11)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"standardize": True}])
def test_a_path_through_the_gram_matrix_is_optimal(weighted, options, rng):
    calls, Z = random_calls(rng, 1500, 300), rng.normal(1, 1, (1500, 2))
    A = np.column_stack([Z, impute(calls)])
    y, weights = A @ rng.normal(size=302), (rng.random(1500) < 0.8) | (not weighted)
    options = options | {"weights": 1.0 * weights, "penalty": {0: 0, 1: 0}, "n_lambdas": 12, "tol": 1e-9}
    path, expected = sk.grpnet(sk.matrix.hstack([Z, Genotypes(calls)]), y, **options), sk.grpnet(A, y, **options)
    assert path.n_active[-1] > 200
    np.testing.assert_allclose(path.predict(A), expected.predict(A), atol=1e-6)
