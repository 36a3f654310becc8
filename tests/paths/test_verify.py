"""`Path.verify` agrees with an independent referee, on right answers and on wrong ones."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from own_families import Huber
from problems import correlated, random_problem, with_penalty
from referee import FAMILIES, response, violations

import sparsekit as sk
from sparsekit.constraints import Box, Linear, Monotone, NonNegative


def with_coefs(path, coef):
    return replace(path, coef_sparse=sp.csr_array(coef.reshape(len(coef), -1)))


@pytest.mark.parametrize("kind", ["group", "sparse-group", "mcp", "scad"])
@pytest.mark.parametrize("seed", range(12))
def test_it_measures_a_wrong_answer_as_the_referee_does(kind, seed):
    X, y, family, arguments = random_problem(seed) if kind == "group" else with_penalty(seed, kind)
    penalty = arguments.get("penalty")
    weights = getattr(penalty, "weights", penalty)
    if weights is not None:  # the referee has another scale for terms without a threshold
        weights[weights == 0] = 1
    if getattr(penalty, "mix", 0) == 1:
        penalty.mix = 0.9
    arguments |= {"l1_ratio": arguments["l1_ratio"] or 0.5, "intercept": False, "min_ratio": 0.3}
    path = sk.grpnet(X, y, family, **arguments)
    wrong = with_coefs(path, 0.9 * path.coef)
    data = {name: arguments.get(name) for name in ("weights", "offset", "constraints")}
    assert_allclose(wrong.verify(X, y, **data), violations(wrong, X, y, family, **arguments), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("standardize", [False, True, "groups"])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_is_the_certificate_on_the_fits_data_and_large_on_other_data(rng, family, standardize):
    X = correlated(rng, 80, 12) * np.geomspace(0.3, 3, 12) + 1
    y, weights = response(rng, X, family), rng.random(80)
    path = sk.grpnet(X, y, family, groups=3, weights=weights, standardize=standardize, n_lambdas=9, relax=True)
    assert_allclose(path.verify(X, y, weights=weights), path.kkt, rtol=1e-3, atol=1e-9)
    assert path.relaxed.verify(X, y, weights=weights).max() <= 1e-4
    for each in path, path.relaxed:
        assert each.verify(X, y)[-1] > 0.01
        assert each.verify(X[::-1], y, weights=weights)[-1] > 0.1
        assert each.verify(X[:50], y[:50])[-1] > 0.1
        assert each.verify(X, y, weights=weights, offset=X[:, 0] if each.coef.ndim == 2 else X[:, :3])[-1] > 0.1


@pytest.mark.parametrize("constraint", [NonNegative(), Box(-0.1, 0.2), Monotone(), Linear(np.ones((1, 3)), 0, 0)])
def test_constraints_must_be_met_and_must_be_those_of_the_fit(rng, constraint):
    X = rng.normal(size=(60, 6))
    y = X @ [1, -1, 0.5, 2, 0, -0.3]
    free, held = (sk.grpnet(X, y, groups=3, constraints=given, n_lambdas=5) for given in (None, constraint))
    assert held.verify(X, y, constraints=constraint).max() <= 1e-4
    assert held.verify(X, y)[-1] > 1
    assert free.verify(X, y, constraints=constraint)[-1] > 1


def test_every_returned_number_is_judged(rng):
    X = pd.DataFrame({"x": rng.normal(size=90), "f": list("abc") * 30, "idle": rng.normal(size=90)})
    y = X["x"] + (X["f"] == "a") + rng.normal(size=90)
    for options in {}, {"standardize": "groups", "penalty": "mcp"}, {"penalty": {"idle": np.inf}}:
        path = sk.grpnet(X, y, lambdas=0.02, **options)
        assert replace(path, intercept=path.intercept + 0.01).verify(X, y) > 0.1
        for change in [*np.eye(5), np.array([0, 1, 1, 1, 0])]:
            assert with_coefs(path, path.coef + 0.02 * change).verify(X, y) > 0.01
    path.coef[0, 0] += 0.1
    assert path.verify(X, y) > 0.1


def test_huge_coefficients_that_cancel_are_no_excuse(rng):
    X = rng.normal(size=(50, 2))[:, [0, 0, 1]] + 5
    y = X[:, 2] + rng.normal(size=50)
    path = sk.grpnet(X, y, lambdas=0.1)
    assert with_coefs(path, path.coef + np.array([1e15, -1e15, 0])).verify(X, y) > 0.1


def test_a_refit_must_move_every_coefficient_that_the_path_chose(rng, tmp_path):
    X = rng.normal(size=(60, 5))
    y = X[:, 0] + X[:, 1] + rng.normal(size=60)
    path = sk.grpnet(X, y, lambdas=0.3, relax=True)
    path.relaxed.save(tmp_path / "refits")
    on_one_column = sk.grpnet(X, y, lambdas=0, penalty=[1, *[np.inf] * 4])
    for relaxed in path.relaxed, sk.load(tmp_path / "refits"), pickle.loads(pickle.dumps(path.relaxed)):
        assert relaxed.verify(X, y) <= 1e-4
        short = replace(relaxed, coef_sparse=on_one_column.coef_sparse, intercept=on_one_column.intercept)
        assert short.verify(X, y) > 1


def test_other_data_may_lack_classes_have_new_levels_or_overflow(rng):
    X = pd.DataFrame({"x": rng.normal(size=90), "f": list("abc") * 30})
    labels = np.array(["low", "mid", "high"])[np.digitize(X["x"] + rng.normal(size=90), [-0.5, 0.5])]
    for family, y in ("multinomial", labels), ("binomial", np.where(labels == "mid", "low", labels)):
        path = sk.grpnet(X, y, family, n_lambdas=3)
        assert path.verify(X[y == "low"], y[y == "low"]).min() > 0.1
        assert path.verify(X.assign(f="new", x=1.0), y)[-1] > 0.1
    counts = rng.poisson(np.exp(X["x"]))
    assert sk.grpnet(X, counts, "poisson", lambdas=0.01).verify(X.assign(x=1e6 * X["x"]), counts) > 1e6


def test_constraints_are_named_as_in_the_fit(rng):
    X = pd.DataFrame(rng.normal(size=(50, 3)), columns=["a", "b", "c"])
    y, constraints = -X.sum(axis=1), {"a": NonNegative(), 7: Box(-0.2, 0)}
    for groups in {7: ["b", "c"]}, {"a": 3, "b": 7, "c": 7}:
        path = sk.grpnet(X, y, groups=groups, constraints=constraints, n_lambdas=4)
        assert path.verify(X[["c", "a", "b"]], y, constraints=constraints).max() <= 1e-4


def test_a_gram_path_takes_its_moments_or_their_rows(rng):
    X, y = rng.normal(size=(40, 6)), rng.normal(size=40)
    gram, xty = X.T @ X / 40, X.T @ y / 40
    path = sk.grpnet_gram(gram, xty, groups=2, n_lambdas=8)
    assert_allclose(path.verify(gram, xty), path.kkt, atol=1e-9)
    assert_allclose(path.verify(X, y), path.kkt, atol=1e-9)
    assert path.verify(gram, -xty)[-1] > 1


def test_what_cannot_be_verified_says_why(rng, tmp_path):
    X, y = rng.normal(size=(30, 4)), rng.normal(size=30)
    path = sk.grpnet(X, y, Huber(), n_lambdas=3)
    with pytest.raises(ValueError, match="X must have some rows and 4 columns"):
        path.verify(X[:, :3], y)
    with pytest.raises(ValueError, match="y must have one row for each"):
        path.verify(X, y[:20])
    with pytest.raises(ValueError, match="does not record its objective"):
        replace(path, penalty=None).verify(X, y)
    path.save(tmp_path / "path")
    with pytest.raises(ValueError, match=r"family=Huber\(\.\.\.\)"):
        sk.load(tmp_path / "path").verify(X, y)
    assert sk.load(tmp_path / "path", family=Huber()).verify(X, y).max() <= 1e-4


@pytest.mark.parametrize(
    ("call", "least"),
    [
        (lambda X, y: sk.grpnet(X, y, n_lambdas=5), 5),
        (lambda X, y: sk.grpnet(X, y, n_lambdas=5, relax=True), 10),
        (lambda X, y: sk.grpnet(X, y, n_lambdas=5, penalty="adaptive"), 6),
        (lambda X, y: sk.grpnet(X, y, n_lambdas=5, l1_ratio=0), 9),
        (lambda X, y: sk.cv_grpnet(X, y, n_lambdas=5, folds=3, n_jobs=2), 20),
        (lambda X, y: sk.grpnet_gram(X.T @ X, X.T @ y, n_lambdas=5), 5),
    ],
)
def test_the_tests_verify_every_stage_of_a_fit(rng, verifier, call, least):
    X, before = rng.normal(size=(60, 4)), verifier.n_fits
    call(X, X[:, 0] + rng.normal(size=60))
    assert verifier.n_fits - before >= least
