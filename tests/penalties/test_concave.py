"""MCP and SCAD, against closed forms and the referee."""

import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from problems import STORAGE, correlated, with_penalty
from referee import FAMILIES, certified, response, some_fits, violations
from sklearn.datasets import load_iris

import sparsekit as sk
from sparsekit.penalties import MCP, SCAD


def thresholded(penalty, z, t):
    """The norm of a group's solution on an orthonormal design, where least squares gives the norm z."""
    gamma, soft = penalty.gamma, np.maximum(z - t, 0)
    if isinstance(penalty, MCP):
        return np.where(z > gamma * t, z, soft * gamma / (gamma - 1))
    return np.select([z <= 2 * t, z <= gamma * t], [soft, ((gamma - 1) * z - gamma * t) / (gamma - 2)], z)


@pytest.mark.parametrize("penalty", [MCP(), MCP(1.1), SCAD(), SCAD(2.1)], ids=repr)
@pytest.mark.parametrize("size", [1, 3])
def test_closed_form_on_an_orthonormal_design(rng, penalty, size):
    X = np.linalg.qr(np.c_[np.ones(80), rng.normal(size=(80, 24))])[0][:, 1:] * np.sqrt(80)
    y = rng.normal(X @ rng.laplace(size=24))
    path = sk.grpnet(X, y, groups=size, penalty=penalty, tol=1e-10)
    z = (X.T @ y / 80).reshape(-1, size)
    norms = np.linalg.norm(z, axis=1)
    assert path.lambdas[0] == pytest.approx(norms.max() / np.sqrt(size))
    shares = thresholded(penalty, norms, path.lambdas[:, None] * np.sqrt(size)) / norms
    assert path.coef == pytest.approx((shares[:, :, None] * z).reshape(-1, 24), abs=1e-8)


@given(st.integers(0, 2**32 - 1), st.sampled_from(["mcp", "scad"]), st.sampled_from(list(STORAGE)))
@example(63918, "scad", "fortran")  # a saddle so shallow that sweeps alone do not leave it
def test_random_problems_reach_stationary_points(seed, kind, storage):
    X, y, family, arguments = with_penalty(seed, kind)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no finite optimum")
        path = sk.grpnet(STORAGE[storage](X), y, family, **arguments)
    rows = np.flatnonzero(path.deviance_explained < 0.999)
    assert path.converged[rows].all()
    assert (
        violations(some_fits(path, rows[:1].tolist() + rows[-1:].tolist()), X, y, family, **arguments) < 1.02e-4
    ).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_leaves_zero_above_its_lambda(rng, family):
    """In small units the objective has lower minima far from zero."""
    X = correlated(rng, 120, 8) / 10
    path = certified(X, response(rng, X, family), family, groups=2, penalty="mcp", n_lambdas=2, min_ratio=0.999)
    assert path.n_active.tolist() == [0, 1]


def test_the_answer_does_not_depend_on_screening_or_on_the_grid(rng):
    X = correlated(rng, 100, 400)
    y = rng.normal(X[:, :6] @ [2, -2, 1, -1, 1, 1])
    path = sk.grpnet(X, y, penalty="mcp", min_ratio=0.08, tol=1e-8)
    assert sk.grpnet(X, y, penalty="mcp", lambdas=path.lambdas, screen=None, tol=1e-8).coef == pytest.approx(
        path.coef, abs=1e-6
    )
    alone = sk.grpnet(X, y, penalty="mcp", lambdas=path.lambdas[85], tol=1e-8)
    assert alone.coef[0] == pytest.approx(path.coef[85], abs=1e-6)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_separable_classes_end_promptly_and_say_why(rng, penalty):
    X = rng.normal(size=(80, 30))
    y = X[:, 0] + X[:, 1] > 0
    path = sk.grpnet(X, y, "binomial", penalty=penalty)
    assert "classes are separated" in path.stop_reason and len(path.lambdas) < 50
    with pytest.warns(sk.ConvergenceWarning, match="classes are separated"):
        path = sk.grpnet(X, y, "binomial", penalty=penalty, lambdas=np.geomspace(0.3, 1e-3, 50))
    assert np.isfinite(path.coef).all() and path.n_iter.sum() < 1000
    assert sk.grpnet(X, y, "binomial", penalty=penalty, l1_ratio=0.9).stop_reason == "all lambdas fitted"


def test_one_separated_class_is_reported():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(sk.ConvergenceWarning, match="some rows are separated"):
        path = sk.grpnet(X, y, "multinomial", penalty="mcp", standardize=True)
    assert "separated" in path.stop_reason
    assert sk.grpnet(X[50:], y[50:], "binomial", penalty="mcp", standardize=True).stop_reason == "all lambdas fitted"


def test_constraints_are_refused(rng):
    with pytest.raises(ValueError, match=r"constraints cannot .* SCAD"):
        sk.grpnet(np.eye(3), [1, 2, 3], penalty="scad", constraints=sk.constraints.NonNegative())


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        ("MCP", "gamma", [1, np.inf]),
        ("SCAD", "gamma", [2, np.nan]),
        ("SparseGroup", "mix", [-0.1, 1.1]),
        ("Adaptive", "power", [0, -1]),
    ],
)
def test_bad_parameters_are_named(kind, name, values):
    make = getattr(sk.penalties, kind)
    for value in values:
        with pytest.raises(ValueError, match=f"{name} must be"):
            make(value)
    with pytest.raises(ValueError, match="weights must not be negative"):
        make(weights=[1, -1])
