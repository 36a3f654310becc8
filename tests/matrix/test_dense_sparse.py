"""Products and moments of Dense and Sparse, at sizes on either side of every vector width and panel."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from layouts import LAYOUTS
from numpy.testing import assert_allclose, assert_array_equal

import sparsekit as sk
from sparsekit._core import threads
from sparsekit._solver import switches
from sparsekit.matrix import Dense, Sparse
from sparsekit.matrix._convert import as_matrix

SHAPES = [(1, 1), (1, 9), (7, 1), (3, 5), (8, 4), (17, 13), (33, 31), (257, 3), (5, 1031), (4099, 7)]


def counts(rng, shape):
    return rng.integers(1, 100, shape) * (rng.random(shape) < 0.6) * 1.0


@pytest.mark.parametrize("layout", LAYOUTS)
def test_products(rng, layout):
    for n, p in SHAPES:
        X = counts(rng, (n, p))
        matrix = as_matrix(LAYOUTS[layout](X))
        assert matrix.shape == (n, p)
        assert_array_equal(matrix.toarray(), X)
        for tail in [(), (1,), (2,), (3,), (5,), (8,), (9,), (19,)]:
            V, B = rng.normal(size=(n, *tail)), rng.normal(size=(p, *tail))
            B[rng.random(p) < 0.3] = 0
            assert_allclose(matrix.rmatmul(V), X.T @ V, atol=1e-9)
            assert_allclose(matrix.rmatmul(np.asfortranarray(V)), X.T @ V, atol=1e-9)
            assert_allclose(matrix @ B, X @ B, atol=1e-9)
        for count in (0, 1, 6, 2 * p):
            indices, V = rng.integers(p, size=count), rng.normal(size=(n, 3))
            assert_allclose(matrix._correlate(V, indices), X[:, indices].T @ V, atol=1e-9)
            assert_array_equal(sp.csc_array(matrix.columns(indices)).toarray(), X[:, indices])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_moments(rng, layout):
    for n, p in SHAPES:
        X, weights = counts(rng, (n, p)), np.r_[1, rng.choice([0, 0.3, 2], n - 1)]
        X[:, -1], weights = np.where(weights > 0, 7, 3), weights / weights.sum()
        means, variances = as_matrix(LAYOUTS[layout](X))._moments(weights)
        assert_allclose(means, weights @ X, atol=1e-11)
        assert_allclose(variances, weights @ (X - weights @ X) ** 2, atol=1e-9)
        assert variances[-1] == 0  # constant where it has weight


@pytest.mark.parametrize("layout", ["fortran", "c", "csc"])
def test_a_large_mean_costs_no_digits(rng, layout):
    X = rng.normal(size=(501, 3)) + 1e9
    assert_allclose(as_matrix(LAYOUTS[layout](X))._moments(np.full(501, 1 / 501))[1], (X - 1e9).var(axis=0), rtol=1e-11)


@pytest.mark.parametrize("layout", ["fortran", "c", "float32 fortran", "float32 c", "csc"])
def test_threads_share_large_products(rng, layout):
    for n, p in [(2003, 301), (40_001, 13), (11, 50_003)]:
        X, V, B = counts(rng, (n, p)), rng.normal(size=(n, 5)), rng.normal(size=(p, 3))
        matrix = as_matrix(LAYOUTS[layout](X))
        with threads.limit(2):
            assert_allclose(matrix.rmatmul(V), X.T @ V, atol=1e-8)
            assert_allclose(matrix @ B, X @ B, atol=1e-8)
            assert_allclose(matrix._moments(np.full(n, 1 / n)), [X.mean(axis=0), X.var(axis=0)], atol=1e-7)


def test_float_arrays_and_csc_are_used_in_place(rng):
    for dtype, order in itertools.product([np.float32, np.float64], "CF"):
        X = np.array(rng.normal(size=(9, 8)), dtype, order=order)
        for view in (X, X[1:, 2:]):
            assert np.shares_memory(Dense(view)._array, X)
    for layout in ("csc", "int64 indices"):
        X = LAYOUTS[layout](counts(rng, (9, 8)))
        assert np.shares_memory(Sparse(X)._csc.data, X.data) and np.shares_memory(Sparse(X)._csc.indices, X.indices)


@pytest.mark.parametrize("layout", ["fortran", "c", "csc"])
def test_empty_matrices_and_wrong_operands(layout):
    for n, p in [(0, 3), (3, 0), (3, 2)]:
        matrix = as_matrix(LAYOUTS[layout](np.zeros((n, p))))
        assert_array_equal(matrix.rmatmul(np.ones((n, 2))), np.zeros((p, 2)))
        assert_array_equal(matrix @ np.ones(p), np.zeros(n))
        assert matrix.rmatmul(np.ones((n, 0))).shape == (p, 0)
    with pytest.raises(ValueError, match=r"V must have shape \(3,\)"):
        matrix.rmatmul(np.ones(2))
    with pytest.raises(ValueError, match=r"B must have shape \(2,\)"):
        matrix @ np.ones(3)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sweeps_over_float32_columns_in_place(rng, monkeypatch, family, weighted):
    monkeypatch.setattr(switches, "off", {"float32", "samples"})
    X = np.asfortranarray(rng.normal(size=(103, 1200)), np.float32)
    y, weights = X[:, :3].sum(axis=1) > 0, rng.uniform(1, 2, 103) if weighted else None
    options = {"weights": weights, "groups": 4, "n_lambdas": 6, "tol": 1e-9}
    single, double = (sk.grpnet(A, y, family, **options) for A in (X, X.astype(float)))
    assert_allclose(single.coef, double.coef, atol=1e-5)
