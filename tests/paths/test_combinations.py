"""One property over all the options at once. Every new feature joins `combinations.draw_case`."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from combinations import draw_case
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from referee import refit_violations, some_fits, violations

import sparsekit as sk
from sparsekit._solver.problem import DataProblem

TOL = 1e-4
FIELDS = ("lambdas", "coef", "intercept", "kkt", "converged", "deviance_explained", "n_iter", "stop_reason")


def fit(case):
    """The path, and whether it warned of its convergence."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        path = sk.grpnet(case.X, case.y, case.family, **case.arguments)
    return path, any(issubclass(each.category, sk.ConvergenceWarning) for each in caught)


def with_relaxed(path):
    return [path] if path.relaxed is None else [path, path.relaxed]


def assert_same(path, other):
    for first, second in zip(with_relaxed(path), with_relaxed(other), strict=True):
        for name in FIELDS:
            assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


def assert_referee_agrees(case, path):
    arguments = case.arguments | {"groups": case.labels}
    penalty = arguments["penalty"]
    if isinstance(penalty, sk.penalties.Adaptive):
        arguments["penalty"] = path.group_weights
    elif penalty.weights is not None:
        weights = [penalty.weights[label] for label in np.unique(case.labels).tolist()]
        arguments["penalty"] = type(penalty)(**penalty.get_params() | {"weights": weights})
    X = case.dense
    rows = np.unique(np.flatnonzero(path.converged)[[0, len(path.converged.nonzero()[0]) // 2, -1]])
    found = violations(some_fits(path, rows), X, case.y, case.family, **arguments)
    # The referee forgives no rounding, which large means and large coefficients magnify.
    spreads = np.where(X.std(axis=0) > 0, X.std(axis=0), np.inf)
    lean = 1 + (np.abs(X.mean(axis=0)) / spreads).max() + np.abs(X).max()
    terms = 1 + np.abs(path.coef[rows].reshape(len(rows), X.shape[1], -1)).max(axis=2) @ np.abs(X).max(axis=0)
    assert (
        found
        <= 1.01 * TOL
        + 1e-14
        * lean
        * terms
        / path.lambdas[rows]
        / path.group_weights.clip(1e-300, 1).min(initial=1, where=path.group_weights > 0)
    ).all(), found
    if path.relaxed is not None:
        found = refit_violations(path, X, case.y, case.family, **arguments)
        assert (found[path.relaxed.converged] <= 1e-6).all(), found


def assert_predicts_from_its_coefficients(case, path):
    offset, lam = case.arguments.get("offset"), path.lambdas[-1]
    expected = case.dense @ path.coef[-1] + path.intercept[-1] + (0 if offset is None else offset)
    error = 1e-12 * (1 + (np.abs(case.dense) @ np.abs(path.coef[-1])).max())
    assert_allclose(path.predict(case.X, lam, kind="link", offset=offset), expected, rtol=1e-9, atol=error)
    if isinstance(case.y, sk.Surv) and case.family.ties == "breslow" and np.abs(expected).max() < 20:
        y, weights = case.y, case.arguments.get("weights", np.ones(len(expected)))
        together = np.ones(len(y), bool) if y.strata is None else y.strata == y.strata[0]
        start = np.full(len(y), -np.inf) if y.start is None else y.start
        hazard = sum(
            weights[row]
            / (weights * np.exp(expected))[together & (start < y.time[row]) & (y.time >= y.time[row])].sum()
            for row in np.flatnonzero(together & y.event & (weights > 0) & (y.time <= y.time[0]))
        )
        curves = path.survival(case.X, y.time[0], lam, strata=y.strata, offset=offset)
        assert_allclose(curves[0, 0], np.exp(-hazard * np.exp(expected[0])), rtol=1e-6, atol=1e-12)


def check_case(seed):
    case = draw_case(seed)
    path, warned = fit(case)
    assert warned or all(each.converged.all() for each in with_relaxed(path))
    if not isinstance(case.arguments["penalty"], sk.penalties.MCP | sk.penalties.SCAD):
        assert path.converged.all()  # only a penalty that stops growing, or a refit, can lack a finite optimum
    if path.converged.any():
        assert_referee_agrees(case, path)
    assert_same(path, fit(case)[0])
    with tempfile.TemporaryDirectory() as folder:
        path.save(Path(folder, "path"))
        loaded = sk.load(Path(folder, "path"))
    assert_same(path, loaded)
    for each in with_relaxed(loaded):
        assert (each.verify(case.X, case.y, **case.data)[each.converged] <= 1.01 * TOL).all()
        assert_predicts_from_its_coefficients(case, each)


@settings(max_examples=max(settings.default.max_examples, 300))
@example(seed=2131)  # a constant column that a constraint ties to others
@example(seed=5094)  # MCP that is only a ridge, and so is given the basis of a convex penalty
@example(seed=9271)  # an unpenalised monotone factor whose levels are all tied, and so centre to nothing
@example(seed=15972)  # the same in a refit
@example(seed=9162)  # the orthonormal basis of a factor, whose means are arbitrary
@example(seed=20208)  # orthonormal groups of one column each, of which one is constant, without an intercept
@example(seed=21069)  # a refit of an orthonormal group with dependent columns, without an intercept
@example(seed=6979)  # an unpenalised factor that is only part of a monotone group
@given(seed=st.integers(0, 2**32))
def test_any_combination_of_options_is_certified_repeatable_and_saved(seed):
    check_case(seed)


def test_the_property_catches_a_solver_that_changes_its_offset(monkeypatch, verifier):
    """The fault of commit 09ed5b7: a last batch of one baseline hazard left its predictor in the solver's offset."""
    predictors = DataProblem.predictors

    def faulty(problem, points):
        found = list(predictors(problem, points))
        if len(found) % 8 == 1:
            problem.offset.base[:] = found[-1]
        return found

    monkeypatch.setattr(DataProblem, "predictors", faulty)
    verifier.waiting = []  # the property must find it alone
    with pytest.raises(AssertionError):
        for seed in range(300):
            if isinstance(draw_case(seed).y, sk.Surv):
                check_case(seed)
