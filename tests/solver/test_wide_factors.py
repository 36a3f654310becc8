"""A factor costs about linearly in its levels, whatever the penalty, the constraint and the scaling."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from referee import certified, violations
from sklearn.isotonic import isotonic_regression

import sparsekit as sk
from sparsekit.constraints import Box, Linear, Monotone, NonNegative
from sparsekit.families import MultiGaussian, Multinomial

WIDE = 160  # just enough levels to be treated as a wide factor
HUGE = 31_000  # more than any group that is decomposed may have
SHORT_PATH = {"n_lambdas": 4, "min_ratio": 0.02}


def indicators(codes):
    return sp.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def example(levels, family="gaussian", rows_each=4):
    """Return a factor's indicators beside two weak numbers, a response, and the groups."""
    rng = np.random.default_rng(levels)
    codes = rng.permutation(np.arange(levels * rows_each) % levels)
    numbers = rng.normal(size=(len(codes), 2))
    effects = 0.5 * rng.normal(size=(levels, 3)) + np.outer(np.linspace(-1, 1, levels), [1, -1, 0])
    noisy = effects[codes] + numbers[:, :1] / levels + rng.normal(size=(len(codes), 3))
    if family == "cox":
        y = sk.Surv(np.ceil(3 * np.exp(-noisy[:, 0])).clip(0, 10), rng.random(len(codes)) < 0.8)
    elif family == "multinomial" or isinstance(family, Multinomial):
        y = noisy.argmax(axis=1)
    elif family == "multigaussian" or isinstance(family, MultiGaussian):
        y = noisy
    else:
        y = noisy[:, 0] if family == "gaussian" else 1.0 * (noisy[:, 0] > 0)
    X = sp.hstack([indicators(codes), sp.csc_array(numbers / levels)], format="csc")
    return X, y, np.r_[np.zeros(levels, int), 1, 2]


def some_zero_weights(n):
    """Enough of them are zero to leave some levels without rows."""
    rng = np.random.default_rng(0)
    return rng.exponential(size=n) * (rng.random(n) < 0.6)


FAMILIES = ["gaussian", "binomial", "cox", "multinomial", MultiGaussian(grouped=False)]
CONSTRAINTS = [NonNegative(), Box(-0.1, 0.2), Monotone(), Monotone(increasing=False)]


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=str)
@pytest.mark.parametrize("is_plain", [True, False])
def test_constrained_factors_are_optimal(family, constraint, is_plain):
    X, y, groups = example(60 if family == "multinomial" else WIDE, family)
    options = {} if is_plain else {"weights": some_zero_weights(X.shape[0]), "standardize": True, "l1_ratio": 0.5}
    path = certified(X, y, family, groups=groups, constraints={0: constraint}, tol=1e-7, **options, **SHORT_PATH)
    assert path.coef[-1].any()


@pytest.mark.parametrize("family", FAMILIES, ids=str)
@pytest.mark.parametrize("penalty", [None, "mcp", "scad"])
@pytest.mark.filterwarnings("ignore:.*separated")
def test_orthonormal_factors_are_optimal(family, penalty):
    X, y, groups = example(WIDE, family, rows_each=12)
    weights = some_zero_weights(X.shape[0])
    certified(X, y, family, groups=groups, penalty=penalty, standardize="groups", weights=weights, **SHORT_PATH)


def test_an_orthonormal_factor_fits_alike_without_its_reference_level():
    X, y, groups = example(1001, rows_each=2)
    options = {"standardize": "groups", "lambdas": [0.01], "tol": 1e-8}
    whole = sk.grpnet(X, y, groups=groups, **options)
    reduced = sk.grpnet(X[:, 1:], y, groups=groups[1:], **options)
    assert whole.coef[0, :1001].any()
    np.testing.assert_allclose(whole.predict(X), reduced.predict(X[:, 1:]), atol=1e-6)


def test_a_concave_fit_centres_a_warm_start():
    X, y, groups = example(WIDE)
    options = {"groups": groups, "penalty": "mcp", "standardize": "groups", "lambdas": [0.06]}
    start = sk.grpnet(X, y + 100, groups=groups, penalty=[0, 1, 1], intercept=False, lambdas=[0.06])
    certified(X, y + 100, warm_start=start, **options)


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=str)
@pytest.mark.parametrize("family", ["gaussian", "multigaussian"])
def test_multipliers_are_those_of_the_same_dense_columns(constraint, family):
    X, y, groups = example(WIDE if family == "gaussian" else 60, family)
    if constraint is CONSTRAINTS[-1]:  # the factor must leave zero, where its multipliers are not unique
        y = -y
    options = {"groups": groups, "constraints": {0: constraint, 1: NonNegative()}, "standardize": True, "tol": 1e-10}
    sparse = sk.grpnet(X, y, family, **options, **SHORT_PATH)
    dense = sk.grpnet(X.toarray(), y, family, **options, **SHORT_PATH)
    np.testing.assert_allclose(sparse.coef, dense.coef, atol=1e-6)
    assert sparse.multipliers[[-1]].nnz > 5
    of_factor = slice(-np.size(y[0]))  # the other group has one for each response
    found, expected = (path.multipliers.toarray()[-1, of_factor] for path in (sparse, dense))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("constraints", [None, {0: Monotone()}], ids=str)
def test_a_standardized_view_of_a_factor_keeps_its_shifts(intercept, constraints):
    X, y, groups = example(WIDE)
    view = sk.matrix.Standardized(X, centres=np.linspace(0, 0.1, X.shape[1]))
    options = {"groups": groups, "intercept": intercept, "constraints": constraints}
    options["weights"] = some_zero_weights(X.shape[0])
    path = sk.grpnet(view, y, **options, **SHORT_PATH)
    assert violations(path, view, y, **options).max() <= 1.01e-4


def test_an_unpenalised_monotone_factor_is_isotonic_regression():
    X, y, _ = example(HUGE)
    X = X[:, :HUGE]
    path = sk.grpnet(X, y, groups=HUGE, constraints=Monotone(), lambdas=[0.0], tol=1e-8)
    np.testing.assert_allclose(path.coef[0] + path.intercept[0], isotonic_regression(X.T @ y / 4), atol=1e-7)


HUGE_CASES = [
    ("gaussian", {}),
    ("multinomial", {}),
    ("binomial", {"standardize": "groups"}),
    ("gaussian", {"standardize": "groups", "penalty": "mcp"}),
    ("cox", {"constraints": {0: NonNegative()}}),
    ("gaussian", {"constraints": {0: Monotone()}, "relax": True}),
    ("gaussian", {"constraints": {0: Box(-0.1, 0.1)}, "penalty": "sparse-group"}),
]


@pytest.mark.parametrize(("family", "options"), HUGE_CASES, ids=str)
def test_memory_and_sweeps_do_not_outgrow_the_levels(family, options):
    X, y, groups = example(HUGE, family, rows_each=2)
    tracemalloc.start()
    try:
        path = sk.grpnet(X, y, family, groups=groups, n_lambdas=4, min_ratio=0.3, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert path.converged.all()
    assert path.verify(X, y, constraints=options.get("constraints")).max() <= 1.01e-4
    assert path.coef[-1, :HUGE].any()
    assert path.n_iter.sum() < 100
    assert peak < 3000 * HUGE


def test_a_huge_factor_in_a_frame_can_be_cross_validated():
    X, y, _ = example(HUGE, rows_each=2)
    frame = pd.DataFrame({"level": pd.Categorical(X[:, :HUGE].tocsr().indices)})
    result = sk.cv_grpnet(frame, y, folds=3, standardize="groups", **SHORT_PATH)
    assert result.path.converged.all()
    assert result.path.coef[-1].any()


def test_other_huge_groups_are_refused_with_the_remedy():
    X, y, groups = example(HUGE, rows_each=1)
    with pytest.raises(MemoryError, match="A factor has no limit if"):
        sk.grpnet(X, y, groups=groups, constraints={0: Linear(np.ones((1, HUGE)), 0, 0)})
    for standardize in False, "groups":
        with pytest.raises(MemoryError, match="use smaller groups"):
            sk.grpnet(X, y, groups=X.shape[1], standardize=standardize)


def test_a_wrong_label_gets_the_nearest_ones():
    X = np.random.default_rng(0).normal(size=(10, 3))
    groups = ["height", "weight", "age"]
    with pytest.raises(ValueError, match=r"not the label of a group; did you mean 'age'\?"):
        sk.grpnet(X, X[:, 0], groups=groups, penalty={"aeg": 0})
    with pytest.raises(ValueError, match=r"not the label of a group$"):
        sk.grpnet(X, X[:, 0], groups=groups, constraints={"zzz": NonNegative()})
