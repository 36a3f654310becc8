import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsekit._polyhedral.pinball import Pinball

OPTIMAL, UNDER_BOUND = 0, 1
WORKSPACE = Pinball()  # shared, so that it meets problems of every size in turn


def problem(seed, d, m, kind):
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((d, m))
    if kind == "low rank":
        B = rng.standard_normal((d, d // 2 + 1)) @ rng.standard_normal((d // 2 + 1, m))
    elif kind == "repeated":
        B = B[:, rng.integers(m // 2 + 1, size=m) % m] * rng.choice([-1, 0, 1, 1, 2], m)
    elif kind == "integer":
        B = rng.integers(-1, 2, (d, m)).astype(float)
    costs = rng.choice([0, 0.01, 0.3, 0.3, 1, np.inf, np.inf], (2, m))
    units = 10.0 ** rng.integers(-6, 7, m) if kind == "scaled" else 1
    v = rng.integers(-3, 4, d).astype(float) if kind == "integer" else 3 * rng.standard_normal(d)
    return np.asfortranarray(B * units), v, *(costs * units)


def assert_optimal(B, v, lower, upper, mu, residual):
    norms = np.linalg.norm(B, axis=0)
    size = np.linalg.norm(v) + norms @ np.abs(mu) + 1e-300
    np.testing.assert_allclose(residual, v - B @ mu, atol=1e-14 * size)
    correlations = B.T @ residual
    slack = 1e-12 * size * norms
    assert (correlations <= np.where(mu < 0, -lower, upper) + slack).all()
    assert (correlations >= np.where(mu > 0, upper, -lower) - slack).all()
    assert np.count_nonzero(mu) <= np.linalg.matrix_rank(B / np.where(norms > 0, norms, 1))


@given(
    st.integers(0, 2**32),
    st.integers(1, 16),
    st.integers(1, 60),
    st.sampled_from(["plain", "low rank", "repeated", "integer", "scaled"]),
)
def test_optimal_from_cold_warm_and_infeasible_starts(seed, d, m, kind):
    B, v, lower, upper = problem(seed, d, m, kind)
    rng = np.random.default_rng(seed)
    mu = np.zeros(m)
    for start, target in ((mu, v), (mu, v + 0.1 * rng.standard_normal(d)), (rng.standard_normal(m), v + 1e-3)):
        outcome, residual = WORKSPACE.penalised(B, target, lower, upper, start)
        assert outcome == OPTIMAL
        assert_optimal(B, target, lower, upper, start, residual)


def test_agrees_with_cvxpy(rng):
    B, v = np.asfortranarray(rng.standard_normal((8, 20))), 3 * rng.standard_normal(8)
    lower, upper = rng.random((2, 20)) * 3
    z = cp.Variable(20)
    cp.Problem(cp.Minimize(cp.sum_squares(v - B @ z) / 2 + upper @ cp.pos(z) + lower @ cp.neg(z))).solve(cp.CLARABEL)
    mu = np.zeros(20)
    WORKSPACE.penalised(B, v, lower, upper, mu)
    np.testing.assert_allclose(mu, z.value, atol=1e-5)


def test_stops_under_the_bound_and_only_there(rng):
    B, v = np.asfortranarray(rng.standard_normal((40, 40))), rng.standard_normal(40)
    costs = np.full(40, np.inf), np.zeros(40)
    best, early, late = np.zeros((3, 40))
    least = np.linalg.norm(WORKSPACE.penalised(B, v, *costs, best)[1])
    outcome, residual = WORKSPACE.penalised(B, v, *costs, early, 1.2 * least)
    assert outcome == UNDER_BOUND
    assert least < WORKSPACE.residual_norm < 1.2 * least
    assert 0 < np.count_nonzero(early) < np.count_nonzero(best)
    np.testing.assert_allclose(residual, v - B @ early, atol=1e-14)
    assert WORKSPACE.penalised(B, v, *costs, late, 0.999 * least)[0] == OPTIMAL
    np.testing.assert_array_equal(late, best)


@pytest.mark.parametrize(("d", "m"), [(3, 0), (0, 3)])
def test_empty(d, m):
    mu = np.ones(m)
    outcome, residual = Pinball().penalised(np.zeros((d, m), order="F"), np.ones(d), np.ones(m), np.ones(m), mu)
    assert outcome == OPTIMAL
    assert not mu.any()
    np.testing.assert_array_equal(residual, np.ones(d))


def test_nan_ends_and_is_not_called_optimal():
    B, v = np.asfortranarray(np.eye(3) + 1), np.array([1, np.nan, 2])
    assert Pinball().penalised(B, v, np.zeros(3), np.zeros(3), np.ones(3))[0] not in (OPTIMAL, UNDER_BOUND)
