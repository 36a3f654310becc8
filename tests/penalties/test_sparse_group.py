"""The sparse group lasso, against CVXPY and the referee."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from problems import STORAGE, correlated, with_penalty
from referee import FAMILIES, certified, response, some_fits, violations

import sparsekit as sk
from sparsekit.constraints import Box, Monotone, NonNegative
from sparsekit.penalties import SparseGroup

GROUPS = np.array([2, 0, 1, 0, 2, 2, 3, 1, 0, 3, 3, 3])


@pytest.fixture
def data(rng):
    X = correlated(rng, 60, 12, 0.6) * rng.uniform(0.3, 3, 12)
    return X, response(rng, X, "gaussian")


@pytest.mark.parametrize(("mix", "ratio", "bound"), [(0.5, 1, np.inf), (0.9, 0.6, np.inf), (0.3, 1, 0.1), (1, 1, 0.1)])
def test_matches_cvxpy(data, rng, mix, ratio, bound):
    (X, y), v, omega = data, rng.choice([0, 0.5, 3], 12), np.array([1, 0, 2.5, 0.4])
    lower = np.where(np.arange(12) % 2, 0, -bound)
    box = Box(lower, bound) if bound < np.inf else None
    penalty = SparseGroup(mix, v, weights=omega)
    path = sk.grpnet(X, y, groups=GROUPS, penalty=penalty, l1_ratio=ratio, constraints=box, lambdas=0.03, tol=1e-9)
    b, b0 = cp.Variable(12), cp.Variable()
    cost = ratio * mix * v @ cp.abs(b) + sum(
        w * (ratio * (1 - mix) * cp.norm(b[g == GROUPS]) + (1 - ratio) / 2 * cp.sum_squares(b[g == GROUPS]))
        for g, w in enumerate(omega)
    )
    bounds = [b >= lower, b <= bound] if box else []
    cp.Problem(cp.Minimize(cp.sum_squares(y - X @ b - b0) / 120 + 0.03 * cost), bounds).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    assert path.coef[0] == pytest.approx(b.value, abs=2e-5)
    if box:
        assert (path.coef[0] >= lower).all() and (path.coef[0] <= bound).all()
        order, moved = np.argsort(GROUPS, kind="stable"), path.coef[0] != 0
        expected = (bounds[1].dual_value - bounds[0].dual_value)[order]
        assert np.abs(expected[moved[order]]).max() > 1e-3
        assert path.multipliers.toarray()[0, moved[order]] == pytest.approx(expected[moved[order]], abs=1e-4)


@given(st.integers(0, 2**32 - 1), st.sampled_from(list(STORAGE)))
@example(79, "c")  # bounds, and every group is excluded
def test_random_problems_are_certified(seed, storage):
    X, y, family, arguments = with_penalty(seed, "sparse-group")
    path = sk.grpnet(STORAGE[storage](X), y, family, **arguments)
    assert path.converged.all()
    assert violations(some_fits(path, [0, -1]), X, y, family, **arguments).max() <= 1.02e-4


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("constraints", [None, NonNegative()])
def test_the_grid_starts_where_the_first_column_enters(rng, family, constraints):
    X = correlated(rng, 45, 480)
    y, penalty = response(rng, X, family), SparseGroup(0.7, rng.choice([0, 1, 2], 480))
    arguments = {"groups": 6, "penalty": penalty, "constraints": constraints, "tol": 1e-7}
    path = certified(X, y, family, n_lambdas=2, min_ratio=0.9999, **arguments)
    assert path.n_active.tolist() == [0, 1]


def test_the_certificate_is_the_violation(rng):
    X = correlated(rng, 60, 600)
    y, arguments = response(rng, X, "gaussian"), {"groups": 5, "penalty": "sparse-group", "tol": 0.02}
    path = sk.grpnet(X, y, n_lambdas=20, **arguments)
    assert path.kkt.max() > 1e-3 and path.n_screened[1] < 120
    assert path.kkt == pytest.approx(violations(path, X, y, **arguments), abs=1e-8)


def test_the_ends_of_mix_are_the_group_lasso_and_the_lasso(data):
    for mix, groups in (0, GROUPS), (1, None):
        path = sk.grpnet(*data, groups=GROUPS, penalty=SparseGroup(mix), tol=1e-9)
        assert path.coef == pytest.approx(sk.grpnet(*data, groups=groups, tol=1e-9).coef, abs=1e-7)


def test_a_column_weight_of_zero_does_not_pull_its_group_in(data):
    v = np.where(np.arange(12) == 11, 0, 1)
    path = sk.grpnet(*data, groups=GROUPS, penalty=SparseGroup(0.8, v))
    assert not path.coef[0].any()
    assert ((path.coef[:, 11] != 0) == path.coef[:, GROUPS == 3].any(axis=1)).all()
    # With no group term left, nothing penalises it.
    assert np.flatnonzero(sk.grpnet(*data, groups=GROUPS, penalty=SparseGroup(1, v)).coef[0]).tolist() == [11]


def test_a_wide_group_of_nearly_equal_columns(rng):
    X = np.cumsum(rng.normal(size=(40, 120)), axis=1) + 30 * rng.normal(size=(40, 1))
    path = certified(X, response(rng, X, "gaussian"), groups=60, penalty=SparseGroup(0.9), min_ratio=1e-4, n_lambdas=30)
    assert path.n_iter.max() < 100


def test_column_weights_by_name(rng):
    frame = pd.DataFrame({"b": rng.normal(size=50), "f": rng.choice(list("xyz"), 50), "a": rng.normal(size=50)})
    y = rng.normal(frame["a"] + (frame["f"] == "x"))
    expected = sk.grpnet(frame, y, penalty=SparseGroup(0.5, [1, 3, 3, 3, 0])).coef
    for v in {"f": 3, "a": 0}, [1, 3, 0], pd.Series({"a": 0, "f=x": 3, "f=y": 3, "f=z": 3}):
        assert np.array_equal(sk.grpnet(frame, y, penalty=SparseGroup(0.5, v)).coef, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": SparseGroup(0.5, [1, 2])}, r"column_weights must have shape \(12,\)"),
        ({"penalty": SparseGroup(0.5, -np.ones(12))}, "column_weights must not be negative"),
        ({"penalty": SparseGroup(0.5, np.full(12, np.nan))}, "column_weights must be finite"),
        ({"penalty": SparseGroup(0.5, {"age": 1})}, "column_weights names 'age'"),
        ({"penalty": "sparse-group", "constraints": Monotone()}, "constraints must be Box .* SparseGroup"),
        ({"penalty": "sparse-group", "screen": "edpp"}, "edpp.*SparseGroup"),
        ({"penalty": "sparse-group", "standardize": "groups"}, 'standardize="groups".*SparseGroup'),
        ({"penalty": "sparse"}, "penalty must be one of .*'sparse-group'"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        sk.grpnet(*data, groups=GROUPS, **arguments)
