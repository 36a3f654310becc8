"""scikit-learn's selectors, where the coefficients are not one for each column of X."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.pipeline import make_pipeline

from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV, GroupLogisticRegression

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(200, 4)), columns=list("abcd"))
Y = 3 * FRAME["a"] - 2 * FRAME["b"] + 0.3 * RNG.normal(size=200)


@pytest.mark.parametrize("formula", ["d + c + b + a", "b + a", "d + bs(b, df=4) + a"])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GroupElasticNet(0.05), Y),
        (GroupElasticNet(0.05), np.column_stack([Y, -Y])),
        (GroupElasticNetCV(alphas=[0.05]), Y),
        (GroupLogisticRegression(0.02), np.digitize(Y, [-1, 1])),
    ],
)
def test_a_formula_in_any_order_selects_the_columns_that_matter(model, y, formula):
    model.set_params(formula=formula, standardize="groups")
    selector = SelectFromModel(model, threshold=-np.inf, max_features=2).fit(FRAME, y)
    assert selector.get_feature_names_out().tolist() == ["a", "b"]


def test_the_coefficients_stay_in_the_order_of_the_formula():
    model = GroupElasticNet(0, formula="d + c + b + a").fit(FRAME, Y)
    expected = np.linalg.lstsq(np.column_stack([FRAME[list("dcba")], np.ones(200)]), Y, rcond=None)[0][:4]
    assert_allclose(model.coef_, expected, atol=1e-6)
    assert_allclose(model.feature_importances_, np.abs(expected[::-1]), atol=1e-6)


def test_a_selector_may_reach_into_a_pipeline():
    pipeline = make_pipeline(GroupElasticNet(0.1, formula="d + c + b + a"))
    selector = SelectFromModel(pipeline, importance_getter="named_steps.groupelasticnet.coef_").fit(FRAME, Y)
    assert selector.get_support().tolist() == [True, True, False, False]


def test_a_getter_that_reads_coefficients_in_another_order_warns():
    selector = SelectFromModel(GroupElasticNet(0.1), importance_getter=lambda model: model.coef_)
    assert selector.set_params(estimator__formula="a + b + c + d").fit(FRAME, Y).get_support()[:2].all()
    with pytest.warns(UserWarning, match="feature_importances_"):
        selector.set_params(estimator__formula="d + c + b + a").fit(FRAME, Y).get_support()
    for getter in ("feature_importances_", lambda model: model.feature_importances_):
        assert selector.set_params(importance_getter=getter).get_support()[:2].all()


def test_columns_may_be_named_by_numbers_in_any_order():
    frame = FRAME.set_axis([5, 4, 3, 2], axis=1)
    selector = SelectFromModel(GroupElasticNet(0.1, formula="`2` + `3` + `4` + `5`")).fit(frame, Y)
    assert selector.get_support().tolist() == [True, True, False, False]


def test_a_factor_is_selected_whole():
    frame = FRAME.assign(a=np.where(FRAME["a"] > 0, "high", "low"))
    selector = SelectFromModel(GroupElasticNet(0.1), threshold="mean")
    assert selector.fit(frame, Y).get_feature_names_out().tolist() == ["a", "b"]


def test_elimination_counts_an_indicator_with_its_column():
    X = FRAME[list("cadb")].to_numpy(copy=True)
    X[::9, 0] = np.nan
    selector = RFE(GroupElasticNet(0.01, missing="impute"), n_features_to_select=2).fit(X, Y)
    assert selector.support_.tolist() == [False, True, False, True]


def test_elimination_refuses_a_formula():
    with pytest.raises(TypeError, match="frame"):
        RFE(GroupElasticNet(0.1, formula="d + c + b + a")).fit(FRAME, Y)
