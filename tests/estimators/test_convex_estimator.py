import numpy as np
import pytest
from convex_referee import bowl
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import sparsekit as sk
from sparsekit.estimators import ConvexRegressor


@parametrize_with_checks([ConvexRegressor()])
def test_conventions(estimator, check):
    check(estimator)


def test_it_is_the_function():
    X, y = bowl(50, 2)
    options = {"shape": "concave", "rho": 0.1, "monotone": [1, 0], "lipschitz": np.linspace(0.2, 1, 50)}
    expected = sk.convex_regression(X, y, **options).predict(2 * X)
    np.testing.assert_array_equal(ConvexRegressor(**options).fit(X, y).predict(2 * X), expected)


def test_cross_validation_matches_scikit_learn():
    X, y = bowl(60, 2, noise=0.5)
    folds, rhos = KFold(3), [10, 0.03, 1e-5]
    model = ConvexRegressor(rho="cv", rhos=rhos[::-1], cv=folds, tol=1e-8).fit(X, y)
    for rho, errors in zip(rhos, model.mse_path_, strict=True):
        scores = cross_val_score(ConvexRegressor(rho=rho, tol=1e-8), X, y, cv=folds, scoring="neg_mean_squared_error")
        np.testing.assert_allclose(errors, -scores, rtol=1e-2)
    assert (model.rho_ == 0.03).all()


def test_default_candidates_follow_the_units():
    X, y = bowl(45, 2)
    plain, scaled = (ConvexRegressor(rho="cv", cv=3).fit(X * units, y) for units in (1, [1, 1024]))
    np.testing.assert_allclose(scaled.rho_, plain.rho_ * [1, 1024**2])
    assert plain.mse_path_.shape == (len(plain.rhos_), 3) and (np.diff(plain.rhos_, axis=0) < 0).all()


def test_rows_of_no_weight_change_nothing():
    (X, y), kept = bowl(45, 2), np.arange(45) % 5 > 0
    padded, plain = (ConvexRegressor(rho="cv", cv=KFold(3), tol=1e-7) for _ in range(2))
    padded.fit(X, y, sample_weight=kept)
    np.testing.assert_allclose(padded.mse_path_, plain.fit(X[kept], y[kept]).mse_path_, rtol=1e-2)


def test_a_fold_without_weight_is_named():
    with pytest.raises(ValueError, match="fold 0"):
        ConvexRegressor(rho="cv", cv=KFold(2)).fit(*bowl(10, 1), sample_weight=np.arange(10) > 4)


def least_error(X, y, powers):
    """The best of the given multiples of the automatic penalty and its error, by scikit-learn's cross-validation."""
    rhos, folds = np.outer(10.0**powers, 1e-3 * X.var(axis=0)), KFold(3, shuffle=True, random_state=0)
    scores = [cross_val_score(ConvexRegressor(rho=r), X, y, cv=folds, scoring="neg_mean_squared_error") for r in rhos]
    errors = -np.mean(scores, axis=1)
    return rhos[errors.argmin()], errors.min()


def test_a_curve_that_turns_is_not_followed_further():
    X, y = bowl(60, 2, noise=0.5)
    model = ConvexRegressor(rho="cv", cv=3).fit(X, y)
    np.testing.assert_allclose(model.rho_, least_error(X, y, np.arange(-1, 3.5, 0.5))[0])
    assert len(model.rhos_) < 9


def test_the_grid_goes_down_as_far_as_it_must():
    x = np.linspace(0, 1, 90)[:, None]
    y = np.exp(8 * np.abs(x[:, 0] - 0.5)) + 0.03 * np.random.default_rng(0).normal(size=90)
    x, y = np.vstack([x, x, x]), np.tile(y, 3)
    model = ConvexRegressor(rho="cv", cv=3).fit(x, y)
    assert model.rho_ < 1e-4 * x.var()
    assert model.mse_path_.mean(axis=1).min() <= 1.03 * least_error(x, y, np.arange(-6, 0, 2))[1]


def test_the_grid_goes_up_as_far_as_it_must():
    X, y = np.random.default_rng(0).normal(size=(30, 8)), np.random.default_rng(1).normal(size=30)
    model = ConvexRegressor(rho="cv", cv=3).fit(X, y)
    assert (model.rho_ > X.var(axis=0)).all()
    assert model.mse_path_.mean(axis=1).min() <= 1.01 * least_error(X, y, np.arange(3, 8, 2))[1]


@pytest.mark.parametrize(("slope", "most"), [(0, 1), (2, 12)])
def test_noise_free_data_ends_promptly(slope, most):
    X = bowl(40, 1)[0]
    model = ConvexRegressor(rho="cv").fit(X, 1 + slope * X[:, 0])
    assert len(model.rhos_) <= most
    np.testing.assert_allclose(model.predict(X), 1 + slope * X[:, 0], atol=0.02)


@pytest.mark.parametrize(("rhos", "end"), [([1, 3, 10], "smallest"), ([0, 1e-3, 3e-3], "largest")])
def test_a_given_grid_that_ends_too_soon_warns_once(rhos, end):
    with pytest.warns(UserWarning, match=f"the {end} tried.*extend rhos") as caught:
        model = ConvexRegressor(rho="cv", rhos=rhos, cv=3).fit(*bowl(60, 2, noise=0.5))
    assert [warning.filename for warning in caught] == [__file__] and len(model.rhos_) == 3


def test_unconverged_fits_warn_once_as_scikit_learn_does():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        ConvexRegressor(rho="cv", cv=3, max_iter=1, tol=1e-12).fit(*bowl(60, 2, noise=0.5))
    assert len(caught) == 1 and issubclass(caught[0].category, sk.ConvergenceWarning)


def test_a_failed_fit_changes_nothing():
    X, y = bowl(30, 2)
    model = ConvexRegressor(rho="cv", cv=3, tol=-1)
    with pytest.raises(ValueError, match="tol"):
        model.fit(X, y)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)
    before = model.set_params(tol=1e-3).fit(X, y).predict(X)
    with pytest.raises(ValueError, match="tol"):
        model.set_params(tol=-1).fit(X[:, :1], y)
    np.testing.assert_array_equal(model.predict(X), before)
    assert not hasattr(model.set_params(rho="auto", tol=1e-3).fit(X, y), "mse_path_")


@pytest.mark.parametrize("seed", range(3))
def test_a_level_curve_takes_few_candidates_and_loses_nothing(seed):
    X, y = bowl(200, 1, noise=0.5, seed=seed)
    model = ConvexRegressor(rho="cv").fit(X, y)
    whole = ConvexRegressor(rho="cv", rhos=1e-3 * X.var() * 10 ** np.arange(-1, 3.5, 0.5)).fit(X, y)
    assert len(model.rhos_) <= 7 and (np.diff(model.rhos_, axis=0) < 0).all()
    assert model.mse_path_.mean(axis=1).min() <= 1.002 * whole.mse_path_.mean(axis=1).min()
