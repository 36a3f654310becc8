import numpy as np
import pytest
from convex_referee import bowl
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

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
    assert plain.mse_path_.shape == (9, 3)


def test_a_fold_without_weight_is_named():
    with pytest.raises(ValueError, match="fold 0"):
        ConvexRegressor(rho="cv", cv=KFold(2)).fit(*bowl(10, 1), sample_weight=np.arange(10) > 4)
