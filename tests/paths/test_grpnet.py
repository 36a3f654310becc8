"""Paths against other solvers, each argument, and the result."""

import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from problems import correlated
from referee import FAMILIES, certified, loss_and_residual, response, some_fits, violations
from scipy.special import expit
from sklearn import datasets, linear_model

import sparsekit as sk


@pytest.fixture
def X(rng):
    return correlated(rng, 60, 12) * rng.uniform(0.5, 2, 12) + rng.normal(size=12)


@pytest.fixture
def y(rng, X):
    return response(rng, X, "gaussian")


def cvxpy_loss(family, y, eta, w):
    if family == "cox":
        events = np.flatnonzero(y.event)
        return sum(w[i] * (cp.log_sum_exp((eta + np.log(w))[y.time >= y.time[i]]) - eta[i]) for i in events)
    if family == "multinomial":
        return w @ (cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(np.eye(3)[y], eta), axis=1))
    if family.endswith("gaussian"):
        return cp.sum(w @ cp.square(y - eta)) / 2
    if family == "huber":
        return w @ cp.huber(y - eta, 1.345) / 2
    if family == "gamma":
        return w @ (eta + cp.multiply(y, cp.exp(-eta)))
    if family == "tweedie":
        return 2 * w @ (cp.exp(eta / 2) + cp.multiply(y, cp.exp(-eta / 2)))
    if family == "negative-binomial":
        return w @ (cp.multiply(y + 1, cp.logistic(eta)) - cp.multiply(y, eta))
    return w @ ((cp.logistic if family == "binomial" else cp.exp)(eta) - cp.multiply(y, eta))


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "probit"])
@pytest.mark.parametrize(("ratio", "standardize"), [(1.0, False), (0.4, True)])
def test_against_cvxpy(rng, X, family, ratio, standardize):
    X, tail = X[:40], (3,) if family.startswith("multi") else ()
    y, w, offset = response(rng, X, family), rng.uniform(0.5, 2, 40), rng.normal(size=(40, *tail)) / 3
    groups, penalty, lam = np.array([2, 0, 1, 2, 3, 1, 2, 3, 3, 2, 1, 4]), [0, 1, 2.5, 0.7, 30], 0.04
    options = {"groups": groups, "penalty": penalty, "weights": w, "offset": offset, "standardize": standardize}
    kind = sk.families.Cox("breslow") if family == "cox" else family
    path = sk.grpnet(X, y, kind, lambdas=lam, l1_ratio=ratio, tol=1e-9, **options)

    b, intercept, w = cp.Variable((12, *tail)), cp.Variable((1, *tail)), w / w.sum()
    scaled = np.diag(np.sqrt(w @ (X - w @ X) ** 2) if standardize else np.ones(12)) @ b
    blocks = [cp.vec(scaled[np.flatnonzero(groups == g)], order="C") for g in range(5)]
    terms = [ratio * cp.norm(block) + (1 - ratio) / 2 * cp.sum_squares(block) for block in blocks]
    eta = X @ b + offset + (0 if family == "cox" else np.ones((40, 1)) @ intercept)
    objective = cvxpy_loss(family, y, eta, w) + lam * cp.hstack(terms) @ np.array(penalty)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    theirs = b.value - (b.value.mean(axis=1, keepdims=True) * (groups == 0)[:, None] if family == "multinomial" else 0)
    assert_allclose(path.coef[0], theirs, atol=1e-3)
    b.value, intercept.value = path.coef[0], path.intercept
    assert objective.value <= best + 1e-7


@pytest.mark.parametrize("ratio", [1.0, 0.3])
def test_against_scikit_learn_elastic_net(ratio):
    X, y = datasets.load_diabetes(return_X_y=True)
    lambdas, coefs, _ = linear_model.enet_path(X, y - y.mean(), l1_ratio=ratio, eps=0.01, tol=1e-13, max_iter=10**5)
    path = sk.grpnet(X, y, l1_ratio=ratio, tol=1e-9)
    assert_allclose(path.lambdas, lambdas)
    assert_allclose(path.coef, coefs.T, atol=1e-5)
    assert_allclose(path.intercept, y.mean())


def test_against_scikit_learn_ridge_and_multi_task(rng, X, y):
    w, Y = rng.random(60), response(rng, X, "multigaussian")
    labels = response(rng, X, "multinomial")
    ridge, tight = {"l1_ratio": 0, "penalty": np.ones(12)}, {"tol": 1e-12}
    logistic = linear_model.LogisticRegression(C=1 / 6, solver="newton-cg", **tight)
    for family, target, options, peer in [
        ("gaussian", y, ridge | {"weights": w}, linear_model.Ridge(0.1 * w.sum()).fit(X, y, w)),
        ("multigaussian", Y, {"penalty": np.ones(12)}, linear_model.MultiTaskLasso(0.1, **tight).fit(X, Y)),
        ("binomial", y > 0, ridge, linear_model.LogisticRegression(**logistic.get_params()).fit(X, y > 0)),
        ("multinomial", labels, ridge, logistic.fit(X, labels)),
    ]:
        path = sk.grpnet(X, target, family, lambdas=0.1, tol=1e-9, **options)
        assert_allclose(path.coef[0], peer.coef_.T.squeeze(), atol=1e-6)
        assert_allclose(path.intercept[0], peer.intercept_, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options", [{}, {"intercept": False, "l1_ratio": 0.3}, {"penalty": [0, 1, 2, np.inf], "standardize": True}]
)
def test_the_largest_lambda_is_exact(rng, X, family, options):
    y = response(rng, X, family)
    options = options | {"groups": 3, "weights": rng.random(60)}
    path = certified(X, y, family, n_lambdas=8, **options)
    below = sk.grpnet(X, y, family, lambdas=path.lambdas[0] * (1 - 1e-5), tol=1e-8, **options)
    penalised = slice(3 if "penalty" in options else 0, None)
    assert not path.coef[0, penalised].any() and below.coef[0, penalised].any()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_certificate_is_the_true_violation(rng, X, family):
    y = response(rng, X, family)
    path = sk.grpnet(X, y, family, groups=3, n_lambdas=10, tol=0.05)
    true = violations(path, X, y, family, groups=3)
    assert true.max() > 1e-4 and (true <= path.kkt + 1e-9).all() and path.kkt.max() <= 0.05
    options = {"groups": 3, "intercept": False}
    path = sk.grpnet(X, y, family, n_lambdas=10, tol=0.05, **options)
    assert_allclose(path.kkt, violations(path, X, y, family, **options), atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "multigaussian", "binomial", "cox"])
def test_screening_changes_only_the_work(rng, family):
    X = correlated(rng, 50, 900)
    y, rules = response(rng, X, family), ["pivot", "strong"] + ["edpp"] * family.endswith("gaussian")
    options = {"groups": 2, "l1_ratio": 0.9, "n_lambdas": 30, "min_ratio": 0.2, "tol": 1e-9}
    everything = sk.grpnet(X, y, family, screen=None, **options)
    for rule in rules:
        path = sk.grpnet(X, y, family, screen=rule, **options)
        assert_allclose(path.coef, everything.coef, atol=1e-6)
        assert path.n_screened[1] < everything.n_screened[1] == 450


def test_the_automatic_grid(rng, X, y):
    path = sk.grpnet(X, y)
    assert_allclose(path.lambdas, np.abs(X.T @ (y - y.mean())).max() / 60 * np.geomspace(1, 0.01, 100))
    assert path.stop_reason == "all lambdas fitted"
    assert_allclose(sk.grpnet(X, y, n_lambdas=3, min_ratio=0.25).lambdas / path.lambdas[0], [1, 0.5, 0.25])
    assert_allclose(sk.grpnet(X, y, n_lambdas=1).lambdas, path.lambdas[:1])
    assert_allclose(sk.grpnet(X, y, l1_ratio=0, min_ratio=0.01).lambdas, 1000 * path.lambdas)


def test_only_an_automatic_grid_stops_early(X):
    path = sk.grpnet(X, X[:, 0], min_ratio=1e-4)
    assert path.deviance_explained[-2] < 0.999 <= path.deviance_explained[-1] and "99.9%" in path.stop_reason
    assert len(sk.grpnet(X, X[:, 0], lambdas=np.geomspace(1, 1e-4, 100)).lambdas) == 100


def test_ways_to_give_groups_and_penalties(X, y):
    def fit(**options):
        return sk.grpnet(X, y, n_lambdas=5, tol=1e-9, **options).coef

    assert_allclose(fit(groups=5), fit(groups=list("aaaaabbbbbcc"), penalty=np.sqrt([5, 5, 2])))
    assert_allclose(fit(groups=5, penalty=[np.sqrt(5), 9, 0]), fit(groups=5, penalty={1: 9, 2: 0}))
    assert_allclose(fit(groups=100), fit(groups=np.zeros(12)))
    weights = np.arange(1.0, 13)
    assert_allclose(fit(penalty=weights), sk.grpnet(X / weights, y, n_lambdas=5, tol=1e-9).coef / weights, atol=1e-8)
    assert_allclose(fit(penalty=np.full(12, 5), lambdas=0.02), fit(lambdas=0.1), atol=1e-8)


def test_offset_intercept_and_standardize(rng, X, y):
    def fit(X, y, **options):
        return sk.grpnet(X, y, groups=3, lambdas=[0.2, 0.02], tol=1e-10, **options)

    offset, w = rng.normal(size=60), rng.dirichlet(np.ones(60))
    assert_allclose(fit(X, y, offset=offset).coef, fit(X, y - offset).coef, atol=1e-8)
    assert_allclose(fit(X - X.mean(axis=0), y - y.mean(), intercept=False).coef, fit(X, y).coef, atol=1e-8)
    assert not fit(X, y, intercept=False).intercept.any()
    scales = np.sqrt(w @ (X - w @ X) ** 2)
    for factor in (1e-300, 1, 1e300):
        ours = fit(X, y, weights=w * factor, standardize=True)
        assert_allclose(ours.coef, fit(X / scales, y, weights=w).coef / scales, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "normal"}, "family must be one of"),
        ({"family": sk.families.Gaussian}, r"write Gaussian\(\)"),
        ({"groups": 0}, "groups must be at least 1"),
        ({"groups": 2.5}, "groups must be an integer"),
        ({"penalty": {"a": 1}}, "penalty names 'a'"),
        ({"penalty": {0: -1}}, r"penalty\[0\] must not be negative"),
        ({"l1_ratio": 1.1}, "l1_ratio must be .* at most 1"),
        ({"intercept": "no"}, "intercept must be True or False"),
        ({"standardize": "yes"}, "standardize must be True or False"),
        ({"lambdas": []}, "lambdas must be a number or a sequence"),
        ({"lambdas": [1, -1]}, r"lambdas\[1\] is -1"),
        ({"n_lambdas": 0}, "n_lambdas must be at least 1"),
        ({"min_ratio": 0}, "min_ratio must be .* above 0"),
        ({"tol": 0}, "tol must be .* above 0"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"screen": "safe"}, "screen must be one of"),
        ({"screen": "edpp", "family": "poisson"}, "needs a Gaussian loss"),
        ({"warm_start": np.zeros(12)}, "warm_start must be a Path"),
        ({"n_threads": 0}, "n_threads must be at least 1"),
        ({"progress": "yes"}, "progress must be True or False"),
        ({"weights": np.zeros(60)}, "weights must not all be zero"),
    ],
)
def test_bad_arguments(X, y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sk.grpnet(X, np.abs(y), **options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("p", [12, 600])
def test_a_warm_refit_has_nothing_to_do(rng, family, p):
    X = correlated(rng, 60, p) * 3 + 1
    y, options = response(rng, X, family), {"groups": 3, "standardize": True, "n_lambdas": 15, "min_ratio": 0.1}
    cold = sk.grpnet(X, y, family, tol=1e-7, **options)
    warm = sk.grpnet(X, y, family, warm_start=cold, **options)
    assert cold.n_iter.sum() > 15 and warm.n_iter.max() <= 2
    assert_allclose(warm.coef, cold.coef, atol=1e-5)


@pytest.mark.parametrize("storage", [np.asfortranarray, np.ascontiguousarray, sp.csr_array])
@pytest.mark.parametrize("screen", ["pivot", "strong", "edpp", None])
def test_gram_equals_data(rng, storage, screen):
    X = correlated(rng, 80, 200)
    X, y = X - X.mean(axis=0), response(rng, X, "gaussian")
    y, penalty = y - y.mean(), np.r_[0, np.inf, rng.uniform(1, 2, 48)]
    options = {"groups": np.arange(200) % 50, "penalty": penalty, "l1_ratio": 0.8, "n_lambdas": 20, "tol": 1e-9}
    expected, gram = sk.grpnet(X, y, **options), storage(X.T @ X / 80)
    path = sk.grpnet_gram(gram, X.T @ y / 80, yty=y @ y / 80, screen=screen, **options)
    for field in ("lambdas", "coef", "deviance_explained"):
        assert_allclose(getattr(path, field), getattr(expected, field), atol=1e-6)
    assert_allclose(path.predict(X), expected.predict(X), atol=1e-6)
    warm = sk.grpnet_gram(gram, X.T @ y / 80, warm_start=path, **options | {"tol": 1e-6})
    assert warm.n_iter.max() <= 2 and np.isnan(warm.deviance_explained).all()


@pytest.mark.parametrize(
    ("gram", "options", "message"),
    [
        (np.ones((2, 3)), {}, "gram must be square"),
        ([[1, 0.5], [0, 1]], {}, "gram must be symmetric"),
        ([[1, 0], [0, -1]], {}, r"diagonal of gram\[1\] is -1"),
        ([[1, 0], [0, 0]], {}, r"xty\[1\] is 1"),
        (np.eye(2), {"screen": "edpp"}, "needs yty"),
        (np.eye(2), {"yty": -1}, "yty must be"),
    ],
)
def test_bad_gram(gram, options, message):
    with pytest.raises(ValueError, match=message):
        sk.grpnet_gram(gram, [1, 1], **options)


@pytest.mark.parametrize("gram", [[[1, 2], [2, 1]], [[1, 1], [1, 1]]], ids=["indefinite", "outside the range"])
def test_a_gram_problem_with_no_minimum_says_so(gram):
    with pytest.warns(sk.ConvergenceWarning, match="no minimum"):
        path = sk.grpnet_gram(gram, [1, -1], lambdas=[2, 0.1])
    assert path.converged.tolist() == [True, False]


@pytest.mark.parametrize("family", FAMILIES)
def test_shapes_predictions_and_deviance(rng, X, family):
    y, tail = response(rng, X, family), (3,) if family.startswith("multi") else ()
    path, offset = sk.grpnet(X, y, family, groups=3, n_lambdas=7), rng.normal(size=(60, *tail))
    assert path.coef.shape == (7, 12, *tail) and path.intercept.shape == (7, *tail)
    assert_array_equal(path.coef_sparse.toarray(), path.coef.reshape(7, -1))
    eta = np.tensordot(X, path.coef, (1, 1)) + path.intercept
    assert_allclose(path.predict(X, kind="link"), eta, atol=1e-12)
    assert_allclose(path.predict(X, path.lambdas[3], kind="link", offset=offset), eta[:, 3] + offset, atol=1e-12)
    assert_allclose(path.predict(X, path.lambdas[[5, 2]], kind="link"), eta[:, [5, 2]], atol=1e-12)
    assert path.predict(X[:0]).shape == (0, 7, *tail) and path.predict(X, []).shape == (60, 0, *tail)
    w = np.full(60, 1 / 60)
    losses = np.array([loss_and_residual(family, y, eta[:, row], w)[0] for row in range(7)])
    gains = losses[0] - losses
    assert_allclose(path.deviance_explained / path.deviance_explained[-1], gains / gains[-1], atol=1e-9)
    if family not in ("poisson", "negative-binomial", "tweedie", "cox"):  # the others' perfect fit has no loss
        assert_allclose(path.deviance_explained, gains / losses[0], atol=1e-9)


def test_interpolation(X, y):
    path = sk.grpnet(X, y > 0, "binomial", n_lambdas=5)
    lam = 0.25 * path.lambdas[2] + 0.75 * path.lambdas[3]
    coef, intercept = (0.25 * values[2] + 0.75 * values[3] for values in (path.coef, path.intercept))
    assert_allclose(np.append(*path.coef_at(lam)), np.append(coef, intercept))
    assert_allclose(path.predict(X, lam), expit(X @ coef + intercept))
    assert_array_equal(path.predict(X, lam, kind="class"), X @ coef + intercept > 0)
    assert_array_equal(path.active_groups(lam), np.flatnonzero(coef))
    assert_allclose(path.predict(X, 1e9), np.mean(y > 0))
    for fitted, outside in [(path, path.lambdas[-1] / 2), (sk.grpnet(X, y, lambdas=[0.02, 0.01]), 0.03)]:
        with pytest.raises(ValueError, match="lam must lie within the fitted lambdas"):
            fitted.predict(X, outside)
    with pytest.raises(ValueError, match="needs a family with classes"):
        sk.grpnet(X, y).predict(X, kind="class")
    with pytest.raises(ValueError, match="kind must be one of"):
        path.predict(X, kind="probability")


def test_summary_and_repr(X, y):
    path = sk.grpnet(X, y, groups=3, lambdas=[100, 0.001])
    header, first, last, end = repr(path.summary()).splitlines()
    assert header.split() == ["lambda", "groups", "nonzero", "explained", "kkt"]
    assert first.split()[:4] == ["0", "100", "0", "0"] and end == "Stopped: all lambdas fitted."
    assert last.split()[:5] == ["1", "0.001", "4", "12", f"{path.deviance_explained[1]:.2%}"]
    assert repr(path).startswith("<Path: Gaussian, 2 lambdas from 100 to 0.001, ending with 4 of 4 groups; certified")


@pytest.mark.parametrize(
    ("progress", "terminal", "delay", "shown"),
    [
        (True, False, 60, True),
        (False, True, 0, False),
        (None, False, 0, False),
        (None, True, 0, True),
        (None, True, 60, False),
    ],
)
def test_progress_bar(X, y, capsys, monkeypatch, progress, terminal, delay, shown):
    monkeypatch.setattr("sparsekit._core.display.progress._DELAY", delay)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    sk.grpnet(X, y, progress=progress)
    out, err = capsys.readouterr()
    assert not out and ("100 of 100 lambdas" in err and err.endswith("\n") if shown else not err)


@pytest.mark.parametrize("storage", [np.asfortranarray, np.ascontiguousarray, sp.csc_array])
def test_threads_change_nothing(rng, storage):
    X = correlated(rng, 1000, 400)
    y, options = response(rng, X, "binomial"), {"groups": 4, "n_lambdas": 6, "min_ratio": 0.1, "tol": 1e-9}
    one, two = (sk.grpnet(storage(X), y, "binomial", n_threads=count, **options) for count in (1, 2))
    assert_allclose(one.coef, two.coef, atol=1e-8)


def peak_bytes(X, y, family):
    tracemalloc.start()
    try:
        path = sk.grpnet(X, y, family, standardize=True, n_lambdas=20, min_ratio=0.3)
        path.predict(X, path.lambdas[-1])
        assert path.n_active[-1] > 0
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("dtype", "order"), [("f8", "F"), ("f8", "C"), ("f4", "F"), ("f4", "C")])
@pytest.mark.verified_afterwards
def test_an_array_or_memory_map_is_not_copied(rng, tmp_path, dtype, order):
    X = np.asarray(rng.random((2000, 4000), np.float32), dtype, order)
    np.save(tmp_path / "X.npy", X)
    for stored, family in [(X, "multinomial"), (np.load(tmp_path / "X.npy", mmap_mode="r"), "gaussian")]:
        assert peak_bytes(stored, response(rng, X[:, :4], family), family) < X.size * 4 / 3


@pytest.mark.verified_afterwards
def test_a_sparse_matrix_is_not_densified(rng):
    n, p, count = 5000, 10_000, 2_000_000
    X = sp.csc_array((rng.normal(size=count), (rng.integers(n, size=count), rng.integers(p, size=count))), (n, p))
    assert peak_bytes(X, response(rng, X[:, :4].toarray(), "binomial"), "binomial") < X.data.nbytes / 2


@pytest.mark.parametrize("storage", [np.asfortranarray, np.ascontiguousarray, sp.csc_array])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_group_that_enters_at_one_lambda_alone(rng, storage, family):
    """Its score is zero at every other lambda, so neither screening nor the anchors of a check can see it coming."""
    X, w = correlated(rng, 150, 1500), rng.uniform(0.1, 3, 150)
    y, w = response(rng, X, family), w / w.sum()
    options = {"groups": 3, "weights": w, "tol": 1e-8}
    base = sk.grpnet(X, y, family, n_lambdas=30, min_ratio=0.1, **options)
    etas = base.predict(X, kind="link").T
    duals = np.array([loss_and_residual(family, y, eta, w)[1] for eta in etas]) / base.lambdas[:, None]
    for row in range(20, 25):
        column = np.linalg.lstsq(duals, 1.2 * np.eye(30)[row], rcond=1e-6)[0]
        assert np.flatnonzero(np.abs(duals @ column) > 1).tolist() == [row]
        wider = np.column_stack([X, column])
        path = sk.grpnet(storage(wider), y, family, lambdas=base.lambdas, **options | {"tol": 1e-4})
        assert np.flatnonzero(path.coef[:, -1]).tolist() == [row]
        assert violations(some_fits(path, [row]), wider, y, family, **options) <= 1.01e-4
