"""Convex regression as a scikit-learn estimator."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from .._convex import ConvexSpecification, ConvexSplit, checked_settings, fit_by_cross_validation, solve, specify
from .._core import checks, threads
from .._core.display.progress import Progress
from .._core.types import Floats
from ._fitting import guarded


class ConvexRegressor(RegressorMixin, BaseEstimator):
    """The convex or concave function of least squared error. See `sparsekit.convex_regression`.

    Minimises ``sum_i w_i ((y_i - values_i)^2 + rho * ||slopes_i||^2) / 2``. As elsewhere in scikit-learn, a sample
    weight of k stands for k copies of a row, so here it weighs the row's slope too.

    Parameters
    ----------
    shape : {"convex", "concave"}, default "convex"
    rho : "auto", "cv", float or array-like of shape (n_features,), default "auto"
        The penalty on the slopes. "cv" chooses it by cross-validation.
    rhos : array-like, optional
        The candidates for "cv". By default, multiples of the automatic penalty are tried half a decade apart, or a
        whole one where the held-out error is level, in both directions until it has turned or levelled off.
    cv : int, splitter or iterable of splits, default 5
        The folds for "cv". A count makes shuffled folds.
    monotone, slope_bounds, lipschitz_norm, method, tol, max_iter, time_limit, seed, n_threads
        As for `sparsekit.convex_regression`. The limits apply to each solve.
    lipschitz : float, array-like of shape (n_samples,) or "knn", optional
        A bound on the norm of the slopes.

    Attributes
    ----------
    fit_ : ConvexFit
        The fit to the rows of positive weight.
    rho_ : ndarray of shape (n_features,)
        The penalty that was used.
    gap_ : float
        The certificate.
    n_iter_ : int
    rhos_ : ndarray of shape (n_candidates, n_features)
        With "cv", the candidates in decreasing order.
    mse_path_ : ndarray of shape (n_candidates, n_folds)
        With "cv", the weighted mean squared error on each held-out fold.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
    """

    def __init__(
        self,
        *,
        shape: str = "convex",
        rho: ArrayLike = "auto",
        rhos: ArrayLike | None = None,
        cv: Any = 5,
        monotone: ArrayLike | None = None,
        slope_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        lipschitz: ArrayLike | None = None,
        lipschitz_norm: float = 2,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int = 1000,
        time_limit: float | None = None,
        seed: int = 0,
        n_threads: int | None = None,
    ) -> None:
        self.shape = shape
        self.rho = rho
        self.rhos = rhos
        self.cv = cv
        self.monotone = monotone
        self.slope_bounds = slope_bounds
        self.lipschitz = lipschitz
        self.lipschitz_norm = lipschitz_norm
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.seed = seed
        self.n_threads = n_threads

    @guarded
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the function, after choosing ``rho`` if it is "cv"."""
        points, response = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weights = checks.weights(sample_weight, len(response), "sample_weight")
        for stale in ("rhos_", "mse_path_"):
            self.__dict__.pop(stale, None)
        with threads.solving(self.n_threads):
            spec = self._specify(points, response, weights)
            settings = checked_settings(
                method=self.method, tol=self.tol, max_iter=self.max_iter, time_limit=self.time_limit, seed=self.seed
            )
            if self._cross_validates:
                splits = self._splits(points, response, weights)
                self.fit_, curve = fit_by_cross_validation(spec, splits, self.rhos, settings)
                self.rhos_ = curve.rhos
                self.mse_path_ = curve.errors
            else:
                self.fit_ = solve(spec, settings, Progress(False))
        self.rho_ = self.fit_.rho
        self.gap_ = self.fit_.gap
        self.n_iter_ = self.fit_.n_iter
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Evaluate the fitted function."""
        check_is_fitted(self, "fit_")
        with threads.limit(self.n_threads):
            return self.fit_.predict(validate_data(self, X, dtype=np.float64, reset=False))

    @property
    def _cross_validates(self) -> bool:
        if not isinstance(self.rho, str):
            return False
        return checks.choice("rho, if not a number,", self.rho, ["auto", "cv"]) == "cv"

    def _specify(self, X: Floats, y: Floats, weights: Floats) -> ConvexSpecification:
        """Return the problem for the rows of positive weight, in which a weight counts as copies of its row."""
        rows = np.flatnonzero(weights > 0)
        lipschitz = self.lipschitz
        if lipschitz is not None and np.ndim(lipschitz):
            lipschitz = checks.floats("lipschitz", lipschitz, y.shape, infinite=True)[rows]
        spec = specify(
            X[rows],
            y[rows],
            shape=self.shape,
            rho="auto" if self._cross_validates else self.rho,
            monotone=self.monotone,
            slope_bounds=self.slope_bounds,
            lipschitz=lipschitz,
            lipschitz_norm=self.lipschitz_norm,
            weights=weights[rows],
        )
        names = getattr(self, "feature_names_in_", None)
        return replace(spec, copies=spec.weights, feature_names=None if names is None else names.astype(str))

    def _splits(self, X: Floats, y: Floats, weights: Floats) -> Iterator[ConvexSplit]:
        """Yield the splits of ``cv``, with their training rows numbered among the rows of positive weight."""
        if isinstance(self.cv, int | np.integer):
            splitter = KFold(self.cv, shuffle=True, random_state=self.seed)
        else:
            splitter = check_cv(self.cv)
        has_weight = weights > 0
        places = np.cumsum(has_weight) - 1
        for fold, (train, test) in enumerate(splitter.split(X, y)):
            if not (has_weight[train].any() and has_weight[test].any()):
                raise ValueError(f"fold {fold} has no row of positive weight on one side: use other folds")
            yield ConvexSplit(places[train][has_weight[train]], X[test], y[test], weights[test])
