"""Grids that go on until the held-out curve turns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from referee import violations
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import RidgeCV

import sparsekit as sk
from sparsekit._inputs import Options
from sparsekit._paths.fit import Fit
from sparsekit._selection import cross_validate, walk
from sparsekit.estimators import GroupElasticNetCV

pytestmark = pytest.mark.filterwarnings("error")
DIABETES = load_diabetes(return_X_y=True)


@pytest.fixture
def uneven(rng):
    """The only column that is large matters least."""
    Z = rng.normal(size=(150, 4))
    return Z * [1e5, 1, 1, 1], Z @ [0.2, 1, 1, 0] + 0.5 * rng.normal(size=150)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_ridge_does_as_well_as_scikit_learn(l1_ratio):
    peer = RidgeCV().fit(*DIABETES).score(*DIABETES)
    assert GroupElasticNetCV(l1_ratio=l1_ratio).fit(*DIABETES).score(*DIABETES) > peer - 0.01
    assert sk.cv_grpnet(*DIABETES, l1_ratio=l1_ratio, standardize=True).mean.min() < 3050


def test_breast_cancer():
    cv = sk.cv_grpnet(*load_breast_cancer(return_X_y=True), "binomial")
    assert cv.mean.min() < 0.19 and cv.best_index < 99 and len(cv.lambdas) == 100


@pytest.mark.parametrize("shape", [(60, 100), (200, 10)])
def test_a_curve_that_has_turned_is_left_alone(rng, shape):
    X = rng.normal(size=shape)
    y = X[:, 0] + rng.normal(size=len(X))
    default, fixed = sk.cv_grpnet(X, y), sk.cv_grpnet(X, y, min_ratio=0.01)
    assert_array_equal(default.scores, fixed.scores)
    assert_array_equal(default.path.coef, fixed.path.coef)
    assert default.path.stop_reason == fixed.path.stop_reason


@pytest.mark.parametrize("kept_bytes", [0, 2**27])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox", "multinomial"])
def test_a_deepened_result_is_that_of_its_lambdas(uneven, family, kept_bytes, monkeypatch):
    monkeypatch.setattr(walk, "_KEPT_BYTES", kept_bytes)
    X, y = uneven
    y = {"binomial": y > 0, "cox": sk.Surv(np.exp(-y), X[:, 3] < 1), "multinomial": np.digitize(y, [-1, 1])}.get(
        family, y
    )
    cv = sk.cv_grpnet(X, y, family, n_lambdas=20, folds=3, n_jobs=2)
    again = sk.cv_grpnet(X, y, family, lambdas=np.append(cv.lambdas, 0), folds=3)
    assert len(cv.lambdas) == 20 and cv.best_lambda < 1e-5 * cv.lambdas[0]
    assert cv.mean.min() <= 1.005 * again.mean.min()
    assert_allclose(cv.scores, again.scores[:, :-1], rtol=1e-3)
    assert_allclose(cv.out_of_fold(None, kind="link"), again.out_of_fold(None, kind="link")[:, :-1], atol=5e-3)
    assert violations(cv.path, X, y, family).max() < 1.1e-4


def test_no_lambda_is_fitted_twice(uneven, monkeypatch):
    fitted, extend = {}, Fit.extend

    def recording(fit, lambdas, *rest, **keywords):
        fitted.setdefault(id(fit), [fit]).extend(lambdas)
        extend(fit, lambdas, *rest, **keywords)

    monkeypatch.setattr(Fit, "extend", recording)
    sk.cv_grpnet(*uneven)
    assert len(fitted) == 6
    assert all(len(lambdas) > 100 and (np.diff(lambdas) < 0).all() for _, *lambdas in fitted.values())


def test_a_false_turn_is_passed(rng):
    X, y = rng.normal(size=(400, 300)) * 1e4, rng.normal(size=400)
    X[:, 0] = y + 0.1 * rng.normal(size=400)
    X[:, 4:] *= 1e-9
    assert sk.cv_grpnet(X, y, min_ratio=0.01, n_lambdas=10).mean.min() > 0.8
    assert sk.cv_grpnet(X, y, n_lambdas=10).mean.min() < 0.02


def test_it_ends_without_noise_but_not_before(rng):
    X = rng.normal(size=(100, 3))
    for y, family in [(X @ [1, 2, 0], "gaussian"), (np.sign(X[:, 0]), "binomial")]:
        cv = sk.cv_grpnet(np.column_stack([X, y]), y, family)
        assert cv.lambdas[-1] > 1e-5 * cv.lambdas[0] and cv.mean.min() <= 1e-3 * cv.mean[0]
    precise = sk.cv_grpnet(X, X @ [100, 1, 0] + 0.3 * rng.normal(size=100))
    assert precise.mean.min() < 0.15


@pytest.mark.parametrize("grid", [{"lambdas": [1e4, 1e3, 500]}, {"min_ratio": 0.001}, {"min_ratio": 0.1}])
def test_a_grid_that_ends_too_soon_is_obeyed_with_a_warning(grid):
    with pytest.warns(UserWarning, match=f"still improving.*{next(iter(grid))}") as caught:
        cv = sk.cv_grpnet(*DIABETES, l1_ratio=0, standardize=True, **grid)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert cv.lambdas[-1] == pytest.approx(500 if "lambdas" in grid else cv.lambdas[0] * grid["min_ratio"])


@pytest.mark.parametrize("options", [{"l1_ratio": 0}, {"min_ratio": "auto"}])
def test_auto_ends_near_least_squares(uneven, options):
    X, y = uneven[0] - uneven[0].mean(axis=0), uneven[1] - uneven[1].mean()
    best, n = 1 - np.linalg.lstsq(X, y, rcond=None)[1][0] / (y @ y), len(y)
    for yty in (y @ y / n, None):
        for path in (sk.grpnet(X, y, **options), sk.grpnet_gram(X.T @ X / n, X.T @ y / n, yty=yty, **options)):
            assert len(path.lambdas) == 100 and "levelled" in path.stop_reason
            assert 1 - ((y - X @ path.coef[-1]) ** 2).sum() / (y @ y) == pytest.approx(best, abs=1e-3)
    assert sk.grpnet(X, y).lambdas[-1] == pytest.approx(0.01 * sk.grpnet(X, y).lambdas[0])


@pytest.mark.parametrize("n_lambdas", [1, 2, 3])
def test_short_grids(uneven, n_lambdas):
    assert len(sk.grpnet(*uneven, n_lambdas=n_lambdas, l1_ratio=0).lambdas) == n_lambdas
    assert len(sk.cv_grpnet(*DIABETES, n_lambdas=n_lambdas).lambdas) == n_lambdas


def test_the_warning_of_a_shallow_grid_takes_the_callers_name_for_lambda():
    options = Options.from_keywords({"lambdas": [1e4, 1e3, 500], "l1_ratio": 0, "standardize": True})
    others = {"folds": 5, "measure": "deviance", "seed": 0, "n_jobs": None, "keep_predictions": False}
    with pytest.warns(UserWarning, match="the best alpha is .* add smaller alphas") as caught:
        cross_validate(*DIABETES, "gaussian", options, **others, parameter_name="alpha")
    assert "lambda" not in str(caught[0].message)
