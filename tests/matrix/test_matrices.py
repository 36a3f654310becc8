"""Every kind of matrix against a dense equivalent that is built here in NumPy."""

import pickle
from itertools import combinations

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from problems import PlainMatrix as Plain

import sparsekit as sk
from sparsekit._core import checks
from sparsekit.matrix import (
    ColumnSubset,
    Dense,
    Genotypes,
    Interactions,
    KroneckerEye,
    OneHot,
    PhasedAncestry,
    Sparse,
    Standardized,
    check_matrix,
    hstack,
)
from sparsekit.matrix._columns import Columns
from sparsekit.matrix._scaling import Scaling


class Delegating(Plain):
    """Hands over its columns as another kind of matrix."""

    def columns(self, indices):
        return Genotypes(self.array[:, indices])


def impute(calls):
    known = calls >= 0
    return np.where(known, calls, (calls * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def random_calls(rng, n, p):
    calls = rng.binomial(2, rng.uniform(0.05, 0.9, p), (n, p))
    calls[rng.random((n, p)) < rng.choice([0, 0.02, 0.5], p)] = -1
    calls[:, :4] = np.array([0, 2, -1, 1])[:p]
    return calls


def ancestry_counts(haplotypes, ancestries, count):
    table = (haplotypes[..., None] * (ancestries[..., None] == np.arange(count))).sum(axis=2)
    return table.reshape(len(table), -1)


def indicators(labels):
    return 1.0 * (labels[:, None] == np.unique(labels))


def crossed(first, second):
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def dense(rng, n, p):
    A = rng.normal(1, 1, (n, p))
    A[:, 0] = 0.1
    return Dense(A), A


def sparse(rng, n, p):
    A = rng.normal(size=(n, p)) * (rng.random((n, p)) < 0.2)
    return Sparse(sp.csr_array(A)), A


def plain(rng, n, p):
    A = dense(rng, n, p)[1]
    return Plain(A), A


def delegating(rng, n, p):
    A = rng.integers(3, size=(n, p))
    return Delegating(A), A


def genotypes(rng, n, p):
    calls = random_calls(rng, n, p)
    return Genotypes(calls), impute(calls)


def genotype_subset(rng, n, p, wrap=lambda calls: calls):
    calls = random_calls(rng, n + 9, p + 3)
    rows, columns, flips = rng.integers(n + 9, size=n), rng.permutation(p + 3)[:p], rng.random(p) < 0.5
    whole = Genotypes(wrap(calls), variants={"counted": ["A"] * (p + 3), "other": ["C"] * (p + 3)})
    whole.toarray()  # the means over all samples must not leak into the subset
    calls = calls[rows][:, columns]
    X = whole.subset(samples=rows, variants=columns, count=np.where(flips, "C", "A"))
    return X, impute(np.where(flips & (calls >= 0), 2 - calls, calls))


def ancestry(rng, n, p):
    count = int(rng.choice([1, 3, 4, 9]))
    shape = (n, p // count + 1, 2)
    haplotypes, ancestries = rng.integers(2, size=shape), rng.integers(count, size=shape)
    return PhasedAncestry(haplotypes, ancestries, count), ancestry_counts(haplotypes, ancestries, count)


def stacked(rng, n, p):
    parts = [kind(rng, n, p // 4 + 1) for kind in (dense, genotypes, sparse, one_hot, plain)]
    return hstack(X for X, _ in parts), np.hstack([A for _, A in parts])


def standardized(rng, n, p):
    X, A = stacked(rng, n, p)
    return Standardized(X), (A - A.mean(axis=0)) * (varies := np.ptp(A, axis=0) > 0) / np.where(varies, A.std(0), 1)


def subset(rng, n, p):
    X, A = stacked(rng, n, p)
    indices = rng.integers(A.shape[1], size=p)
    return ColumnSubset(X, indices), A[:, indices]


def one_hot(rng, n, p):
    labels, x = rng.integers(p // 2 + 1, size=n), rng.normal(size=n)
    X = OneHot(np.column_stack([labels, x, np.ones(n)]), categorical=[0, 2])
    return X, np.column_stack([indicators(labels), x, np.ones(n)])


def interactions(rng, n, p):
    table = np.column_stack([rng.normal(size=n), rng.integers(3, size=(n, 2)), rng.normal(size=(n, 2))])
    # A continuous feature's basis is (x, 1); the constant is left out of a group of two of them.
    bases = [indicators(x) if j in (1, 2) else np.column_stack([x, np.ones(n)]) for j, x in enumerate(table.T)]
    blocks = []
    for i, j in combinations(range(5), 2):
        x, z = bases[i], bases[j]
        if i in (1, 2) and j in (1, 2):
            blocks += [crossed(x, z)]
        elif i in (1, 2) or j in (1, 2):
            levels, values = (x, z) if i in (1, 2) else (z, x)
            blocks += [levels, levels * values[:, :1]]
        else:
            blocks += [x[:, :1], z[:, :1], x[:, :1] * z[:, :1]]
    return Interactions(table, categorical=[1, 2]), np.hstack(blocks)


def kronecker(rng, n, p, kind=dense):
    K = 3 if n % 3 == 0 else 1
    X, A = kind(rng, n // K, p // K + 1)
    return KroneckerEye(X, K), np.kron(A, np.eye(K))


def sparse_kronecker(rng, n, p):
    return kronecker(rng, n, p, sparse)


def chunked(rng, n, p):
    A = dense(rng, n, p)[1]
    return da.from_array(A, (n // 2 + 1, p // 2 + 1)), A


def chunked_genotypes(rng, n, p):
    return genotype_subset(rng, n, p, lambda calls: da.from_array(calls, (n // 2 + 7, p // 2 + 3)))


LOCAL = [dense, sparse, plain, delegating, genotypes, genotype_subset, ancestry, stacked, standardized, subset]
LOCAL += [one_hot, interactions, kronecker, sparse_kronecker]
KINDS = [*LOCAL, chunked, chunked_genotypes]
FAMILIES = ["gaussian", "binomial", "probit", "poisson", "cox", "multigaussian", "multinomial"]


def response(rng, A, family):
    eta = A[:, -5:] @ rng.normal(size=(5, 3))
    eta = (eta - eta.mean(axis=0)) / eta.std(axis=0)
    noisy = eta + rng.normal(size=eta.shape)
    if family == "cox":
        return sk.Surv(np.exp(noisy[:, 0]), rng.random(len(A)) < 0.8)
    binary, counts = noisy[:, 0] > 0, rng.poisson(np.exp(eta[:, 0]))
    named = {"binomial": binary, "probit": binary, "poisson": counts, "multinomial": noisy.argmax(axis=1)}
    return (named | {"gaussian": noisy[:, 0], "multigaussian": noisy})[family]


def assert_same_fit(X, A, y, family="gaussian", **arguments):
    arguments = {"n_lambdas": 5, "min_ratio": 0.2, "tol": 1e-8, "l1_ratio": 0.9} | arguments
    path = sk.grpnet(X, y, family, **arguments)
    expected = sk.grpnet(A, y, family, **arguments | {"groups": path.groups})
    assert path.converged.all() and path.n_active[-1] > 0
    np.testing.assert_allclose(path.lambdas, expected.lambdas, rtol=1e-6)
    np.testing.assert_allclose(path.coef, expected.coef, atol=1e-5)
    np.testing.assert_allclose(path.predict(X, kind="link"), expected.predict(A, kind="link"), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_conforms(kind, rng):
    check_matrix(*kind(rng, 141, 23))


@given(st.sampled_from(LOCAL), st.integers(1, 300), st.integers(1, 12), st.integers(0, 99))
def test_conforms_at_any_size(kind, n, p, seed):
    check_matrix(*kind(np.random.default_rng(seed), n, p))


@pytest.mark.parametrize(
    ("kind", "n", "p"),
    [(genotypes, 67, 4500), (genotype_subset, 53, 1000), (ancestry, 261, 500), (interactions, 600, 0)],
)
def test_threads_and_several_blocks_agree(kind, n, p, rng):
    X, A = kind(rng, n, p)
    y = response(rng, A, "gaussian")
    with sk._core.threads.limit(2):
        check_matrix(X, A)
    assert_same_fit(X, A, y, n_threads=2)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_family_fits_and_predicts(kind, family, rng):
    X, A = kind(rng, 90, 20)
    assert_same_fit(X, A, response(rng, A, family), family)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_screened_fit_with_zero_weights_and_excluded_groups(kind, intercept, rng):
    X, A = kind(rng, 303, 120)
    weights, groups = rng.uniform(size=303) * (rng.random(303) < 0.8), rng.permutation(A.shape[1]) // 2
    settings = {"weights": weights, "groups": groups, "penalty": {1: np.inf}, "intercept": intercept}
    assert_same_fit(X, A, response(rng, A, "binomial"), "binomial", standardize=intercept, **settings)


@pytest.mark.parametrize("kind", KINDS)
def test_cross_validation(kind, rng):
    X, A = kind(rng, 90, 20)
    y, settings = response(rng, A, "gaussian"), {"folds": 3, "n_lambdas": 4, "min_ratio": 0.2, "tol": 1e-8}
    cv = sk.cv_grpnet(X, y, l1_ratio=0.9, **settings)
    expected = sk.cv_grpnet(A, y, l1_ratio=0.9, groups=cv.path.groups, **settings)
    np.testing.assert_allclose(cv.mean, expected.mean, rtol=1e-5)


@pytest.mark.parametrize("kind", [genotypes, ancestry, interactions, kronecker])
def test_nnls_and_pickle(kind, rng):
    X, A = kind(rng, 60, 12)
    b = rng.normal(size=60)
    assert sk.nnls(pickle.loads(pickle.dumps(X)), b).rnorm == pytest.approx(sk.nnls(A, b).rnorm)


@pytest.mark.parametrize("kind", [*LOCAL[2:], chunked])
def test_constant_columns_have_no_variance(kind, rng):
    X, A = kind(rng, 30, 9)
    for weights in (rng.random(30), np.append(rng.random(2), np.zeros(28))):
        variances = sk.matrix._convert.as_matrix(X)._moments(weights / weights.sum())[1]
        np.testing.assert_array_equal(variances == 0, np.ptp(A[weights > 0], axis=0) < 1e-14)


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("rmatmul", lambda self, V: 1.001 * self.array.T @ V, r"rmatmul\(V\).* should be"),
        ("rmatmul", lambda self, V: (self.array.T @ V).squeeze(), "should have shape"),
        ("columns", lambda self, indices: self.array[:, np.sort(indices)], r"columns\(reversed\)"),
        ("columns", lambda self, indices: self.array[:, list(dict.fromkeys(indices))], "with repeats"),
        ("matmul", lambda self, B: -self.array @ B, r"matmul\(B\)"),
        ("groups", np.zeros(2), "groups should be None or"),
    ],
)
def test_check_matrix_finds_faults(method, fault, message, rng):
    with pytest.raises(AssertionError, match=message):
        check_matrix(type("Faulty", (Plain,), {method: fault})(rng.normal(size=(9, 30))))


@pytest.mark.parametrize(("kind", "n", "limit"), [(Plain, 400, 3.2e5), (Genotypes, 400, 1e4)])
def test_a_working_set_that_does_not_fit_keeps_the_fitted_lambdas(kind, n, limit, rng, monkeypatch):
    A = rng.integers(3, size=(n, 500)).astype(float)
    X, y = kind(A), A @ rng.laplace(size=500) ** 3

    def refuse(what, n_bytes, advice, check=checks.fits_in_memory):
        check(what, 1e30 if "working set" in what and n_bytes > limit else n_bytes, advice)

    monkeypatch.setattr(checks, "fits_in_memory", refuse)
    with pytest.raises(MemoryError, match=r"working set of \d+ columns.*raise min_ratio") as error:
        sk.grpnet(X, y, min_ratio=1e-3, tol=1e-6)
    monkeypatch.undo()
    partial = error.value.path
    assert 5 < len(partial.lambdas) < 100 and partial.converged.all() and partial.stop_reason == "out of memory"
    np.testing.assert_allclose(partial.coef, sk.grpnet(A, y, lambdas=partial.lambdas, tol=1e-6).coef, atol=1e-3)


@pytest.mark.parametrize("wrap", [Genotypes, Delegating, lambda A: Standardized(hstack([Genotypes(A)]))])
def test_working_sets_stay_packed(wrap, rng):
    store, scaling = Columns(400, 1), Scaling(*np.ones((len(Scaling._fields), 50)))
    wrap(rng.integers(3, size=(400, 50)))._add_columns(np.arange(50), scaling, store)
    assert (store.count, store.copied_bytes) == (50, 50 * 100)


def test_kronecker_is_the_multiresponse_fit(rng):
    A, Y = rng.normal(size=(40, 6)), rng.normal(size=(40, 3))
    expected = sk.grpnet(A, Y, "multigaussian", intercept=False, n_lambdas=5, tol=1e-9)
    path = sk.grpnet(KroneckerEye(A, 3), Y.ravel(), intercept=False, lambdas=expected.lambdas / 3, tol=1e-9)
    np.testing.assert_allclose(path.coef.reshape(5, 6, 3), expected.coef, atol=1e-7)


def test_overlapping_groups_meet_the_latent_optimality_conditions(rng):
    A, members = rng.normal(size=(80, 6)), [[0, 1, 2], [2, 3], [3, 4, 5]]
    y, X = A[:, :3].sum(axis=1) + rng.normal(size=80), ColumnSubset.overlapping(A, members)
    path = sk.grpnet(X, y, lambdas=0.3, tol=1e-8)
    coef = X.fold(path.coef, axis=1)[0]
    pull = A.T @ (y - A @ coef - path.intercept[0]) / 80
    norms = [np.linalg.norm(pull[group]) / np.sqrt(len(group)) for group in members]
    assert norms[0] == pytest.approx(0.3) and max(norms[1:]) < 0.3
    assert np.flatnonzero(coef).tolist() == [0, 1, 2]


def test_hstack_offers_groups_and_names():
    X = hstack([np.ones((3, 2)), OneHot(pd.DataFrame({"a": list("uvu"), "b": [5, 6, 7]})), np.empty((3, 0))])
    assert X.groups.tolist() == [0, 1, 2, 2, 3, 3, 3]
    assert X.feature_names.tolist() == ["x0", "x1", "a=u", "a=v", "b=5", "b=6", "b=7"]
    assert hstack([np.ones((3, 2))]).groups is None


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_interactions_of_a_frame_and_new_rows(frame):
    X = Interactions(frame({"x": [1.0, 2, 3], "a": list("uvu"), "z": [4, 5, 6]}), [("a", "x"), ("x", "z")])
    assert X.feature_names.tolist() == ["a=u", "a=v", "a=u:x", "a=v:x", "x", "z", "x:z"]
    assert X.groups.tolist() == [0, 0, 0, 0, 1, 1, 1]
    new = frame({"x": [7.0], "a": ["v"], "z": [2]})
    assert Interactions(new, X.pairs, levels=X.levels).toarray().tolist() == [[0, 1, 0, 7, 7, 2, 14]]
    assert Interactions(new, X.pairs, levels=X.levels, hierarchical=False).toarray().tolist() == [[0, 7, 14]]


def test_standardized_with_weights_large_means_and_new_rows(rng):
    A, weights = rng.normal(1e6, 1, (50, 4)), rng.random(50)
    X, means = Standardized(A, weights=weights), np.average(A, axis=0, weights=weights)
    expected = (A - means) / np.sqrt(np.average((A - means) ** 2, axis=0, weights=weights))
    np.testing.assert_allclose(Standardized(A[:3], X.centres, X.scales).toarray(), expected[:3], atol=1e-8)
    assert_same_fit(X, expected, expected[:, 0] + rng.normal(size=50), tol=1e-7)


ONES, NAN = np.ones((3, 2)), np.array([[1, 2], [3, np.nan], [4, 5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hstack([]), "at least one matrix"),
        (lambda: hstack(ONES), "list of matrices"),
        (lambda: hstack([ONES, ONES.T]), r"blocks\[1\] must have 3 rows"),
        (lambda: sk.grpnet(hstack([ONES, NAN]), [1, 2, 3]), r"X\[1, 3\] is nan"),
        (lambda: sk.grpnet(da.from_array(NAN, 1), [1, 2, 3], weights=[1, 0, 1]), r"X\[1, 1\] is nan"),
        (lambda: sk.grpnet(ONES, [1, 2, 3]).predict(hstack([NAN])), r"\[1, 1\] is nan"),
        (lambda: sk.grpnet(KroneckerEye(NAN, 2), np.arange(6)), r"X\[2, 2\] is nan"),
        (lambda: ColumnSubset(ONES, [0, 2]), r"indices\[1\] is 2"),
        (lambda: ColumnSubset(ONES, [0.5]), "must be integers"),
        (lambda: ColumnSubset(ONES, [True]), "must have length 2"),
        (lambda: ColumnSubset.overlapping(ONES, [[0], []]), "at least one column"),
        (lambda: Standardized(NAN), r"X\[1, 1\] is nan"),
        (lambda: Standardized(ONES, 0, [1, 0]), r"scales\[1\] is 0"),
        (lambda: KroneckerEye(ONES, 0), "K must be at least 1"),
        (lambda: OneHot(NAN), r"X\[:, 1\]\[1\] is nan"),
        (lambda: OneHot(["a", "b"], levels={0: ["a"]}), r"only its given levels.*is b"),
        (lambda: OneHot(ONES, ["age"]), "not a column"),
        (lambda: Interactions(NAN), "must be finite"),
        (lambda: Interactions(ONES[:, :1]), "at least two columns"),
        (lambda: Interactions(ONES, [(1, 1)]), "different columns"),
        (lambda: Interactions(ONES, [0, 1]), "pairs of columns"),
        (lambda: sk.grpnet(Interactions(1e200 * ONES), [1, 2, 3]), "too large to square"),
        (lambda: Genotypes(ONES).columns([2]), "indices below 2"),
        (lambda: Genotypes(ONES).rmatmul(ONES.T), "V must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_designs_that_cannot_fit_are_refused():
    with pytest.raises(MemoryError, match="list the pairs"):
        Interactions(np.ones((1, 100_000)))
    with pytest.raises(MemoryError, match="fewer pairs or levels"):
        Interactions(np.arange(400_000).reshape(-1, 2), categorical=[0, 1])
