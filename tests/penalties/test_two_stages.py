"""The adaptive lasso, relaxed fits and ``max_active``; and every penalty through the other front ends."""

import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import correlated
from referee import FAMILIES, loss_and_residual, response, violations
from sklearn.base import clone

import sparsekit as sk
from sparsekit._inputs import Options
from sparsekit._paths.front import start_path
from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV
from sparsekit.penalties import MCP, SCAD, Adaptive, SparseGroup

PENALTIES = [None, "sparse-group", "mcp", "scad", "adaptive"]


@pytest.fixture
def data(rng):
    X = correlated(rng, 120, 30)
    return X, rng.normal(X[:, :4] @ [2, -2, 1, 1])


@pytest.mark.parametrize("family", FAMILIES)
def test_adaptive_is_the_group_lasso_with_the_documented_weights(rng, family):
    X = correlated(rng, 80, 60) * rng.uniform(0.2, 5, 60)
    y, omega = response(rng, X, family), np.r_[0, np.inf, rng.uniform(1, 2, 28)]
    path = sk.grpnet(X, y, family, groups=2, penalty=Adaptive(1.5, weights=omega), n_lambdas=5, tol=1e-8)
    spreads = np.sqrt(X.var(axis=0).reshape(30, 2).mean(axis=1))
    first = sk.grpnet(X, y, family, groups=2, penalty=omega * spreads, n_lambdas=2, min_ratio=0.01, tol=1e-8)
    with np.errstate(divide="ignore"):
        expected = omega / np.linalg.norm(first.coef[-1].reshape(30, -1), axis=1) ** 1.5
    assert path.group_weights == pytest.approx(expected, rel=1e-3)
    assert violations(path, X, y, family, groups=2, penalty=path.group_weights).max() < 1e-6


def test_the_adaptive_lasso_does_not_depend_on_units(data, rng):
    (X, y), units = data, 10 ** rng.uniform(-3, 3, 30)
    first, second = (sk.grpnet(Z, y, penalty="adaptive", tol=1e-9) for Z in (X, X * units))
    assert second.coef * units == pytest.approx(first.coef, abs=1e-6)


def test_each_fold_makes_its_own_first_fit(rng):
    X, y, folds = rng.normal(size=(60, 300)), rng.normal(size=60), np.arange(60) % 3
    cv = sk.cv_grpnet(X, y, penalty="adaptive", folds=folds, n_lambdas=10, min_ratio=0.01, tol=1e-8)
    own = sk.grpnet(X[folds > 0], y[folds > 0], penalty="adaptive", lambdas=cv.lambdas, tol=1e-8)
    assert cv.out_of_fold(None)[folds == 0] == pytest.approx(own.predict(X[folds == 0]), abs=1e-5)


def test_adaptive_with_nothing_to_explain(data):
    assert not sk.grpnet(data[0], np.ones(120), penalty="adaptive").coef.any()


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_gram_matrix_gives_the_same_paths(data, penalty):
    X, y = (part - part.mean(axis=0) for part in data)
    arguments = {"groups": 3, "penalty": penalty, "relax": True, "max_active": 6, "tol": 1e-9}
    rows, gram = sk.grpnet(X, y, **arguments), sk.grpnet_gram(X.T @ X / 120, X.T @ y / 120, **arguments)
    assert gram.coef == pytest.approx(rows.coef, abs=1e-6)
    assert gram.relaxed.coef == pytest.approx(rows.relaxed.coef, abs=1e-6)


@pytest.mark.parametrize("family", [*FAMILIES, sk.families.Multinomial(grouped=False)])
@pytest.mark.parametrize("penalty", [None, "sparse-group", MCP(20)])
def test_a_refit_has_no_gradient_on_its_support(rng, family, penalty):
    X, w = correlated(rng, 150, 12) + 1, rng.random(150)
    y, arguments = response(rng, X, family), {"groups": 3, "weights": w, "l1_ratio": 0.8, "standardize": True}
    path = sk.grpnet(X, y, family, penalty=penalty, relax=True, n_lambdas=6, min_ratio=0.1, **arguments)
    relaxed = path.relaxed
    assert np.array_equal(relaxed.lambdas, path.lambdas) and relaxed.converged.all()
    assert np.array_equal(relaxed.coef != 0, path.coef != 0)
    for coef, intercept in zip(relaxed.coef, relaxed.intercept, strict=True):
        residual = loss_and_residual(family, y, X @ coef + intercept, w / w.sum())[1]
        assert (X.T @ residual)[coef != 0] == pytest.approx(0, abs=1e-7)
        assert residual.sum(axis=0) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("penalty", [None, "sparse-group"])
def test_a_refit_keeps_the_bounds(data, penalty):
    path = sk.grpnet(*data, groups=3, penalty=penalty, constraints=sk.constraints.Box(-1.5, 1.5), relax=True)
    assert path.relaxed.converged.all() and np.abs(path.relaxed.coef).max() == 1.5


def test_refits_without_one_answer_are_finite_and_say_so(rng):
    X = rng.normal(size=(30, 200))
    wide = sk.grpnet(X, rng.normal(X[:, 0]), groups=10, relax=True).relaxed
    separated = sk.grpnet(X, X[:, 0] > 0, "binomial", relax=True).relaxed
    assert "fitted exactly" in wide.stop_reason and "separated" in separated.stop_reason
    assert wide.converged.all() and np.abs(wide.coef).max() < 100
    assert separated.converged.all() and np.isfinite(separated.coef).all()
    codes = np.arange(30) % 3
    y = rng.normal(codes)
    factor = sk.grpnet(np.eye(3)[codes], y, groups=3, relax=True).relaxed
    assert factor.predict(np.eye(3))[:, -1] == pytest.approx(np.bincount(codes, y) / 10)
    assert np.abs(factor.coef).max() < 3


def test_cross_validation_scores_and_uses_the_blend(rng):
    X = correlated(rng, 90, 200)
    y, folds = rng.normal(X[:, :3] @ [2, -2, 2]), np.arange(90) % 3
    cv = sk.cv_grpnet(X, y, folds=folds, relax=True, measure="mse", n_lambdas=20, min_ratio=0.05, tol=1e-8)
    fold = sk.grpnet(X[folds > 0], y[folds > 0], lambdas=cv.lambdas, relax=True, tol=1e-8)
    ends = [path.predict(X[folds == 0]) for path in (fold, fold.relaxed)]
    for share, scores in zip([0, 0.25, 0.5, 0.75, 1], cv.relax_scores, strict=True):
        blend = share * ends[0] + (1 - share) * ends[1]
        assert scores[0] == pytest.approx(((blend - y[folds == 0, None]) ** 2).mean(axis=0), rel=1e-5)
        if share == cv.best_relax:
            assert cv.out_of_fold(None)[folds == 0] == pytest.approx(blend, abs=1e-5)
    assert cv.best_relax < 1 and cv.mean.min() == pytest.approx(cv.relax_scores.mean(axis=1).min())
    ends = [path.predict(X, cv.best_lambda) for path in (cv.path, cv.path.relaxed)]
    assert cv.predict(X) == pytest.approx(cv.best_relax * ends[0] + (1 - cv.best_relax) * ends[1])


def test_a_blended_cox_model_has_its_own_baseline(tmp_path):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(100, 30))
    y = sk.Surv(rng.exponential(np.exp(-X[:, :8] @ 0.6 ** np.arange(8))), np.ones(100, bool))
    cv = sk.cv_grpnet(X, y, "cox", relax=True, n_lambdas=15, min_ratio=0.1)
    assert 0 < cv.best_relax < 1
    risks = cv.predict(X)
    hazard = sum(1 / risks[y.time >= time].sum() for time in y.time[y.time <= 1])
    cv.save(tmp_path / "cv.npz")
    for result in cv, sk.load(tmp_path / "cv.npz"):
        assert result.survival(X, [1])[:, 0] == pytest.approx(np.exp(-hazard * risks))


@pytest.mark.parametrize("most", [0, 3, 25])
def test_max_active_stops_the_grid_and_the_work(rng, most):
    X = correlated(rng, 100, 600)
    y, arguments = rng.normal(X[:, :20].sum(axis=1)), {"groups": 2, "penalty": {0: 0}, "tol": 1e-8}
    whole, short = (
        start_path(X, y, "gaussian", Options.from_keywords(arguments | {"max_active": limit})) for limit in (None, most)
    )
    full, path = whole.run(), short.run()
    count = np.argmax(full.n_active - 1 > most)
    assert path.coef == pytest.approx(full.coef[:count], abs=1e-6)
    assert f"max_active={most}" in path.stop_reason
    assert short._loop.recent[-1].lam >= full.lambdas[count + 7]
    assert short.posed.problem.solver.work < whole.posed.problem.solver.work / 4
    assert len(sk.grpnet(X, y, max_active=most, lambdas=full.lambdas[:60], **arguments).lambdas) == 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_active": -1}, "max_active"),
        ({"max_active": 2, "l1_ratio": 0}, "max_active"),
        ({"relax": 0.5}, "relax"),
        ({"standardize": "group"}, "standardize"),
        ({"penalty": Adaptive(1000)}, "power"),
    ],
)
def test_bad_arguments_are_named(data, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sk.grpnet(*data, **arguments)


@pytest.mark.parametrize("penalty", [SparseGroup(0.3, np.arange(30)), MCP(5), SCAD(), Adaptive(2)], ids=repr)
def test_through_selection_estimators_plots_and_files(data, penalty, tmp_path):
    (X, y), scaling = data, True if isinstance(penalty, SparseGroup) else "groups"
    arguments = {"groups": 2, "penalty": penalty, "standardize": scaling, "relax": True, "l1_ratio": 0.9}
    cv = sk.cv_grpnet(X, y, max_active=12, **arguments)
    assert cv.path.n_active.max() <= 12 and {0, 1} <= set(cv.active_groups())
    model = clone(GroupElasticNetCV(max_active=12, **arguments)).fit(X, y)
    assert (model.alpha_, model.relax_) == (cv.best_lambda, cv.best_relax)
    assert model.predict(X) == pytest.approx(cv.predict(X), abs=1e-2)
    single = GroupElasticNet(cv.best_lambda, **arguments).fit(X, y)
    assert single.coef_ == pytest.approx(cv.path.relaxed.coef[cv.best_index], abs=1e-5)

    cv.save(tmp_path / "cv.npz")
    for loaded in sk.load(tmp_path / "cv.npz"), pickle.loads(pickle.dumps(cv)):
        path = loaded.path
        assert (path.penalty, path.l1_ratio, path.standardize) == (penalty, 0.9, scaling)
        assert np.array_equal(path.group_weights, cv.path.group_weights)
        assert np.array_equal(path.relaxed.coef, cv.path.relaxed.coef)
        assert np.array_equal(loaded.predict(X), cv.predict(X))
    matplotlib.use("Agg")
    assert "25% penalised" in cv.plot().get_legend_handles_labels()[1]
    plt.close("all")


@pytest.mark.parametrize("penalty", PENALTIES)
def test_packed_genotypes_fit_as_their_array_does(rng, penalty):
    calls = rng.binomial(2, 0.3, (150, 180))
    y, scaling = rng.normal(calls[:, :6].sum(axis=1)), True if penalty == "sparse-group" else "groups"
    arguments = {"groups": 3, "penalty": penalty, "standardize": scaling, "relax": True, "max_active": 8, "tol": 1e-8}
    packed, plain = sk.grpnet(sk.matrix.Genotypes(calls), y, **arguments), sk.grpnet(calls, y, **arguments)
    assert packed.coef == pytest.approx(plain.coef, abs=1e-6)
    assert packed.relaxed.coef == pytest.approx(plain.relaxed.coef, abs=1e-6)
