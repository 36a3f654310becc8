"""``standardize="groups"``."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from problems import STORAGE, correlated, random_problem
from referee import FAMILIES, certified, response, some_fits, violations
from scipy.linalg import block_diag

import sparsekit as sk


def test_matches_cvxpy(rng):
    X, w = correlated(rng, 50, 9, 0.8) * rng.uniform(0.1, 10, 9) + 3, rng.random(50)
    X[:, 2] = X[:, 0] - X[:, 1]
    y, w = response(rng, X, "gaussian"), w / w.sum()
    path = sk.grpnet(X, y, groups=3, weights=w, standardize="groups", lambdas=0.02, tol=1e-9)
    assert path.group_weights == pytest.approx(np.sqrt([2, 3, 3]))
    b, b0, C = cp.Variable(9), cp.Variable(), np.sqrt(w)[:, None] * (X - w @ X)
    cost = sum(np.sqrt(rank) * cp.norm(C[:, j : j + 3] @ b[j : j + 3]) for j, rank in [(0, 2), (3, 3), (6, 3)])
    cp.Problem(cp.Minimize(w @ cp.square(y - X @ b - b0) / 2 + 0.02 * cost)).solve(cp.CLARABEL)
    assert path.predict(X, 0.02) == pytest.approx(X @ b.value + b0.value, abs=2e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("penalty", [None, "scad", "adaptive"])
def test_the_fit_depends_on_no_basis_or_coding(rng, family, penalty):
    smooth, factor = correlated(rng, 200, 6), np.eye(4)[rng.integers(4, size=200)]
    y = response(rng, np.c_[factor[:, :2], smooth], family)
    recoded = np.c_[smooth @ block_diag(*rng.normal(size=(2, 3, 3))) + 5, factor[:, 1:]]
    arguments = {"penalty": penalty, "standardize": "groups", "n_lambdas": 8, "min_ratio": 0.1, "tol": 1e-8}
    X = sp.csc_array(np.c_[smooth, factor])
    first = sk.grpnet(X, y, family, groups=[0] * 3 + [1] * 3 + [2] * 4, **arguments)
    second = sk.grpnet(recoded, y, family, groups=3, **arguments)
    assert first.lambdas == pytest.approx(second.lambdas)
    assert first.n_active[-1] > 0
    difference = first.predict(X, kind="link") - second.predict(recoded, kind="link")
    assert difference - difference.mean(axis=0) * (family == "cox") == pytest.approx(0, abs=1e-5)
    if family == "cox":
        lam = first.lambdas[-1]
        assert first.survival(X, [3, 9], lam) == pytest.approx(second.survival(recoded, [3, 9], lam), abs=1e-5)


@given(st.integers(0, 2**32 - 1), st.sampled_from(list(STORAGE)))
@example(7375, "fortran")  # unpenalised coefficients of ungrouped classes, whose common part the loss cannot see
@example(506601941, "plain")  # an intercept of 1e5, whose last digit shows in a nearly dependent group
def test_random_problems_are_certified(seed, storage):
    X, y, family, arguments = random_problem(seed, constrained=False)
    arguments |= {"standardize": "groups", "intercept": True}
    path = sk.grpnet(STORAGE[storage](X), y, family, **arguments)
    assert path.converged.all()
    assert violations(some_fits(path, [0, -1]), X, y, family, **arguments).max() <= 1.02e-4


def test_without_an_intercept_a_factor_keeps_its_constant(rng):
    X = np.c_[np.eye(3)[rng.integers(3, size=40)], np.ones(40), rng.normal(size=(40, 2))]
    y = rng.normal(5 + X[:, 0])
    for columns in slice(3), slice(3, 6):
        path = sk.grpnet(X[:, columns], y, groups=3, intercept=False, standardize="groups", lambdas=0)
        assert path.coef[0] == pytest.approx(np.linalg.lstsq(X[:, columns], y)[0])


def test_a_warm_start_is_converted(rng):
    X = correlated(rng, 60, 12, 0.9) + 2
    y, arguments = response(rng, X, "gaussian"), {"groups": 4, "standardize": "groups", "n_lambdas": 5}
    path = certified(X, y, tol=1e-9, **arguments)
    assert sk.grpnet(X, y, warm_start=path, **arguments).n_iter.sum() == 0


def test_constraints_are_refused():
    with pytest.raises(ValueError, match=r'standardize="groups" cannot .* constraints'):
        sk.grpnet(np.eye(3), [1, 2, 3], standardize="groups", constraints=sk.constraints.NonNegative())
