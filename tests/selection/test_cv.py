import os
import signal
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold, StratifiedKFold, TimeSeriesSplit
from threadpoolctl import threadpool_limits

import sparsekit as sk
from sparsekit._selection import condensed, scoring
from sparsekit._selection.ranking import survival_pairs

N, P = 90, 6
LABELS = np.arange(N) % 3
FAMILIES = ["gaussian", "binomial", "probit", "poisson", "cox", "multigaussian", "multinomial", "gamma", "tweedie"]


def problem(family):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(N, P)) * np.arange(1, P + 1)
    eta = 0.8 * X[:, 0] - 0.3 * X[:, 1]
    noisy = eta + rng.normal(size=N)
    y = {
        "gaussian": noisy,
        "binomial": np.where(noisy > 0, "yes", "no"),
        "probit": noisy > 0,
        "poisson": rng.poisson(np.exp(eta / 2)),
        "cox": sk.Surv(np.ceil(5 * rng.exponential(np.exp(-eta))), rng.random(N) < 0.7, strata=np.arange(N) % 2),
        "multigaussian": np.column_stack([noisy, rng.normal(-eta)]),
        "multinomial": np.digitize(noisy, [-0.6, 0.6]),
        "gamma": np.exp(noisy / 2),
        "tweedie": noisy.clip(0) ** 2,
    }[family]
    return X, y, rng.uniform(0.5, 2, N), rng.normal(0, 0.2, N)


def pair_by_pair(y, w, risk):
    start = np.full(len(y), -np.inf) if y.start is None else y.start
    later = (y.time > y.time[:, None]) | ((y.time == y.time[:, None]) & ~y.event)
    pairs = y.event[:, None] * later * (start < y.time[:, None]) * (y.strata == y.strata[:, None]) * np.outer(w, w)
    return (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum(), pairs.sum()


def reference(measure, family, y, w, mean):
    if measure == "concordance":
        return np.divide(*pair_by_pair(y, w, mean))
    if measure == "auc":
        return metrics.roc_auc_score(y, mean, sample_weight=w, multi_class="ovr")
    if family in ("binomial", "probit", "multinomial"):
        codes = np.unique(y, return_inverse=True)[1]
        if measure == "error":
            return np.average((mean > 0.5 if mean.ndim == 1 else mean.argmax(axis=1)) != codes, weights=w)
        if measure == "deviance":
            return 2 * metrics.log_loss(codes, mean, sample_weight=w)
        y = codes if mean.ndim == 1 else np.eye(3)[codes]
    if measure == "deviance" and (power := {"poisson": 1, "tweedie": 1.5, "gamma": 2}.get(family)):
        return metrics.mean_tweedie_deviance(y, mean, sample_weight=w, power=power)
    return np.average(np.abs(y - mean) ** (1 if measure == "mae" else 2), weights=w, axis=0).sum()


CASES = [(family, measure) for family in FAMILIES if family != "cox" for measure in ("deviance", "mse", "mae")]
CASES += [(family, measure) for family in ("binomial", "probit", "multinomial") for measure in ("auc", "error")]


@pytest.mark.parametrize(("family", "measure"), [*CASES, ("cox", "concordance")])
def test_equals_fits_on_row_subsets(family, measure):
    X, y, w, offset = problem(family)
    originals = X.copy(), w.copy(), offset.copy()
    options = {"groups": 2, "standardize": True, "tol": 1e-9}
    cv = sk.cv_grpnet(X, y, family, folds=LABELS, measure=measure, weights=w, offset=offset, n_lambdas=5, **options)
    scores = []
    for fold in range(3):
        out, kept = fold == LABELS, fold != LABELS
        path = sk.grpnet(X[kept], y[kept], family, weights=w[kept], offset=offset[kept], lambdas=cv.lambdas, **options)
        means = path.predict(X[out], offset=offset[out])
        np.testing.assert_allclose(cv.out_of_fold(None)[out], means, rtol=1e-5, atol=1e-7)
        scores.append([reference(measure, family, y[out], w[out], means[:, at]) for at in range(5)])
    sizes = np.bincount(LABELS, w)
    mean = np.average(scores, axis=0, weights=sizes)
    se = np.sqrt(np.average((scores - mean) ** 2, axis=0, weights=sizes) / 2)
    np.testing.assert_allclose([cv.mean, cv.se], [mean, se], rtol=1e-5, atol=1e-7)
    loss = -mean if measure in ("auc", "concordance") else mean
    assert cv.best_lambda == cv.lambdas[loss.argmin()]
    assert cv.lambda_1se == cv.lambdas[loss <= loss.min() + se[loss.argmin()]].max()
    for now, before in zip((X, w, offset), originals, strict=True):
        np.testing.assert_array_equal(now, before)


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"intercept": False}])
def test_condensed_folds_pose_the_same_problem(rng, monkeypatch, options):
    Z = rng.normal(size=(N, 3))
    rare, one_hot = np.arange(N) == 0, np.eye(3)[rng.integers(3, size=N)]
    X = np.column_stack([Z, Z[:, 0], np.full(N, 0.1), rare, one_hot])
    X[:, 2] += 1e6 * options.get("intercept", True)
    y, w = rng.normal(Z.sum(axis=1) + one_hot[:, 0]), rng.integers(0, 3, N)
    options = options | {"weights": w, "offset": Z[:, 1] ** 2, "groups": [0, 1, 2, 0, 3, 4, 5, 5, 5], "tol": 1e-7}
    monkeypatch.setattr(condensed, "pays", lambda *_: True)
    short = sk.cv_grpnet(X, y, **options)
    monkeypatch.setattr(condensed, "pays", lambda *_: False)
    np.testing.assert_allclose(short.out_of_fold(None), sk.cv_grpnet(X, y, **options).out_of_fold(None), atol=1e-5)


@pytest.mark.filterwarnings("ignore:the best lambda is the smallest")
@pytest.mark.parametrize("noise", [1.0, 1e-4], ids=["whole grid", "grid cut short"])
@pytest.mark.parametrize("store", [np.asfortranarray, np.float32])
def test_threads_condense_each_fold_once(rng, monkeypatch, noise, store):
    X = store(rng.normal(size=(3000, 5)))
    y, labels, found = rng.normal(X.sum(axis=1), noise), np.arange(3000) % 5, []
    moments = condensed.CondensedFolds._moments
    monkeypatch.setattr(condensed.CondensedFolds, "_moments", lambda *given: found.append(1) or moments(*given))
    cv = sk.cv_grpnet(X, y, folds=labels, n_jobs=2, min_ratio=0.01, tol=1e-8)
    assert len(found) == 5 and (len(cv.lambdas) < 100) == (noise < 1)
    alone = sk.grpnet(X[labels > 0], y[labels > 0], lambdas=cv.lambdas, tol=1e-8)
    errors = X[labels == 0] @ alone.coef.T + alone.intercept - y[labels == 0, None]
    np.testing.assert_allclose(cv.scores[0], (errors**2).mean(axis=0), rtol=1e-6)


def test_cox_deviance_is_what_the_fold_adds():
    X, y, w, offset = problem("cox")

    def deviance(y, w, eta):
        same = y.strata == y.strata[:, None]
        at_risk, tied = same & (y.time >= y.time[:, None]), same & (y.time == y.time[:, None]) & y.event
        return 2 * (w * (np.log(at_risk @ (w * np.exp(eta)) / (tied @ w + ~y.event)) - eta))[y.event].sum()

    family = sk.families.Cox("breslow")
    cv = sk.cv_grpnet(X, y, family, folds=LABELS, weights=w, offset=offset, lambdas=0.05, tol=1e-9)
    for fold in range(3):
        kept = fold != LABELS
        path = sk.grpnet(X[kept], y[kept], family, weights=w[kept], offset=offset[kept], lambdas=0.05, tol=1e-9)
        eta = X @ path.coef[0] + offset
        added = deviance(y, w, eta) - deviance(y[kept], w[kept], eta[kept])
        assert cv.scores[fold, 0] == pytest.approx(added / w[~kept].sum())


def test_cox_leave_one_out_finds_the_signal():
    X, y, *_ = problem("cox")
    with pytest.warns(UserWarning, match="no events in fold"):
        cv = sk.cv_grpnet(X, y, "cox", folds=N, n_lambdas=4)
    assert np.isfinite(cv.scores).all() and 0 in cv.active_groups()


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 6), min_size=1, max_size=25), st.booleans())
def test_concordance_counts_every_pair(rows, truncated):
    start, length, event, strata, w, risk = np.array(rows, float).T
    y = sk.Surv(start + length + 1, event > 0, start if truncated else None, strata > 1)
    (ordered, total), pairs = pair_by_pair(y, w, risk), survival_pairs(y, w)
    assert pairs.exist() == (total > 0)
    assert total == 0 or pairs.share_in_order(risk) == pytest.approx(ordered / total)


def test_agrees_with_lasso_cv():
    X, y, *_ = problem("gaussian")
    cv = sk.cv_grpnet(X, y, folds=KFold(3), tol=1e-9, n_lambdas=20)
    peer = LassoCV(alphas=cv.lambdas, cv=KFold(3), tol=1e-12).fit(X, y)
    np.testing.assert_allclose(cv.scores, peer.mse_path_.T, rtol=1e-6)
    assert cv.best_lambda == peer.alpha_
    np.testing.assert_allclose(cv.predict(X), peer.predict(X), atol=1e-6)
    np.testing.assert_array_equal(cv.predict(X, "1se"), cv.path.predict(X, cv.lambda_1se))
    assert f"{cv.lambda_1se:.4g}" in cv.summary() and "3 folds" in repr(cv)


@pytest.mark.parametrize("family", ["binomial", "multinomial", "cox"])
def test_random_folds_are_stratified_and_seeded(family):
    X, y, *_ = problem(family)
    first, again, other = (sk.cv_grpnet(X, y, family, seed=seed, lambdas=0.1).fold_ids for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any() and np.ptp(np.bincount(first)) == 0
    labels = y.event if family == "cox" else y
    assert all(np.ptp(np.bincount(first[labels == label])) <= 1 for label in np.unique(labels))


def test_splitters():
    X, y, *_ = problem("gaussian")
    cv = sk.cv_grpnet(X, y, folds=TimeSeriesSplit(2), lambdas=0.1, tol=1e-9)
    assert np.isnan(cv.out_of_fold()[:30]).all() and (cv.fold_ids[:30] == -1).all()
    np.testing.assert_allclose(
        cv.out_of_fold()[30:60], sk.grpnet(X[:30], y[:30], lambdas=0.1, tol=1e-9).predict(X[30:60], 0.1), atol=1e-7
    )
    splits = list(RepeatedKFold(n_splits=3, n_repeats=2, random_state=0).split(X))
    both, one, two = (sk.cv_grpnet(X, y, folds=part, lambdas=0.1) for part in (iter(splits), splits[:3], splits[3:]))
    np.testing.assert_allclose(both.out_of_fold(), (one.out_of_fold() + two.out_of_fold()) / 2)
    single = sk.cv_grpnet(X, y, folds=splits[:1], n_lambdas=5)
    assert np.isnan(single.se).all() and single.lambda_1se == single.best_lambda
    X, y, *_ = problem("cox")
    assert sk.cv_grpnet(X, y, "cox", folds=StratifiedKFold(3), lambdas=0.1).scores.shape == (3, 1)


class Wrapped(sk.matrix.Matrix):
    def __init__(self, X, on_pass=lambda: None):
        self.X, self.shape, self.on_pass = X, X.shape, on_pass

    def rmatmul(self, V):
        self.on_pass()
        return self.X.T @ V

    def columns(self, indices):
        return self.X[:, indices]


@pytest.mark.parametrize("family", FAMILIES)
def test_parallel_batched_and_other_storage_agree(family, monkeypatch):
    X, y, *_ = problem(family)
    options = {"n_lambdas": 7, "tol": 1e-9}
    with threadpool_limits(1, "blas"):  # as in parallel folds, since MKL rounds otherwise with more threads
        serial, parallel = (sk.cv_grpnet(X, y, family, n_jobs=jobs, **options) for jobs in (None, 2))
    np.testing.assert_array_equal(parallel.scores, serial.scores)
    np.testing.assert_array_equal(parallel.out_of_fold(None), serial.out_of_fold(None))
    monkeypatch.setattr(scoring, "_BATCH_ENTRIES", 100)
    for stored in (np.asfortranarray(X), sp.csr_array(X), Wrapped(X)):
        np.testing.assert_allclose(sk.cv_grpnet(stored, y, family, **options).scores, serial.scores, rtol=1e-6)


@pytest.mark.skipif(os.name != "posix" or os.cpu_count() < 2, reason="needs signals and two cores")
def test_ctrl_c_ends_parallel_folds(rng):
    X, y, before, passes = rng.normal(size=(50, 500)), rng.normal(size=50), set(threading.enumerate()), []

    def on_pass():
        if threading.current_thread() not in before:
            passes.append(threading.current_thread())
            if len(passes) == 3:
                os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.05)

    with pytest.raises(KeyboardInterrupt):
        sk.cv_grpnet(Wrapped(X, on_pass), y, n_jobs=2)
    for worker in set(passes):
        worker.join()
    assert len(passes) < sk.grpnet(Wrapped(X, lambda: None), y).n_passes  # even the folds under way were cut short
    assert np.isfinite(sk.cv_grpnet(X, y, n_jobs=2, n_lambdas=3).mean).all()


def test_a_users_family():
    class Squares(sk.families.Family):
        def loss(self, y, eta, weights):
            return weights @ (y - eta) ** 2 / 2

        def gradient(self, y, eta, weights):
            return weights * (eta - y)

        def hessian(self, y, eta, weights):
            return weights

    X, y, *_ = problem("gaussian")
    own, built_in = (sk.cv_grpnet(X, y, family, n_lambdas=5, tol=1e-9) for family in (Squares(), "gaussian"))
    np.testing.assert_allclose(own.mean, built_in.mean, rtol=1e-6)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_failed_fold_is_named(n_jobs):
    X, *_ = problem("binomial")
    y = np.isin(np.arange(N), [1, 4, 7])
    with pytest.warns(UserWarning, match=r"fold 'b' is left out.*only one class"):
        cv = sk.cv_grpnet(X, y, "binomial", folds=np.array(list("abc"))[LABELS], n_lambdas=9, n_jobs=n_jobs)
    assert np.isnan(cv.scores[1]).all() and len(cv.mean) == len(cv.lambdas) == 9
    np.testing.assert_allclose(cv.mean, cv.scores[[0, 2]].mean(axis=0))


@pytest.mark.parametrize(("measure", "counted"), [("deviance", 3), ("concordance", 2)])
def test_a_fold_without_events_is_named(measure, counted):
    X, y, *_ = problem("cox")
    with pytest.warns(UserWarning, match="no events in fold 2|fold 2 .* no events"):
        cv = sk.cv_grpnet(X, sk.Surv(y.time, LABELS < 2), "cox", folds=LABELS, measure=measure, n_lambdas=5)
    assert np.isfinite(cv.mean).all() and np.count_nonzero(cv.fold_weights) == counted


def test_a_fold_that_does_not_converge_is_named(rng):
    X = rng.normal(size=(N, 1)) + 0.1 * rng.normal(size=(N, 40))
    with pytest.warns(sk.ConvergenceWarning) as caught:
        sk.cv_grpnet(X, rng.random(N) < 0.5, "binomial", lambdas=1e-4, max_iter=1, tol=1e-12)
    assert "fold 4 did not converge" in str(caught[-1].message)
    assert len(caught) == 1 and "Raise max_iter" in str(caught[0].message)


def test_rows_of_weight_zero_do_not_count():
    X, y, *_ = problem("poisson")
    X[0] *= 1e3
    with_row = sk.cv_grpnet(X, y, "poisson", folds=LABELS, weights=np.arange(N) > 0, lambdas=0.05, tol=1e-9)
    without = sk.cv_grpnet(X[1:], y[1:], "poisson", folds=LABELS[1:], lambdas=0.05, tol=1e-9)
    np.testing.assert_allclose([with_row.mean, with_row.se], [without.mean, without.se], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be at least 2"),
        ({"folds": 2.5}, "folds must be an integer"),
        ({"folds": N + 1}, "folds must be at most 90"),
        ({"folds": LABELS[1:]}, "one label for each of the 90 rows"),
        ({"folds": np.zeros(N)}, "two different labels"),
        ({"folds": GroupKFold()}, "pass the result of its split method"),
        ({"folds": []}, "at least one split"),
        ({"folds": [([0, 1], [N])]}, r"folds\[0\]\[1\] must hold row numbers"),
        ({"folds": [([], [1])]}, "no fold could be scored"),
        ({"folds": N, "measure": "auc"}, "defined on no fold"),
        ({"measure": "r2"}, "measure must be one of"),
        ({"measure": "concordance"}, "for Binomial"),
        ({"n_jobs": 0}, "n_jobs must not be 0"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"weights": -np.ones(N)}, r"weights\[0\]"),
        ({"alpha": 1}, "alpha"),
    ],
)
def test_bad_arguments(options, message):
    X, y, *_ = problem("binomial")
    with pytest.raises((TypeError, ValueError), match=message):
        sk.cv_grpnet(X, y, "binomial", n_lambdas=2, **options)


@pytest.mark.filterwarnings("ignore:the best lambda is the smallest")
@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_folds_beside_the_path_change_nothing_even_if_its_grid_is_cut_short(rng, noise):
    X = rng.normal(size=(80, 1500))
    y = X[:, 0] + noise * rng.normal(size=80)
    serial, default = (sk.cv_grpnet(X, y, n_lambdas=30, n_jobs=jobs) for jobs in (1, None))
    assert ("explained" in sk.grpnet(X, y, n_lambdas=30).stop_reason) == (noise == 0)
    np.testing.assert_allclose(default.scores, serial.scores, rtol=1e-9)
    assert (default.scores == sk.cv_grpnet(X, y, n_lambdas=30).scores).all()


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda X, y: sk.cv_grpnet(X, y, nfolds=3), "'nfolds': ours is called 'folds'"),
        (lambda X, y: sk.cv_grpnet(X, y, alpha=0.5), "'alpha': ours is called 'l1_ratio'"),
        (lambda X, y: sk.cv_grpnet(X, "wage"), r"not its name: pass frame\['wage'\]"),
        (lambda X, y: sk.cv_grpnet(X, np.where(y > 0, "yes", "no")), 'for classes use family="binomial"'),
        (lambda X, y: sk.grpnet(X, y).predict(X, "1se"), "not '1se': .* cv_grpnet"),
    ],
)
def test_a_newcomers_mistake_gets_advice(rng, mistake, advice):
    with pytest.raises(TypeError, match=advice):
        mistake(rng.normal(size=(20, 3)), rng.normal(size=20))
