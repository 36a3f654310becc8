"""The estimators inside scikit-learn's own tools."""

import warnings

import dask.array as da
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, cross_val_score

import sparsekit as sk
from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV, GroupLogisticRegression

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 6))
Y = X @ [9, 1, 0.5, 0.2, 0, 0] + 0.1 * RNG.normal(size=90)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_an_offset_is_routed_to_score(routing, rng):
    offset = rng.uniform(0, 6, 90)
    counts = rng.poisson(np.exp(offset + 0.3 * X[:, 0]))
    model = GroupElasticNet(0.01, family="poisson").set_fit_request(offset=True).set_score_request(offset=True)
    assert cross_val_score(model, X, counts, params={"offset": offset}).min() > 0.9


def test_groups_are_routed_to_the_splitter(routing):
    groups = np.arange(90) % 9
    expected = GroupElasticNetCV(cv=list(GroupKFold(3).split(X, Y, groups)), alphas=5).fit(X, Y)
    model = GroupElasticNetCV(cv=GroupKFold(3), alphas=5)
    assert_array_equal(model.fit(X, Y, groups=groups).cv_.scores, expected.cv_.scores)
    model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
    assert cross_val_score(model, X, Y, params={"groups": groups, "sample_weight": 1 + groups}).min() > 0.99
    with sklearn.config_context(enable_metadata_routing=False), pytest.raises(ValueError, match="metadata_routing"):
        model.fit(X, Y, groups=groups)


@pytest.mark.parametrize("penalty", [None, np.ones(6)])
def test_the_manuals_way_to_select(penalty):
    selector = SelectFromModel(GroupElasticNet(0.05, penalty=penalty), threshold=1e-10).fit(X, Y)
    assert selector.get_support().tolist() == [True] * 4 + [False] * 2


def test_a_matrix_cannot_be_split():
    with pytest.raises(TypeError, match="cv_grpnet"):
        cross_val_score(GroupElasticNet(), sk.matrix.Genotypes((X > 0).astype(np.int8)), Y, error_score="raise")


def test_dask_is_not_loaded_whole(monkeypatch):
    monkeypatch.setattr(da.Array, "__array__", lambda *_, **__: pytest.fail("X was loaded"))
    chunked = da.from_array(X, (45, 3))
    assert_allclose(GroupElasticNet().fit(chunked, Y).predict(chunked), GroupElasticNet().fit(X, Y).predict(X))


def test_a_failed_fit_changes_nothing():
    model = GroupLogisticRegression()
    with pytest.raises(ValueError):
        model.fit(X, Y[1:] > 0)
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, Y > 0).predict(X)
    with pytest.raises(ValueError):
        model.fit(X[:, :2], np.where(Y[1:] > 0, "yes", "no"))
    assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize("category", [ConvergenceWarning, sk.ConvergenceWarning])
def test_either_filter_catches_the_warning(category):
    model, collinear = GroupLogisticRegression(1e-4, max_iter=1), X + 9 * X[:, :1]
    with pytest.warns(category):
        model.fit(collinear, Y > 0)
    with warnings.catch_warnings(action="ignore", category=category):
        model.fit(collinear, Y > 0)
