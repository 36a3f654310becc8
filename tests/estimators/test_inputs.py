"""Seeds, tags, arrays of text, and strengths that leave nothing in the model."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.utils import get_tags

import sparsekit as sk
from sparsekit.estimators import (
    ConvexRegressor,
    ConvexReLUClassifier,
    ConvexReLURegressor,
    GroupCox,
    GroupElasticNet,
    GroupElasticNetCV,
    GroupLogisticRegression,
)
from sparsekit.families._names import BY_NAME

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 4))
Y = X[:, 0] - 2 * X[:, 1] + 0.3 * RNG.normal(size=80)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GroupElasticNet(), Y),
        (GroupElasticNet(groups=2, l1_ratio=0.5, standardize=True, relax=True), Y),
        (GroupElasticNet(penalty=[1, 0, 1, 1]), Y),
        (GroupElasticNet(penalty="mcp"), Y),
        (GroupElasticNet(penalty="adaptive"), Y),
        (GroupElasticNet(constraints=sk.constraints.NonNegative()), Y),
        (GroupLogisticRegression(), np.digitize(Y, [-1, 1])),
        (GroupCox(), sk.Surv(np.exp(-Y), np.ones(80))),
    ],
)
def test_an_empty_model_warns_of_the_largest_useful_alpha(model, y):
    with pytest.warns(UserWarning, match="leaves no") as caught:
        empty = clone(model).set_params(alpha=50).fit(X, y)
    assert len(caught) == 1
    largest = float(re.search(r"just under (\S+)\. ", str(caught[0].message))[1])
    with pytest.warns(UserWarning, match="leaves no"):
        clone(model).set_params(alpha=1.01 * largest).fit(X, y)
    useful = clone(model).set_params(alpha=0.99 * largest).fit(X, y)
    assert np.count_nonzero(useful.coef_) > np.count_nonzero(empty.coef_)


@pytest.mark.parametrize("gates", ["learned", 10])
def test_an_empty_network_warns(gates):
    with pytest.warns(UserWarning, match="leaves no neuron") as caught:
        ConvexReLURegressor(50, gates=gates).fit(X, Y)
    largest = float(re.search(r"just under (\S+)\. ", str(caught[0].message))[1])
    assert ConvexReLURegressor(0.8 * largest, gates=gates).fit(X, Y).network_.width > 0


def test_a_network_can_learn_classes_that_one_factor_decides():
    frame = pd.DataFrame({"side": np.where(Y > 0, "up", "down")})
    with pytest.warns(UserWarning, match="chosen on the training rows"):
        model = ConvexReLUClassifier().fit(frame, Y > 0)
    assert_array_equal(model.predict(frame), Y > 0)


def test_there_is_no_warning_where_no_alpha_would_do_better():
    assert not GroupElasticNet().fit(X, np.ones(80)).coef_.any()
    assert GroupElasticNet(1e9, l1_ratio=0).fit(X, Y).coef_.all()
    assert GroupElasticNet(50, penalty=np.zeros(4)).fit(X, Y).coef_.all()


@pytest.mark.parametrize("kind", [np.int64, np.uint8])
def test_a_numpy_integer_is_the_same_seed(kind):
    def results(seed):
        yield GroupElasticNetCV(alphas=[0.1], random_state=seed).fit(X, Y).cv_.fold_ids
        yield ConvexReLURegressor(0.05, gates=5, refine=0, random_state=seed).fit(X, Y).fit_.gates
        yield ConvexRegressor(rho="cv", rhos=[1.0], cv=2, seed=seed).fit(X[:20], Y[:20]).mse_path_
        yield sk.cv_grpnet(X, Y, lambdas=0.1, seed=seed).fold_ids
        yield sk.convex_relu(X, Y, gates=5, refine=0, lambdas=0.1, seed=seed).gates

    for ours, expected in zip(results(kind(3)), results(3), strict=True):
        assert_array_equal(ours, expected)


def test_a_generator_may_be_the_random_state():
    models = [GroupElasticNetCV(alphas=[0.1], random_state=np.random.default_rng(1)).fit(X, Y) for _ in range(2)]
    assert_array_equal(models[0].cv_.fold_ids, models[1].cv_.fold_ids)


@pytest.mark.parametrize("name", BY_NAME)
def test_a_family_has_the_tags_of_its_name(name):
    tags = get_tags(GroupElasticNet(family=BY_NAME[name]()))
    assert tags == get_tags(GroupElasticNet(family=name))
    assert tags.target_tags.multi_output == (name in ("gaussian", "multigaussian"))


@pytest.mark.parametrize("model", [GroupElasticNet(0.05), ConvexReLURegressor(0.05, gates=5, refine=0)])
@pytest.mark.parametrize("dtype", [object, str])
def test_an_array_with_text_is_read_as_its_frame(model, dtype):
    frame = pd.DataFrame({"x": X[:, 0], "children": np.array(["1", "2", "3+"])[np.digitize(X[:, 1], [-1, 1])]})
    array = frame.to_numpy().astype(dtype)
    tags = get_tags(model).input_tags
    assert tags.string and tags.categorical
    rows = array[:, 1] != "3+"  # whose labels alone would pass for numbers
    assert_allclose(clone(model).fit(array, Y).predict(array[rows]), clone(model).fit(frame, Y).predict(frame[rows]))
    with pytest.raises(TypeError, match="column 0 of X holds text"):
        clone(model).fit(array, Y).predict(array[:, ::-1])
