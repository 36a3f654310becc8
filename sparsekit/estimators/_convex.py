"""Convex regression as a scikit-learn estimator."""

from sklearn.base import BaseEstimator, RegressorMixin


class ConvexRegressor(RegressorMixin, BaseEstimator):
    pass
