"""Mistakes that are easy to bring from another package get an error that names the remedy, before any work."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import sparsekit as sk
from sparsekit._paths import pilot
from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV, GroupLogisticRegression
from sparsekit.families import Huber, Multinomial, NegativeBinomial

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 6))
Y = RNG.poisson(np.exp(X[:, 0])).astype(float)
FRAME = pd.DataFrame(X, columns=list("abcdew"))


@pytest.mark.parametrize("function", [sk.grpnet, sk.grpnet_gram, sk.cv_grpnet, sk.stability_selection, sk.convex_relu])
@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("alpha", "'l1_ratio'.*'lambdas'"),
        ("nlambda", "'n_lambdas'"),
        ("lambda.min.ratio", "'min_ratio'"),
        ("lmda_path", "'lambdas'"),
        ("lamdas", "did you mean 'lambdas'"),
        ("nfolds", "'folds'"),
    ],
)
def test_a_foreign_keyword_is_translated(function, name, remedy):
    with pytest.raises(TypeError, match=f"{function.__name__} takes no argument '{name}': .*{remedy}"):
        function(X, Y, **{name: 0.5})


def test_no_remedy_is_an_argument_that_the_function_lacks():
    with pytest.raises(TypeError, match=r"'sample_weight'$"):
        sk.grpnet_gram(X.T @ X, X.T @ Y, sample_weight=Y)


def test_grpnet_still_declares_its_arguments():
    parameters = inspect.signature(sk.grpnet).parameters
    assert parameters["l1_ratio"].default == 1
    assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values())
    assert pickle.loads(pickle.dumps(sk.grpnet)) is sk.grpnet


@pytest.mark.parametrize(
    "call",
    [
        lambda: sk.grpnet(FRAME, Y, weights="w"),
        lambda: sk.grpnet(FRAME, Y, weights="w", formula="bs(a, df=4)", missing="impute"),
        lambda: sk.grpnet(FRAME, Y, offset="w"),
        lambda: sk.grpnet(FRAME, Y, lambdas=1).predict(FRAME, offset="w"),
        lambda: sk.cv_grpnet(FRAME, Y, folds="w"),
        lambda: sk.convex_relu(FRAME, Y, weights="w"),
        lambda: sk.convex_regression(FRAME, Y, weights="w"),
        lambda: sk.Surv(Y, Y > 0, strata="w"),
        lambda: sk.Surv("w", "e"),
        lambda: GroupElasticNet().fit(FRAME, "w"),
        lambda: GroupElasticNet().fit(FRAME, Y, sample_weight="w"),
        lambda: GroupElasticNetCV(cv="w").fit(FRAME, Y),
    ],
)
def test_a_name_is_not_a_column(call):
    with pytest.raises(TypeError, match=r"pass frame\['w'\]"):
        call()


@pytest.mark.parametrize(
    ("columns", "remedy"),
    [
        (([0, 0, 1], [1, 2, 2], [1, 0, 1]), r"Surv\(stop, event, start=start\)"),
        (([5, 7, 9], [1, 2, 2]), "event == 2"),
        (([1, 0, 1], [5, 7, 9]), r"Surv\(time, event\)"),
    ],
)
def test_survival_times_in_another_form(columns, remedy):
    with pytest.raises(ValueError, match=remedy):
        sk.Surv(*columns)


def test_survival_times_under_other_names():
    with pytest.raises(TypeError, match="Surv takes no argument 'stop': ours is called 'time'"):
        sk.Surv(start=[0], stop=[1], event=[1])


@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_a_measurement_is_not_taken_for_classes():
    rows, y = np.ones((3000, 1)), np.arange(3000)
    with pytest.raises(ValueError, match="3000 classes in 3000 rows, but the limit is 500"):
        sk.grpnet(rows, y, "multinomial")
    with pytest.raises(ValueError, match="the limit is 500"):
        GroupLogisticRegression().fit(rows, y)
    assert Multinomial().check(y % 600).shape == (3000, 600)


@pytest.mark.parametrize("family", [Huber("auto"), NegativeBinomial("auto")])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda family: sk.grpnet(X[:0], Y[:0], family), "at least one row"),
        (lambda family: sk.grpnet(X[:, :0], Y, family), "one column"),
        (lambda family: sk.grpnet(X, Y, family, tol=-1), "tol must"),
        (lambda family: sk.grpnet(X, Y, family, l1_ratio=2), "l1_ratio must"),
        (lambda family: sk.grpnet(X, Y, family, penalty="adaptive", screen="edpp"), "edpp"),
        (lambda family: sk.cv_grpnet(X, Y, family, tol=-1), "tol must"),
        (lambda family: sk.cv_grpnet(X, Y, family, measure="auc"), "measure must"),
        (lambda family: sk.cv_grpnet(X, Y, family, folds=1), "folds must"),
        (lambda family: sk.stability_selection(X, Y, family, seed=-1), "seed must"),
        (lambda family: GroupElasticNet(-1, family=family).fit(X, Y), "alpha must"),
        (lambda family: GroupElasticNetCV(family=family, tol=-1).fit(X, Y), "tol must"),
        (lambda family: GroupElasticNetCV(family=family, rule="2se").fit(X, Y), "rule must"),
    ],
)
def test_arguments_are_checked_before_a_parameter_is_chosen(family, call, message, monkeypatch):
    monkeypatch.setattr(pilot, "_best_held_out_predictor", lambda *_: pytest.fail("the first fits began"))
    with pytest.raises(ValueError, match=message):
        call(family)


@pytest.mark.filterwarnings("ignore:the best lambda is the smallest")
@pytest.mark.parametrize("select", [sk.cv_grpnet, sk.stability_selection])
def test_the_first_stages_of_folds_and_halves_do_not_each_warn(rng, select):
    X = rng.normal(size=(60, 30)) + 3 * rng.normal(size=(60, 1))
    y = rng.normal(X[:, 0])
    with pytest.warns(sk.ConvergenceWarning) as caught:
        select(X, y, penalty="adaptive", max_iter=1, tol=1e-13, n_lambdas=5, min_ratio=0.01)
    assert sum("first stage" in str(warning.message) for warning in caught) <= 1
