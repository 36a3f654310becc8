"""Every method and shape against independent answers."""

import numpy as np
import pytest
from convex_referee import assert_feasible, bowl, dual_objective, objective, optimum
from hypothesis import given
from hypothesis import strategies as st

import sparsekit as sk

METHODS = ["newton", "interior", "active-set", "admm", "smoothing"]
N = 24
RADII = np.linspace(0.3, 2, N)
SHAPES = {
    "convex": {},
    "concave": {"shape": "concave"},
    "weighted": {"weights": np.geomspace(0.1, 10, N)},
    "monotone": {"monotone": [1, -1]},
    "box": {"slope_bounds": ([0.1, -0.5], [1, 0.2])},
    "concave box": {"shape": "concave", "slope_bounds": (-0.2, 0.4)},
    "1-norm": {"lipschitz": 1, "lipschitz_norm": 1},
    "2-norm": {"lipschitz": 1},
    "max-norm": {"lipschitz": 0.7, "lipschitz_norm": np.inf},
    "each point": {"lipschitz": RADII},
    "knn": {"lipschitz": "knn", "lipschitz_norm": 1},
    "ball and box": {"lipschitz": 1, "slope_bounds": ([0.2, -2], [2, 0.3])},
}


def assert_optimal(fit, options, reference=None):
    best, values = reference or optimum(fit, options)
    assert fit.converged
    assert_feasible(fit, options)
    assert fit.objective == pytest.approx(objective(fit, **options), rel=1e-9)
    assert fit.objective == pytest.approx(best, rel=2e-5)
    assert fit.history[-1, 2] <= best * (1 + 1e-6)
    observed = options.get("weights", np.ones(len(values))) > 0
    np.testing.assert_allclose(fit.values[observed], values[observed], atol=5e-3)


@pytest.mark.parametrize("rho", [0.02, 0])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_method_agrees_with_cvxpy(shape, rho):
    X, y = bowl(N, 2)
    options = SHAPES[shape]
    fits = [sk.convex_regression(X * [1, 2], y, rho=rho, method=method, tol=1e-6, **options) for method in METHODS]
    reference = optimum(fits[0], options)
    for fit, method in zip(fits, METHODS, strict=True):
        assert fit.method == method
        assert_optimal(fit, options, reference)


@pytest.mark.parametrize("rho", [0.02, 0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shape": "concave", "monotone": 1},
        {"monotone": -1},
        {"slope_bounds": (0.1, 0.8)},
        {"slope_bounds": (-0.5, -0.1)},
        {"lipschitz": 0.6},
        {"lipschitz": np.linspace(0.3, 2, 45)},
        {"lipschitz": "knn"},
        {"weights": np.arange(45) % 4},
    ],
)
def test_one_column_agrees_with_cvxpy(options, rho):
    X, y = bowl(45, 1)
    fit = sk.convex_regression(X[:, 0].round(2), y, rho=rho, tol=1e-8, **options)
    assert fit.method == "nnls"
    assert_optimal(fit, options)


def test_one_column_at_scale():
    X, y = bowl(100_000, 1)
    fit = sk.convex_regression(X, y, slope_bounds=(-1, 2), tol=1e-6)
    order = np.argsort(X[:, 0])
    gaps, rises, slopes = np.diff(X[order, 0]), np.diff(fit.values[order]), fit.slopes[order, 0]
    assert (
        fit.method == "nnls"
        and (slopes[:-1] * gaps <= rises + 1e-12).all()
        and (rises <= slopes[1:] * gaps + 1e-12).all()
    )
    assert dual_objective(fit, slope_bounds=(-1, 2)) >= (1 - 1.1e-6) * objective(fit)


@pytest.mark.parametrize("method", METHODS)
def test_gap_follows_from_the_multipliers(method):
    """Three blocks of points, some repeated."""
    X, y = bowl(170, 3)
    X[140:], weights = X[:30], np.linspace(0.5, 2, 170)
    fit = sk.convex_regression(X, y, rho=0.01, weights=weights, monotone=[1, 0, 0], method=method)
    assert_feasible(fit, {"monotone": [1, 0, 0]})
    dual = dual_objective(fit, weights, monotone=[1, 0, 0])
    assert 1 - dual / objective(fit, weights) == pytest.approx(fit.gap, abs=1e-10) and fit.gap <= 1e-4
    assert (fit.values[140:] == fit.values[:30]).all()


@pytest.mark.parametrize("rule", ["greedy", "random", "random-in-block", "random-greedy", "block-greedy"])
def test_each_rule_suffices(rule):
    fit = sk.convex_regression(*bowl(20, 2), rho=0.05, method="active-set", rules=(rule, rule))
    assert dual_objective(fit) >= (1 - 1e-4) * objective(fit)


def test_smoothing_ends_at_the_least_norm_slopes():
    X, y = bowl(80, 3)
    fit = sk.convex_regression(X, y, rho=0, method="smoothing", tol=1e-6)
    faint = sk.convex_regression(X, y, rho=1e-8 * X.var(axis=0), tol=1e-10)
    np.testing.assert_allclose(fit.slopes, faint.slopes, atol=0.02)


@pytest.mark.parametrize("method", ["newton", "interior", "admm"])
@pytest.mark.parametrize("rho", [0.02, 0])
def test_zero_weights(method, rho):
    options = {"weights": np.arange(N) % 3, "monotone": [1, 0]}
    assert_optimal(sk.convex_regression(*bowl(N, 2), rho=rho, method=method, tol=1e-7, **options), options)


def stretched(n):
    """Columns in very different units, and a rounded y, so that some neighbours' bounds are 0."""
    X, y = bowl(n, 3)
    return X * [1000, 30, 1], (3 * y).round()


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("lipschitz", ["knn", np.geomspace(0.03, 10, 150), 1e-3])
def test_wide_weights_and_bounds_take_few_iterations(lipschitz, norm):
    weights = 10 ** np.random.default_rng(1).uniform(-3, 3, 150)
    options = {"weights": weights, "lipschitz": lipschitz, "lipschitz_norm": norm}
    fit = sk.convex_regression(*stretched(150), max_iter=30, **options)
    assert fit.converged
    assert_feasible(fit, options)


def test_wide_weights_and_bounds_agree_with_cvxpy():
    options = {"weights": np.geomspace(1e-3, 1e3, 50), "lipschitz": np.geomspace(0.1, 3, 50)}
    fit = sk.convex_regression(*bowl(50, 2), tol=1e-6, **options)
    assert fit.method == "interior" and fit.objective == pytest.approx(optimum(fit, options)[0], rel=2e-6)


@pytest.mark.parametrize("rho", [1e-12, 1.0, 1e3, 1e9])
def test_any_rho_has_a_gap(rho):
    fit = sk.convex_regression(*bowl(150, 2), rho=rho, max_iter=40)
    assert dual_objective(fit) >= (1 - 1.01e-4) * objective(fit)


@pytest.mark.parametrize(
    "options", [{"rho": 1e-40}, {"rho": 0, "lipschitz": 1e15}, {"rho": 0, "slope_bounds": (-1e30, 1e30)}]
)
def test_a_hold_that_rounding_hides_is_as_none(options):
    X, y = bowl(100, 2)
    fit = sk.convex_regression(X, y, **options)
    assert fit.converged and fit.objective == pytest.approx(sk.convex_regression(X, y, rho=0, tol=1e-10).objective)


def test_tight_tolerance():
    fit = sk.convex_regression(*bowl(250, 2), rho=1e-3, tol=1e-9)
    assert dual_objective(fit) >= (1 - 1.1e-9) * objective(fit)


def test_many_columns_interpolate():
    X, y = bowl(120, 40)
    fit = sk.convex_regression(X, y, rho=0, tol=1e-8)
    assert_feasible(fit, {})
    np.testing.assert_allclose(fit.values, y, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing(method):
    X, y = bowl(60, 3)
    units = 2.0 ** np.array([-30, 0, 40])
    plain, scaled = (sk.convex_regression(X * u, y * u[2], method=method) for u in (np.ones(3), units))
    assert scaled.n_iter == plain.n_iter
    np.testing.assert_allclose(scaled.slopes * units / units[2], plain.slopes, atol=1e-9)


def test_numeric_rho_in_very_different_units():
    X, y = bowl(100, 3)
    fit = sk.convex_regression(X * [1e-4, 1, 1e4], y, rho=0.01)
    assert fit.n_iter <= 25 and dual_objective(fit) >= (1 - 1e-4) * objective(fit)


def test_far_from_the_origin():
    X, y = bowl(60, 2)
    near, far = (sk.convex_regression(X + shift, y + shift, tol=1e-9) for shift in (0, 1e6))
    np.testing.assert_allclose(far.slopes, near.slopes, atol=1e-3)
    np.testing.assert_allclose(far.predict(X + 1e6), far.values, rtol=0, atol=1e-8)


@pytest.mark.parametrize("rho", ["auto", 0])
def test_redundant_columns(rho):
    X, y = bowl(50, 2)
    fit = sk.convex_regression(np.column_stack([X, 3 * X[:, 0], np.full(50, 0.1)]), y, rho=rho, tol=1e-7)
    assert_feasible(fit, {})
    assert not fit.slopes[:, 3].any() and np.abs(fit.slopes).max() < 1e3
    np.testing.assert_allclose(fit.values, sk.convex_regression(X, y, rho=rho).values, atol=0.05)


@pytest.mark.parametrize("d", [1, 2])
def test_obvious_fits(d):
    X, y = bowl(9, d)
    constant, single = sk.convex_regression(X, np.full(9, 0.1)), sk.convex_regression(np.ones((9, d)), y)
    assert (constant.values == 0.1).all() and not constant.slopes.any() and constant.gap == 0
    np.testing.assert_allclose(single.predict(X), y.mean())
    np.testing.assert_allclose(sk.convex_regression(X[:2], y[:2], rho=0, tol=1e-9).values, y[:2])
    np.testing.assert_allclose(
        sk.convex_regression(X, y, slope_bounds=(2, 2)).values - 2 * X.sum(1), np.mean(y - 2 * X.sum(1))
    )


def test_neighbour_bounds():
    X, y = bowl(30, 2)
    distances = np.abs(X[:, None] - X).max(axis=2)
    nearest = np.argsort(distances)[:, 1:6]
    expected = np.median(np.abs(y[nearest] - y[:, None]) / np.take_along_axis(distances, nearest, 1), axis=1)
    np.testing.assert_allclose(sk.convex_regression(X, y, lipschitz="knn", lipschitz_norm=1).lipschitz, expected)


@pytest.mark.parametrize("method", METHODS)
def test_warm_starts(method):
    X, y = bowl(70, 2)
    X[60:] = X[:10]
    first = sk.convex_regression(X, y, rho=0.02, method=method)
    assert sk.convex_regression(X, y, rho=0.02, method=method, warm_start=first).n_iter == 1
    cold = sk.convex_regression(X, y, rho=0.01)
    for start in (first, sk.convex_regression(X, -10 * y), sk.convex_regression(*bowl(70, 2, seed=1))):
        warm = sk.convex_regression(X, y, rho=0.01, method=method, warm_start=start)
        assert warm.objective == pytest.approx(cold.objective, rel=1e-4)


@given(
    n=st.integers(1, 40),
    d=st.integers(1, 4),
    seed=st.integers(0, 10**6),
    decimals=st.sampled_from([0, 1, 9]),
    rho=st.sampled_from(["auto", 1e-4, 10.0]),
    shape=st.sampled_from(["convex", "concave"]),
    slope_bounds=st.sampled_from([None, (0, np.inf), (-1, -0.1), (-0.3, 0.5)]),
)
def test_any_fit_is_feasible_and_certified(n, d, seed, decimals, rho, shape, slope_bounds):
    X, y = bowl(n, d, seed)
    options = {"slope_bounds": slope_bounds, "weights": np.random.default_rng(seed).lognormal(size=n)}
    fit = sk.convex_regression(X.round(decimals), y, rho=rho, shape=shape, **options)
    assert_feasible(fit, options)
    assert dual_objective(fit, **options) >= (1 - 1.001e-4) * objective(fit, **options) - 1e-12
    np.testing.assert_allclose(fit.predict(fit.X), fit.values, atol=1e-9)
