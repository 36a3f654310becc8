"""The solver's shortcuts: each is really taken, and none can change what is certified."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import FAMILIES, correlated, response
from referee import some_fits, violations

import sparsekit as sk
from sparsekit._solver import switches
from sparsekit._solver.path import PathLoop
from sparsekit._solver.problem import DataProblem
from sparsekit._solver.problem.last_pass import LastPass


@pytest.fixture
def models(monkeypatch):
    """The names of the models that the solver held after each batch."""
    seen, solve = set(), PathLoop._solve

    def recording(loop, *arguments):
        result = solve(loop, *arguments)
        seen.add(loop.problem.solver.model_name)
        return result

    monkeypatch.setattr(PathLoop, "_solve", recording)
    return seen


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("model", "n", "p", "density"),
    [("GramModel", 700, 40, 1), ("SingleModel", 100, 1200, 1), ("ResidualModel", 200, 1200, 0.04)],
)
def test_each_strategy_is_certified(rng, models, family, model, n, p, density):
    X = (correlated(rng, n, p) + 0.5) * (rng.random((n, p)) < density)
    y = response(rng, X, family)
    options = {"groups": 4, "weights": rng.choice([0, 1, 3], n), "standardize": True, "n_lambdas": 40}
    for tol in (1e-4, 1e-9):
        path = sk.grpnet(X if density == 1 else sp.csc_array(X), y, family, tol=tol, **options)
        assert violations(some_fits(path, [9, -9, -1]), X, y, family, **options).max() <= 1.01 * tol
    assert model in models


def wide_groups(rng, n=60, count=14, size=40):
    return rng.normal(size=(n, count * size)) + rng.normal(size=(n, 1)), np.arange(count).repeat(size)


@given(seed=st.integers(0, 2**32))
def test_wide_groups_are_certified(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([40, 77, 130])
    X, groups = wide_groups(rng, n, rng.integers(2, 16), rng.choice([25, 60, 150]))
    groups[: rng.integers(6)] = -1
    groups[-1] = -2
    if rng.random() < 0.3:
        X = (X + rng.choice([0, 5], X.shape[1])) * 10 ** rng.uniform(-1, 1, X.shape[1])
        X *= 10.0 ** rng.choice([-30, 0, 30])
    if rng.random() < 0.3:
        X[:, groups == 1] = X[:, groups == 0][:, :1]
    family = rng.choice(["gaussian", "gaussian", "binomial", "poisson", "probit"]).item()
    y = response(rng, X / X.std(axis=0), family)
    options = {
        "groups": groups,
        "l1_ratio": rng.choice([1, 1, 0.9, 0.1]),
        "intercept": bool(rng.random() < 0.8),
        "standardize": bool(rng.random() < 0.3 or not 1e-9 < X.std() < 1e9),
        "weights": np.r_[1, 1, 1, rng.choice([0, 0.1, 1, 5], n - 3)] if rng.random() < 0.4 else None,
        "penalty": np.r_[rng.choice([0, 1]), np.sqrt(np.unique(groups, return_counts=True)[1][1:])],
    }
    tol = rng.choice([1e-4, 1e-4, 1e-6, 1e-8])
    path = sk.grpnet(X, y, family, n_lambdas=rng.choice([5, 40]), tol=tol, n_threads=rng.integers(1, 3), **options)
    assert violations(some_fits(path, [1, -2, -1]), X, y, family, **options).max() <= 1.01 * tol + 1e-10


def test_sample_space_takes_fewer_passes_than_sweeps(rng, monkeypatch):
    X, groups = wide_groups(rng, 100, 30, 80)
    y = response(rng, X, "gaussian")
    newton = sk.grpnet(X, y, groups=groups)
    monkeypatch.setattr(switches, "off", {"samples"})
    sweeps = sk.grpnet(X, y, groups=groups)
    assert newton.n_iter.sum() < 0.9 * sweeps.n_iter.sum()
    for path in (newton, sweeps):
        assert violations(path, X, y, "gaussian", groups=groups).max() <= 1.01e-4


@pytest.mark.parametrize("shortcut", switches.SHORTCUTS)
@pytest.mark.parametrize("family", ["gaussian", "multinomial"])
def test_any_shortcut_may_be_off(rng, monkeypatch, shortcut, family):
    X, _ = wide_groups(rng)
    y = response(rng, X, family)
    monkeypatch.setattr(switches, "off", {shortcut})
    path = sk.grpnet(X, y, family, groups=4, n_lambdas=30)
    assert violations(some_fits(path, [10, -1]), X, y, family, groups=4).max() <= 1.01e-4


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox", "multinomial"])
def test_a_mixed_precision_fit_reports_its_exact_certificate(rng, family):
    """Float32 would be wrong in the third digit."""
    X, _ = wide_groups(rng, 100, 30, 40)
    y = response(rng, X, family)
    path = sk.grpnet(X, y, family, groups=4, n_lambdas=40, tol=1e-6)
    rows = np.arange(-12, 0)
    assert_allclose(path.kkt[rows], violations(some_fits(path, rows), X, y, family, groups=4), rtol=1e-4, atol=1e-11)


def test_rounding_in_a_long_sum_does_not_stop_the_line_search(rng):
    """Most rows add the same term to the loss, so their rounding errors do not cancel."""
    X = rng.normal(size=(1_000_000, 2)) * (rng.random((1_000_000, 2)) < 0.05)
    path = sk.grpnet(X, response(rng, X, "binomial"), "binomial", n_lambdas=6, min_ratio=0.05, tol=1e-9)
    assert path.converged.all()


@given(seed=st.integers(0, 2**32))
def test_the_last_pass_bounds_products_with_other_residuals(seed):
    rng = np.random.default_rng(seed)
    n, known = rng.integers(3, 40), rng.integers(1, 9)
    X, w = rng.normal(size=(n, 30)) + rng.normal(size=30), rng.dirichlet(np.ones(n))
    residuals = rng.normal(size=n) + 10.0 ** rng.integers(-12, 1) * rng.normal(size=(known + 3, n)).cumsum(axis=0)
    residuals *= w
    last = LastPass(residuals[:known], X.T @ residuals[:known].T)
    mixture = last.mix(residuals[known:], w**-0.5)
    estimate = last.product @ mixture.weights + np.outer(w @ X, mixture.remainder_sums)
    spreads = np.sqrt(w @ (X - w @ X) ** 2)
    assert (np.abs(X.T @ residuals[known:].T - estimate) <= np.outer(spreads, mixture.errors) + 1e-14).all()


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"intercept": False}),
        ("binomial", {"standardize": True, "weights": np.arange(50) % 3}),
        ("multinomial", {"l1_ratio": 0.8}),
        ("gaussian", {"penalty": sk.penalties.SparseGroup(0.5)}),
    ],
)
def test_reusing_a_pass_saves_passes_and_misses_no_group(rng, monkeypatch, family, options):
    X = correlated(rng, 50, 4000) + 0.2
    y, options, passes = response(rng, X, family), options | {"groups": 4}, []
    norms = DataProblem.norms
    monkeypatch.setattr(DataProblem, "norms", lambda *given: passes.append(len(given) == 2) or norms(*given))
    path = sk.grpnet(X, y, family, **options)
    assert violations(some_fits(path, slice(None, None, -10)), X, y, family, **options).max() <= 1.01e-4
    with_reuse = sum(passes)
    monkeypatch.setattr(switches, "off", {"pass reuse"})
    sk.grpnet(X, y, family, **options)
    assert with_reuse < sum(passes) - with_reuse


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_far_more_groups_than_rows_may_violate_at_once_and_tie(rng, family):
    """Only some of them are let into a descent, and the copies of a column cannot be told apart."""
    X = correlated(rng, 30, 12, share=0.6).repeat(100, axis=1)
    y = response(rng, X[:, ::100], family)
    path = sk.grpnet(X, y, family, n_lambdas=2, screen=None)
    assert path.converged.all() and violations(path, X, y, family).max() <= 1.01e-4


@pytest.mark.parametrize(("family", "size"), [("gaussian", 1), ("gaussian", 5), ("multinomial", 5)])
def test_active_terms_are_those_with_a_coefficient(rng, monkeypatch, family, size):
    found = []
    walk = PathLoop.walk

    def recording(loop, *arguments, **options):
        for solutions in walk(loop, *arguments, **options):
            found.extend(loop.problem.active_terms(solution.point) for solution in solutions)
            yield solutions

    monkeypatch.setattr(PathLoop, "walk", recording)
    X, groups = wide_groups(rng, size=size)
    path = sk.grpnet(X, response(rng, X, family), family, groups=groups, n_lambdas=10)
    for terms, coef in zip(found, path.coef, strict=True):
        assert sorted(terms) == np.unique(groups[np.nonzero(coef)[0]]).tolist()
