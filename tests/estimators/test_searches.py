"""Searches over the parameters of families, penalties and constraints."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import sparsekit as sk
from sparsekit.constraints import Box, Linear, Monotone
from sparsekit.estimators import GroupElasticNet
from sparsekit.families import Cox, Huber, MultiGaussian, Multinomial, NegativeBinomial, Tweedie
from sparsekit.penalties import MCP, SCAD, Adaptive, GroupLasso, SparseGroup

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 4))
Y = RNG.gamma(3, np.exp(X[:, 0] - 0.5 * X[:, 1]) / 3)


class Renaming(sk.families.Gaussian):
    def __init__(self, level):
        self.share = level


class Doubling(sk.families.Gaussian):
    def __init__(self, level, width):
        self.level = level
        self.width = 2 * width


class Forwarding(Tweedie):
    def __init__(self, level, **more):
        super().__init__(**more)
        self.level = level


@pytest.mark.parametrize(
    ("name", "kind", "parameter", "values"),
    [
        ("family", Tweedie, "power", [1.2, 1.8]),
        ("family", Huber, "delta", [0.1, 2.0]),
        ("family", NegativeBinomial, "dispersion", [0.1, 2.0]),
        ("penalty", MCP, "gamma", [2.0, 30.0]),
        ("penalty", SCAD, "gamma", [2.5, 30.0]),
        ("penalty", SparseGroup, "mix", [0.1, 0.9]),
        ("penalty", Adaptive, "power", [0.5, 2.0]),
        ("penalty", GroupLasso, "weights", [[1, 2], [2, 1]]),
        ("constraints", Box, "upper", [0.1, 0.5]),
        ("constraints", Monotone, "increasing", [True, False]),
    ],
)
def test_a_search_over_a_parameter_equals_one_over_whole_objects(name, kind, parameter, values):
    model = GroupElasticNet(0.05, groups=2, **{name: kind()})
    nested = GridSearchCV(make_pipeline(model), {f"groupelasticnet__{name}__{parameter}": values}, cv=2)
    whole = GridSearchCV(model, {name: [kind(**{parameter: value}) for value in values]}, cv=2)
    scores = nested.fit(X, Y).cv_results_["mean_test_score"]
    assert_array_equal(scores, whole.fit(X, Y).cv_results_["mean_test_score"])
    assert scores[0] != scores[1]


@pytest.mark.parametrize(
    ("owner", "changes"),
    [
        (Tweedie(), {"power": 2.5}),
        (Huber(), {"delta": -1}),
        (Cox(), {"ties": "exact"}),
        (Multinomial(), {"grouped": "no"}),
        (MultiGaussian(), {"group": False}),
        (MCP(), {"gamma": 1}),
        (SparseGroup(), {"mix": 0.2, "weights": [-1]}),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(owner, changes):
    before = owner.get_params()
    with pytest.raises((TypeError, ValueError), match=list(changes)[-1]):
        owner.set_params(**changes)
    assert owner.get_params() == before


def test_a_name_becomes_an_object():
    model = GroupElasticNet(family="tweedie").set_params(family__power=1.2, penalty="scad", penalty__gamma=5)
    assert model.get_params()["family__power"] == 1.2
    assert model.penalty == SCAD(5)


def test_a_fitted_path_keeps_its_family():
    family = Tweedie(1.5)
    model = GroupElasticNet(0.05, family=family).fit(X, Y).set_params(family__power=1.1)
    assert (model.family.power, model.path_.family.power, family.power) == (1.1, 1.5, 1.5)


def test_constraints_keep_their_other_parameters():
    model = GroupElasticNet(constraints=Linear(np.eye(2), lower=-1)).set_params(constraints__upper=[1, 2])
    assert_array_equal([model.constraints.lower, model.constraints.upper], [[-1, -1], [1, 2]])
    with pytest.raises(ValueError, match="one constraint"):
        GroupElasticNet(constraints={0: Box()}).set_params(constraints__upper=1)


@pytest.mark.parametrize("family", [Renaming(0.3), Doubling(0.3, 1)])
def test_any_family_can_be_cloned(family):
    model = clone(GroupElasticNet(0.05, family=family))
    assert model.family is not family
    assert vars(model.family) == vars(family)
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(X, Y).coef_, GroupElasticNet(0.05).fit(X, Y).coef_, atol=1e-7)


def test_a_users_parameter_is_set_only_if_the_others_survive():
    assert Renaming(0.3).set_params(level=0.6).share == 0.6
    assert vars(Doubling(0.3, 1).set_params(width=2)) == {"level": 0.3, "width": 4}
    with pytest.raises(ValueError, match="does not keep its argument 'width'"):
        Doubling(0.3, 1).set_params(level=0.6)
    with pytest.raises(ValueError, match="search over whole Forwarding objects"):
        Forwarding(0.3, power=1.2).set_params(level=0.6)
