"""Missing values and unseen levels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_val_score

import sparsekit as sk
from sparsekit._design import as_design
from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV

pytestmark = pytest.mark.filterwarnings("error")
N, RNG = 60, np.random.default_rng(0)
A, B = RNG.normal(3, 1, (2, N))
SITE = RNG.choice(np.array(["east", "west", None]), N)
Y = A + B + (SITE == "east") + RNG.normal(size=N)
A[::5] = np.nan
COLUMNS = {"a": [None if np.isnan(value) else value for value in A.tolist()], "site": SITE.tolist(), "b": B.tolist()}
FRAME, ARRAY = pd.DataFrame(COLUMNS), np.column_stack([A, B])
EXACT = {"lambdas": [0.3, 0.02, 0.001], "tol": 1e-10}
IMPUTE = EXACT | {"missing": "impute"}


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype(object),
        FRAME.astype({"site": "category", "a": pd.SparseDtype(float), "b": pd.SparseDtype(float, 0)}),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS | {"a": A}, schema_overrides={"site": pl.Categorical}),
        pa.table(COLUMNS),
        pa.table(COLUMNS | {"a": A, "site": pa.array(COLUMNS["site"]).dictionary_encode()}),
        pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_frame_equals_its_encoding(frame):
    weights, known = np.arange(N) % 4, ~np.isnan(A)
    filled = np.where(known, A, np.average(A[known], weights=weights[known]))
    encoded = np.column_stack([filled, ~known, SITE[:, None] == np.array(["east", "west", None]), B])
    path = sk.grpnet(frame, Y, weights=weights, **IMPUTE)
    expected = sk.grpnet(encoded, Y, groups=[0, 0, 1, 1, 1, 2], weights=weights, **EXACT)
    assert path.feature_names.tolist() == ["a", "a=<missing>", "site=east", "site=west", "site=<missing>", "b"]
    assert_allclose(path.coef, expected.coef, atol=1e-7)
    assert_allclose(path.predict(frame[:1]), expected.predict(encoded[:1]), atol=1e-7)


@given(st.integers(0, 999), st.floats(0, 0.6))
def test_an_array_is_filled_as_scikit_learn_fills_it(seed, share):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(8, 4))
    X[1:][rng.random((7, 4)) < share] = np.nan
    peer = SimpleImputer(add_indicator=True).fit(X)
    order = np.argsort(np.append(np.arange(4), peer.indicator_.features_), kind="stable")
    assert_allclose(as_design(X, missing="impute").toarray(), peer.transform(X)[:, order], atol=1e-12)


def test_arguments_of_an_array_refer_to_its_own_columns():
    path = sk.grpnet(ARRAY, Y, groups=["v", "u"], penalty=[0, np.inf], **IMPUTE)
    assert path.groups.tolist() == ["v", "v", "u"] and path.active_groups(0.02).tolist() == ["u"]
    assert_array_equal(path.predict(np.ma.masked_invalid(ARRAY)), path.predict(FRAME[["a", "b"]]))
    with pytest.raises(ValueError, match="must have 2 columns"):
        path.predict(ARRAY[:, :1])


def test_what_was_complete_may_be_missing_later():
    complete = FRAME.dropna()
    path = sk.grpnet(complete, Y[complete.index], **IMPUTE)
    expected = path.predict(np.array([[complete["a"].mean(), 0, 0, 1]]))
    assert_allclose(path.predict(pd.DataFrame({"a": [None], "site": [None], "b": [1]})), expected)
    path = sk.grpnet(B[:, None], Y, **IMPUTE)
    assert_allclose(path.predict([[np.nan]]), Y.mean())


def test_columns_with_nothing_to_say_stay_out():
    X = np.column_stack([B, np.full(N, np.nan), np.where(np.isnan(A), np.nan, 0.1)])
    assert not sk.grpnet(X, Y, standardize=True, **IMPUTE).coef[:, 1:4].any()


@pytest.mark.parametrize("X", [FRAME, ARRAY])
def test_each_fold_learns_its_own_means(X):
    folds = np.arange(N) % 3
    cv = sk.cv_grpnet(X, Y, folds=folds, standardize=True, **IMPUTE)
    for fold in range(3):
        path = sk.grpnet(X[folds != fold], Y[folds != fold], standardize=True, **IMPUTE)
        assert_allclose(cv.out_of_fold(None)[folds == fold], path.predict(X[folds == fold]), atol=1e-7)


@pytest.mark.parametrize("X", [FRAME, ARRAY])
def test_estimators_and_files(X, tmp_path):
    model = GroupElasticNetCV(missing="impute", unseen="zero", alphas=10).fit(X, Y)
    new = X.assign(site="north", b=np.nan) if X is FRAME else X[:, ::-1]
    assert model.score(X, Y) > 0.4 and len(model.feature_importances_) == X.shape[1]
    for result in (model.path_, model.cv_):
        result.save(tmp_path / "model.npz")
        assert_array_equal(sk.load(tmp_path / "model.npz").predict(new), result.predict(new))


@pytest.mark.parametrize("X", [FRAME, ARRAY, sp.csr_array(ARRAY)])
def test_the_error_names_the_way_on(X):
    for fit in (sk.grpnet, sk.cv_grpnet, GroupElasticNet().fit):
        with pytest.raises(ValueError, match='missing="impute"'):
            fit(X, Y)


@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        (ARRAY, A, {}, r"y\[0\]"),
        (np.nan_to_num(ARRAY, nan=np.inf), Y, {}, r"X\[0, 0\] is inf"),
        (sp.csr_array(ARRAY), Y, {}, "a data frame or a dense array"),
        (ARRAY, Y, {"missing": "drop"}, "missing must be one of"),
        (ARRAY, Y, {"unseen": 0}, "unseen must be one of"),
        (ARRAY, Y, {"min_ratio": "deep"}, "min_ratio must be"),
    ],
)
def test_bad_input(X, y, options, message):
    with pytest.raises(ValueError, match=message):
        sk.grpnet(X, y, **{"missing": "impute"} | options)


def test_a_level_that_occurs_once(tmp_path):
    frame = pd.DataFrame({"site": ["rare", *["east", "west"] * 29, "east"], "b": B})
    with pytest.raises(ValueError, match='unseen="zero"'):
        cross_val_score(GroupElasticNet(0.1), frame, Y, error_score="raise")
    declared = frame.astype({"site": "category"})
    scores = cross_val_score(GroupElasticNet(0.1), declared, Y, error_score="raise")
    assert_allclose(cross_val_score(GroupElasticNet(0.1, unseen="zero"), frame, Y), scores)
    sk.grpnet(declared[1:], Y[1:], **EXACT).save(tmp_path / "path.npz")
    path = sk.load(tmp_path / "path.npz")
    assert_allclose(path.predict(frame[:1]), path.predict([[0, 0, B[0]]]))
