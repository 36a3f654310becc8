"""df against the divergence of the fitted values, aic and bic against statsmodels, and what a path holds for them."""

import copy
import gc
import pickle
import tracemalloc
import warnings
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import sparsekit as sk
from sparsekit._paths.criteria import methods, record, rows, trace
from sparsekit.constraints import Box, Linear, Monotone, NonNegative
from sparsekit.estimators import GroupElasticNet
from sparsekit.families import Huber, MultiGaussian, Multinomial
from sparsekit.penalties import MCP, SCAD, SparseGroup
from sparsekit.penalties._faces import Face


def data(rng, n=24, p=12):
    X = (rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))) * rng.uniform(0.7, 2, p) + 1
    return X, (X - 1)[:, :5] @ [1, -0.7, 0.4, 0.3, 0.6] + rng.normal(size=n)


def fit_and_refit(X, y, family="gaussian", **options):
    """A short path, and a function from another y to the means on the same lambdas."""
    options = {"groups": 3, "tol": 1e-11} | options
    path = sk.grpnet(X, y, family, n_lambdas=5, min_ratio=0.04, **options)

    def means(other):
        again = sk.grpnet(X, other, family, lambdas=path.lambdas[1:], **options)
        return (again.relaxed or again).predict(X, offset=options.get("offset"))

    return path.relaxed or path, means


def divergence(means, y, step=1e-6):
    total, base = 0, means(y)
    for place in np.ndindex(y.shape):
        moved = y.copy()
        moved[place] += step
        total += (means(moved) - base)[(place[0], slice(None), *place[1:])] / step
    return total


CASES = {
    "groups": {},
    "lasso": {"groups": None},
    "lasso without intercept": {"groups": None, "intercept": False},
    "elastic net": {"groups": None, "l1_ratio": 0.4, "standardize": True},
    "ridge": {"l1_ratio": 0},
    "shuffled and weighted": {"groups": [2, 0, 1, 1, 0, 2, 3, 3, 3, 3, 4, 0], "weights": np.arange(24) % 4},
    "free and excluded": {"penalty": [1, 0, np.inf, 2]},
    "orthonormal": {"standardize": "groups"},
    "sparse group": {"penalty": "sparse-group", "l1_ratio": 0.9},
    "sparse group in a box": {"penalty": SparseGroup(0.3), "constraints": Box(-0.2, 0.5), "standardize": True},
    "mcp": {"penalty": MCP(6), "standardize": True},
    "scad": {"penalty": SCAD(8), "standardize": "groups"},
    "positive lasso": {"groups": None, "constraints": NonNegative()},
    "box": {"constraints": Box(-0.1, 0.4), "standardize": True},
    "monotone": {"constraints": Monotone(), "standardize": True},
    "linear": {"constraints": {0: Linear([[1, 1, 1], [1, -1, 0]], [0, -1], [0, 0.5]), 1: Monotone(False)}},
    "relaxed": {"relax": True},
}


@pytest.mark.parametrize("case", CASES)
def test_df_is_the_divergence_for_every_penalty(rng, case):
    X, y = data(rng)
    path, means = fit_and_refit(X, y, **CASES[case])
    assert path.df[1:] == pytest.approx(divergence(means, y), abs=2e-3)


@pytest.mark.parametrize("options", [{"l1_ratio": 0}, {"l1_ratio": 0.2, "groups": None}, {"groups": 20}])
def test_df_with_more_coefficients_than_rows(rng, options):
    X, y = data(rng, 10, 80)
    path, means = fit_and_refit(X, y, **options)
    assert path.df[1:] == pytest.approx(divergence(means, y), abs=2e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson", Huber(0.8), MultiGaussian(), MultiGaussian(False)], ids=str)
@pytest.mark.parametrize("p", [9, 60])
def test_df_is_the_divergence_for_canonical_families(rng, family, p):
    X, y = data(rng, 14, p)
    y = {"binomial": 0.05 + 0.9 / (1 + np.exp(-y)), "poisson": np.exp(y / 3)}.get(str(family), y)
    y = np.column_stack([y, rng.normal(size=14)]) if isinstance(family, MultiGaussian) else y
    path, means = fit_and_refit(X, y, family, groups=p // 3, offset=0.1 * rng.normal(size=y.shape))
    assert path.df[1:] == pytest.approx(divergence(means, y), abs=2e-3)


@pytest.mark.parametrize(
    "family", ["probit", "gamma", "tweedie", "negative-binomial", "cox", Multinomial(), Multinomial(False)], ids=str
)
@pytest.mark.parametrize(("p", "size"), [(6, 1), (6, 2), (60, 30)])
def test_df_is_what_the_fit_takes_back_of_an_offset(rng, family, p, size):
    """The derivative of X b in the offset is minus ``X (H + P)^-1 X' W``, whatever the link."""
    X, y = data(rng, 12, p)
    many = isinstance(family, Multinomial)
    shares = softmax(np.column_stack([y, -y, rng.normal(size=12)]), axis=1)
    y = (
        shares
        if many
        else {"probit": y > 0, "cox": sk.Surv(np.ceil(np.exp(y / 3) * 4), np.arange(12) % 4 > 0)}.get(
            family, np.exp(y / 3)
        )
    )
    options, offset = {"groups": size, "tol": 1e-11}, np.zeros((12, 3) if many else 12)
    path = sk.grpnet(X, y, family, n_lambdas=4, min_ratio=0.1, **options)

    def links(offset):
        eta = sk.grpnet(X, y, family, lambdas=path.lambdas[1:], offset=offset, **options).predict(
            X, kind="link", offset=0
        )
        return eta - eta.mean(axis=-1 if many else 0, keepdims=True) * (many or family == "cox")

    assert path.df[1:] == pytest.approx(-divergence(links, offset), abs=2e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize("weighted", [False, True])
def test_unpenalised_criteria_equal_those_of_statsmodels(rng, family, weighted):
    sm = pytest.importorskip("statsmodels.api")
    X, y = data(rng, 200, 5)
    y = {"binomial": 1.0 * (y + 2 * rng.normal(size=200) > 0), "poisson": rng.poisson(np.exp(y / 4))}.get(family, y)
    X = np.column_stack([X, np.eye(3)[np.arange(200) % 3]])  # the levels span the intercept
    weights = rng.integers(1, 4, 200) if weighted else np.ones(200)
    path = sk.grpnet(X, y, family, lambdas=[0.1, 0], weights=weights)
    theirs = sm.GLM(y, X, getattr(sm.families, family.title())(), freq_weights=weights).fit()
    variance = family == "gaussian"  # which statsmodels does not count
    assert path.df[1] == 8
    assert path.aic[1] == pytest.approx(theirs.aic + 2 * variance)
    assert path.bic[1] == pytest.approx(theirs.bic_llf + np.log(weights.sum()) * variance)


def test_a_cox_bic_counts_events(rng):
    sm = pytest.importorskip("statsmodels.api")
    X, y = data(rng, 80, 5)
    time, event = np.ceil(rng.exponential(np.exp(y / 3)) * 5), rng.random(80) < 0.6
    path, theirs = sk.grpnet(X, sk.Surv(time, event), "cox", lambdas=0), sm.PHReg(time, X, event, ties="efron").fit()
    assert path.bic[0] == pytest.approx(-2 * theirs.llf + 5 * np.log(event.sum()))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("standardize", [False, "groups"])
def test_every_storage_gives_the_same_df(rng, family, standardize):
    frame = pd.DataFrame({name: rng.integers(0, 30, 300).astype(str) for name in "abc"})
    dense = pd.get_dummies(frame).to_numpy(float)
    y = dense @ rng.normal(size=90) + rng.normal(size=300) > 0
    options = {"n_lambdas": 6, "standardize": standardize, "tol": 1e-9}
    expected = sk.grpnet(dense, y, family, groups=30, **options).df
    assert sk.grpnet(sp.csr_array(dense), y, family, groups=30, **options).df[1:] == pytest.approx(expected[1:])
    assert sk.grpnet(frame, y, family, **options).df[1:] == pytest.approx(expected[1:])


@pytest.mark.parametrize("groups", [1, 3])
def test_a_gram_path_has_df_but_no_aic(rng, groups):
    X, y = data(rng)
    path = sk.grpnet_gram(X.T @ X / 24, X.T @ y / 24, groups=groups, tol=1e-9)
    assert path.df[1:] == pytest.approx(sk.grpnet(X, y, groups=groups, intercept=False, tol=1e-9).df[1:])
    with pytest.warns(UserWarning, match="aic is NaN.*number of rows"):
        assert np.isnan(path.aic).all()


def test_a_loss_that_is_no_likelihood_has_no_bic(rng):
    with pytest.warns(UserWarning, match="bic is NaN.*Huber"):
        assert np.isnan(sk.grpnet(*data(rng), "huber").bic).all()


@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 12))
def test_both_forms_of_the_trace_agree_with_a_pseudoinverse(seed, n, m):
    rng = np.random.default_rng(seed)
    root, curvatures = rng.normal(size=(m, n)), rng.exponential(size=m) * (rng.random(m) < 0.6)
    expected = np.trace(np.linalg.pinv(root @ root.T + np.diag(curvatures), 1e-12) @ root @ root.T)
    face = Face(np.arange(m), None, np.ones(m, np.intp), curvatures, curvatures, np.ones(m))
    assert trace.by_coefficients(root @ root.T, face) == pytest.approx(expected, abs=1e-6)
    ridged = curvatures > 1e-3
    kernel = (root[ridged].T / curvatures[ridged]) @ root[ridged]
    assert rows.by_kernel(kernel, root[~ridged].T, curvatures[~ridged]) == pytest.approx(expected, abs=1e-6)


def df_by_the_definition(path, X, weights_at, size, l1_ratio=1):
    """For one response, equal groups in order, and no scaling. ``weights_at`` gives the Hessian from the means."""
    result = []
    for lam, coef, means in zip(path.lambdas, path.coef, path.predict(X).T, strict=True):
        blocks = [np.zeros((1, 1))]
        for b in coef.reshape(-1, size):
            if norm := np.linalg.norm(b):
                turning = (np.eye(size) - np.outer(b, b) / norm**2) / norm
                blocks.append(lam * np.sqrt(size) * (l1_ratio * turning + (1 - l1_ratio) * np.eye(size)))
        design = np.column_stack([np.ones(len(X)), X[:, coef.reshape(-1, size).any(axis=1).repeat(size)]])
        hessian = (design.T * weights_at(means)) @ design / len(X)
        result.append(np.linalg.solve(hessian + sp.block_diag(blocks).toarray(), hessian).trace())
    return np.array(result)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("trouble", ["none", "twins", "huge", "tiny"])
def test_float32_is_used_only_where_its_error_is_negligible(rng, monkeypatch, family, trouble):
    monkeypatch.setattr(methods, "_SINGLE_COST", 0)
    X = rng.normal(size=(300, 180))
    y = X @ rng.normal(size=180) + 10 * rng.normal(size=300) > 0
    if trouble == "twins":
        X[:, 90:] = X[:, :90] + 1e-3 * X[:, 90:]
    X *= {"huge": 1e21, "tiny": 1e-21}.get(trouble, 1)
    path = sk.grpnet(X, y, family, groups=3, n_lambdas=5, min_ratio=1e-5 if trouble == "twins" else 0.05)
    expected = df_by_the_definition(path, X, np.ones_like if family == "gaussian" else lambda p: p * (1 - p), 3)
    assert path.df[1:] == pytest.approx(expected[1:], rel=1e-5)


@pytest.mark.parametrize("p", [20, 120])
@pytest.mark.parametrize("l1_ratio", [0, 0.05, 1])
def test_work_that_lambdas_share_gives_each_its_own_df(rng, p, l1_ratio):
    X, y = data(rng, 25, p)
    path = sk.grpnet(X, y, groups=10, l1_ratio=l1_ratio, n_lambdas=30, min_ratio=0.01)
    assert path.df[1:] == pytest.approx(df_by_the_definition(path, X, np.ones_like, 10, l1_ratio)[1:])


FACTOR_CASES = {
    "groups": {},
    "elastic net": {"l1_ratio": 0.5, "groups": np.arange(54)},
    "pieces": {"groups": np.arange(54) // 5},
    "free factor": {"penalty": [1, 0, 1, 1]},
    "orthonormal": {"standardize": "groups"},
    "sparse group": {"penalty": "sparse-group"},
    "mcp": {"penalty": MCP(8)},
    "relaxed": {"relax": True},
    "box": {"constraints": Box(-0.3, 0.5)},
    "monotone": {"constraints": Monotone()},
    "no intercept": {"intercept": False},
}


@pytest.mark.parametrize("family", ["gaussian", "poisson", "multinomial", "multigaussian"])
@pytest.mark.parametrize("case", FACTOR_CASES)
def test_eliminating_a_factor_leaves_df_as_it_was(rng, monkeypatch, family, case):
    codes = rng.permutation(400) % 48
    X = np.column_stack([rng.normal(size=400) + 50, np.eye(48)[codes], np.eye(4)[np.arange(400) % 4], np.zeros(400)])
    signal = codes / 24 + rng.normal(size=48)[codes] / 2 + 0.2 * (X[:, 0] - 50) + 0.3 * X[:, 49]
    table = np.column_stack([signal, -signal, 0 * signal]) + rng.normal(size=(400, 3))
    y = {"gaussian": table[:, 0], "poisson": np.exp(table[:, 0] / 2), "multinomial": softmax(table, axis=1)}
    groups = np.repeat([0, 1, 2, 3], [1, 48, 4, 1])
    options = {"groups": groups, "n_lambdas": 4, "min_ratio": 0.05, "standardize": True} | FACTOR_CASES[case]
    paths = [sk.grpnet(sp.csc_array(X), y.get(family, table), family, **options) for _ in range(2)]
    dense, eliminated = (path.relaxed or path for path in paths)
    expected = dense.df
    monkeypatch.setattr(methods, "_FEWEST_LEVELS", 2)
    assert eliminated.df[1:] == pytest.approx(expected[1:])


@pytest.mark.parametrize("family", ["multinomial", "multigaussian"])
def test_several_responses_have_the_same_df_in_a_sparse_matrix(rng, family):
    X = np.eye(40)[np.arange(200) % 40]
    y = softmax(X @ rng.normal(size=(40, 3)) + rng.normal(size=(200, 3)), axis=1)
    options = {"groups": 8, "n_lambdas": 4, "tol": 1e-9, "weights": rng.uniform(1, 2, 200), "penalty": "sparse-group"}
    expected = sk.grpnet(X, y, family, **options).df
    assert sk.grpnet(sp.csc_array(X), y, family, **options).df[1:] == pytest.approx(expected[1:])


def test_df_without_a_penalty_is_the_rank_even_if_classes_are_separated(rng):
    X = np.column_stack([np.eye(30)[np.arange(90) % 30], rng.normal(size=90)])
    path = sk.grpnet(X, rng.integers(3, size=90), "multinomial", l1_ratio=0, lambdas=0.1, relax=True)
    assert path.relaxed.df[0] == 2 * np.linalg.matrix_rank(X)


def many_levels(rng, count):
    codes = np.arange(3 * count) % count
    return pd.DataFrame({"level": pd.Categorical(codes)}), rng.normal(size=count)[codes] + rng.normal(size=len(codes))


def test_a_factor_of_many_levels_is_saved_with_its_df_in_little_memory(rng):
    frame, y = many_levels(rng, 8000)
    path = sk.grpnet(frame, y, n_lambdas=4, min_ratio=0.1, tol=1e-8)
    tracemalloc.start()
    pickled = pickle.dumps(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # a dense Hessian would take 500 MB
    # With balanced levels this is Yuan and Lin's count for an orthonormal group, and the intercept.
    means = y.reshape(3, -1).mean(axis=0)
    shares = np.linalg.norm(path.coef, axis=1) / np.linalg.norm(means - means.mean())
    assert pickle.loads(pickled).df[1:] == pytest.approx(2 + 7998 * shares[1:])


def test_a_large_factor_in_a_cox_model_has_no_df_and_says_so(rng):
    frame, y = many_levels(rng, 4500)
    path = sk.grpnet(frame, sk.Surv(np.exp(y), np.ones(len(y), bool)), "cox", n_lambdas=2, min_ratio=0.5)
    with pytest.warns(UserWarning, match="thousands of levels.*cross-validation"):
        assert np.isnan(path.df).all()


def as_fitted_saved_and_pickled(path, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        path.save(tmp_path / "path")
        return copy.deepcopy(path), sk.load(tmp_path / "path"), pickle.loads(pickle.dumps(path))


@pytest.mark.parametrize("name", ["aic", "bic"])
@pytest.mark.parametrize("groups", [1, 3])
def test_a_criterion_that_chooses_an_interpolating_fit_warns(rng, tmp_path, name, groups):
    X, y = data(rng, 60, 300)
    for path in as_fitted_saved_and_pickled(sk.grpnet(X, y, groups=groups, min_ratio=1e-3), tmp_path):
        with pytest.warns(UserWarning, match=f"{name} is least.*60 observations.*max_active") as caught:
            assert path.df[getattr(path, name).argmin()] > 30
        assert len(caught) == 1
    shorter = sk.grpnet(X, y, groups=groups, max_active=8)
    assert np.isfinite(getattr(shorter, name)).all()


@pytest.mark.parametrize("name", ["aic", "bic"])
def test_weights_that_are_shares_warn(rng, tmp_path, name):
    X, y = data(rng, 100)
    weights = rng.random(100)
    for path in as_fitted_saved_and_pickled(sk.grpnet(X, y, weights=weights / weights.sum(), relax=True), tmp_path):
        for each in path, path.relaxed:
            with pytest.warns(UserWarning, match="100 rows for a sample of 1: divide the weights by their mean"):
                getattr(each, name)
    assert np.isfinite(getattr(sk.grpnet(X, y, weights=weights / weights.mean()), name)).all()


def test_binomial_trials_count_in_the_bic_where_statsmodels_counts_rows(rng):
    sm = pytest.importorskip("statsmodels.api")
    X, y = data(rng, 8, 6)  # so few rows are no cause for a warning, since each has many trials
    trials = rng.integers(20, 50, 8)
    successes = rng.binomial(trials, 1 / (1 + np.exp(-y / 4)))
    path = sk.grpnet(X, successes / trials, "binomial", weights=trials, lambdas=[0.1, 0], tol=1e-8)
    theirs = sm.GLM(np.column_stack([successes, trials - successes]), sm.add_constant(X), sm.families.Binomial()).fit()
    assert path.aic[1] == pytest.approx(theirs.aic)
    assert path.bic[1] == pytest.approx(theirs.bic_llf + 7 * np.log(trials.mean()))


@pytest.mark.parametrize("groups", [1, 3])
def test_criteria_outlive_the_data_a_file_and_a_pickle(rng, tmp_path, groups):
    X, y = data(rng, 2000)
    offset, weights = rng.normal(size=2000), rng.uniform(1, 2, 2000)
    paths = [sk.grpnet(X, y, groups=groups, offset=offset, weights=weights, relax=True) for _ in range(4)]
    expected = paths[0].df, paths[0].aic, paths[0].bic, paths[0].relaxed.bic
    for array in X, y, offset, weights:
        array[:] = 7
    gone, X = weakref.ref(X), None
    gc.collect()
    assert gone() is None
    paths[1].save(tmp_path / "path")
    pickled = pickle.dumps(paths[2])
    assert len(pickled) < 60_000
    for path in sk.load(tmp_path / "path"), pickle.loads(pickled), paths[3]:
        np.testing.assert_allclose((path.df, path.aic, path.bic, path.relaxed.bic), expected)


def test_a_large_x_is_referred_to_checked_and_let_go(rng, tmp_path):
    X, y = data(rng, 40_000)
    expected, path = (sk.grpnet(X, y, groups=6, n_lambdas=5) for _ in range(2))
    expected, kept = expected.df, X[:, 2].copy()
    X[:, 2] *= 1.01
    with pytest.warns(UserWarning, match="X has changed since the fit"):
        assert np.isnan(path.df).all()
    path.save(tmp_path / "path")
    with pytest.warns(UserWarning, match="X has changed since the fit"):
        assert np.isnan(sk.load(tmp_path / "path").bic).all()
    X[:, 2] = kept
    assert path.df == pytest.approx(expected)
    gone, X = weakref.ref(X), None
    gc.collect()
    assert gone() is None


def test_saving_does_not_start_a_very_long_computation(rng, monkeypatch, tmp_path):
    monkeypatch.setattr(record, "_MOST_UNASKED", 1)
    path = sk.grpnet(*data(rng), groups=3)
    for kept in as_fitted_saved_and_pickled(path, tmp_path)[1:]:
        with pytest.warns(UserWarning, match="had not been read before saving"):
            assert np.isnan(kept.df).all()
    df = path.df
    assert (pickle.loads(pickle.dumps(path)).df == df).all()


@pytest.mark.filterwarnings("error")
def test_pickling_an_estimator_says_nothing_of_criteria(rng, monkeypatch):
    monkeypatch.setattr(record, "_MOST_UNASKED", 1)
    X, y = data(rng)
    model = GroupElasticNet(alpha=0.1, groups=3).fit(X, y)
    assert pickle.loads(pickle.dumps(model)).predict(X) == pytest.approx(model.predict(X))


def test_a_file_of_the_first_release_says_that_it_has_none():
    path = sk.load(Path(__file__).parents[1] / "fixtures/cox_path_v1.npz")
    with pytest.warns(UserWarning, match="fit it again"):
        assert np.isnan(path.df).all()
