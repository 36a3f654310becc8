import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import sparsekit as sk
from sparsekit.estimators import (
    GroupCox,
    GroupElasticNet,
    GroupElasticNetCV,
    GroupLogisticRegression,
    GroupLogisticRegressionCV,
)


class CoxOfNumbers(GroupCox):
    """Reads the numbers that scikit-learn's checks pass as times of events."""

    def fit(self, X, y, sample_weight=None):
        y = self._check_numbers(y)
        return super().fit(X, sk.Surv(y, np.ones(len(y))), sample_weight)

    def score(self, X, y):
        return super().score(X, sk.Surv(y, np.ones(len(y))))


ESTIMATORS = [
    GroupElasticNet(),
    GroupElasticNet(family="poisson", groups=2, l1_ratio=0.5),
    GroupElasticNetCV(),
    GroupLogisticRegression(),
    GroupLogisticRegressionCV(alphas=10),
    CoxOfNumbers(ties="breslow"),  # Efron's rule tells a weight of 2 from a repeated row
]


@parametrize_with_checks(ESTIMATORS)
def test_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_column_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.fixture
def data(rng):
    X = rng.normal(size=(120, 8))
    return X, X[:, 0] - 2 * X[:, 1] + rng.normal(size=120), rng.uniform(0.5, 2, 120)


def assert_same_model(ours, peer, atol=1e-6):
    assert ours.coef_.shape == peer.coef_.shape and np.shape(ours.intercept_) == np.shape(peer.intercept_)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, peer.intercept_, atol=atol)


def test_regression_equals_scikit_learn(data):
    X, y, w = data
    ours = GroupElasticNet(0.1, l1_ratio=0.6, tol=1e-9).fit(sp.csr_array(X), y, w)
    assert_same_model(ours, linear_model.ElasticNet(0.1, l1_ratio=0.6, tol=1e-12).fit(X, y, w))
    assert_same_model(GroupElasticNet(30 / w.sum(), l1_ratio=0).fit(X, y, w), linear_model.Ridge(30).fit(X, y, w))
    Y = np.column_stack([y, X[:, 2] - y])
    ours = GroupElasticNet(0.1, penalty=np.ones(8), tol=1e-9).fit(X, Y)
    assert_same_model(ours, linear_model.MultiTaskLasso(0.1, tol=1e-12).fit(X, Y))
    ours = GroupElasticNet(0.1, family="poisson", l1_ratio=0, tol=1e-9).fit(X, np.abs(y), w)
    assert_same_model(ours, linear_model.PoissonRegressor(alpha=0.1, tol=1e-10).fit(X, np.abs(y), w))


def test_cross_validation_equals_scikit_learn(data):
    X, y, _ = data
    options = {"l1_ratio": [0.2, 0.9], "cv": KFold(4), "tol": 1e-10}
    ours = GroupElasticNetCV(alphas=15, min_ratio=0.01, **options).fit(X, y)
    count = "n_alphas" if linear_model.ElasticNetCV().alphas is None else "alphas"  # renamed in scikit-learn 1.7
    peer = linear_model.ElasticNetCV(eps=0.01, **{count: 15}, **options).fit(X, y)
    assert (ours.l1_ratio_, ours.alpha_) == pytest.approx((peer.l1_ratio_, peer.alpha_))
    assert_same_model(ours, peer)
    sparser = GroupElasticNetCV(rule="1se", alphas=15, min_ratio=0.01, **options).fit(X, y)
    assert sparser.alpha_ == ours.cv_.lambda_1se > ours.alpha_
    assert_same_model(sparser, GroupElasticNet(sparser.alpha_, l1_ratio=sparser.l1_ratio_, tol=1e-10).fit(X, y))


@pytest.mark.parametrize("cuts", [[1], [-1, 1]])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"a": 3}])
def test_classification_equals_scikit_learn(data, cuts, class_weight):
    X, y = data[0], np.array(list("abc"))[np.digitize(data[1], cuts)]
    ours = GroupLogisticRegression(0.02, l1_ratio=0, penalty=np.ones(8), class_weight=class_weight, tol=1e-9).fit(X, y)
    total = len(y) + 2 * (y == "a").sum() * isinstance(class_weight, dict)
    peer = linear_model.LogisticRegression(C=1 / (0.02 * total), class_weight=class_weight, tol=1e-10).fit(X, y)
    assert_same_model(ours, peer, 1e-5)
    np.testing.assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=1e-5)
    np.testing.assert_array_equal(ours.predict(X), peer.predict(X))


def test_sparse_classification_equals_scikit_learn(data):
    X, y = data[0], data[1] > 0
    peer = linear_model.LogisticRegression(C=0.2, l1_ratio=0.5, solver="saga", tol=1e-10, max_iter=9999, random_state=0)
    if getattr(peer, "penalty", None) == "l2":  # before scikit-learn 1.8
        peer.set_params(penalty="elasticnet")
    assert_same_model(GroupLogisticRegression(1 / (120 * 0.2), l1_ratio=0.5).fit(X, y), peer.fit(X, y))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_constraints_are_passed_on(data, estimator):
    X, y, _ = data
    model = clone(estimator).set_params(constraints=sk.constraints.Box(-0.01, 0.02))
    if "alpha" in model.get_params():
        model.set_params(alpha=0.001)
    assert (model.fit(X, y > 0).coef_.min(), model.coef_.max()) == pytest.approx((-0.01, 0.02))


def test_warm_start_saves_work(data):
    X, y, _ = data
    model = GroupLogisticRegression(0.001, groups=2, warm_start=True).fit(X, y > 0)
    cold, sweeps = model.coef_, model.n_iter_
    np.testing.assert_allclose(model.fit(X, y > 0).coef_, cold, atol=1e-3)
    assert model.n_iter_ < sweeps
    with pytest.raises(ValueError, match="warm_start has coefficients of shape"):
        model.fit(X[:, :4], y > 0)


def test_frames_in_searches_and_selectors(data):
    X, y, _ = data
    frame = pd.DataFrame({"noise": X[:, 5], "band": np.where(X[:, 1] > 0, "high", "low"), "x": X[:, 0]})
    search = GridSearchCV(GroupElasticNet(penalty={"noise": 100}), {"alpha": [10, 0.05]}).fit(frame, y)
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    assert model.alpha == 0.05 and model.feature_names_in_.tolist() == list(frame) and len(model.coef_) == 4
    np.testing.assert_array_equal(model.predict(frame), search.predict(frame))
    selector = SelectFromModel(clone(model), threshold=1e-10, importance_getter="feature_importances_").fit(frame, y)
    assert selector.get_feature_names_out().tolist() == ["band", "x"]
    assert SelectFromModel(GroupElasticNet(0.4, groups=2)).fit(X, y).get_support().tolist() == [True] * 2 + [False] * 6


def test_cox_in_a_pipeline_and_a_search(data, rng):
    X, risk, _ = data
    y = sk.Surv(rng.exponential(np.exp(-risk)), rng.random(120) < 0.8)
    structured = np.array(list(zip(y.event, y.time, strict=True)), [("event", bool), ("time", float)])
    for target in (y, structured):
        search = GridSearchCV(make_pipeline(StandardScaler(), GroupCox()), {"groupcox__alpha": [5, 0.05]}, cv=3)
        scores = search.fit(X, target).cv_results_["mean_test_score"]
        assert scores[0] == 0.5 and scores[1] > 0.75
    expected = sk.grpnet(X, y, "cox", lambdas=0.01, tol=GroupCox().tol).survival(X, [0.5, 2], 0.01)
    np.testing.assert_allclose(GroupCox().fit(X, y).predict_survival(X, [0.5, 2]), expected)


def test_labels_may_be_polars_128_bit_integers(rng):
    X, codes = rng.normal(size=(60, 3)), np.arange(60) % 3
    y = pl.Series(codes, dtype=pl.Int128)
    for model in GroupElasticNet(0.01), GroupLogisticRegression():
        assert (model.fit(X, y).coef_ == model.fit(X, codes).coef_).all()
    assert (
        sk.grpnet(X, y, "multinomial", lambdas=0.01).coef == sk.grpnet(X, codes, "multinomial", lambdas=0.01).coef
    ).all()
