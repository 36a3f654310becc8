"""Convex regression as a scikit-learn estimator."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from .._convex.front import solve
from .._convex.reduction import automatic_rho
from .._convex.result import ConvexFit
from .._convex.specification import Specification, specify
from .._core import checks, threads
from .._core.types import Floats, Indices

_MULTIPLES = 10 ** np.arange(3, -1.5, -0.5)  # of the automatic rho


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
        The candidates for "cv". The default is nine multiples of the automatic penalty, from 0.1 to 1000.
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

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the function, after choosing ``rho`` if it is "cv"."""
        points, response = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        data = points, response, checks.weights(sample_weight, len(response), "sample_weight")
        with threads.limit(self.n_threads):
            spec = self._specify(data, np.arange(len(response)))
            if self._cross_validates:
                spec = replace(spec, rho=self._best_rho(data, spec))
            self.fit_ = self._solve(spec)
        self.rho_, self.gap_, self.n_iter_ = self.fit_.rho, self.fit_.gap, self.fit_.n_iter
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Evaluate the fitted function."""
        check_is_fitted(self, "fit_")
        with threads.limit(self.n_threads):
            return self.fit_.predict(validate_data(self, X, dtype=np.float64, reset=False))

    @property
    def _cross_validates(self) -> bool:
        return isinstance(self.rho, str) and checks.choice("rho, if not a number,", self.rho, ["auto", "cv"]) == "cv"

    def _specify(self, data: tuple[Floats, Floats, Floats], rows: Indices) -> Specification:
        X, y, weights = data
        rows, lipschitz = rows[weights[rows] > 0], self.lipschitz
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

    def _solve(self, spec: Specification, start: ConvexFit | None = None) -> ConvexFit:
        limits: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter, "time_limit": self.time_limit}
        return solve(spec, method=self.method, seed=self.seed, warm_start=start, progress=False, **limits)

    def _best_rho(self, data: tuple[Floats, Floats, Floats], whole: Specification) -> Floats:
        X, y, weights = data
        if self.rhos is None:
            candidates = np.outer(_MULTIPLES, automatic_rho(whole))
        else:
            rhos = checks.floats("rhos", self.rhos, (None,))
            checks.reject("rhos", rhos, rhos < 0, "not be negative")
            if not len(rhos):
                raise ValueError("rhos must not be empty")
            candidates = np.outer(np.sort(rhos)[::-1], np.ones(X.shape[1]))
        count = isinstance(self.cv, int | np.integer)
        splitter = KFold(self.cv, shuffle=True, random_state=self.seed) if count else check_cv(self.cv)
        errors, masses = [], []
        for fold, (train, test) in enumerate(splitter.split(X, y)):
            if not (weights[train].any() and weights[test].any()):
                raise ValueError(f"fold {fold} has no row of positive weight on one side: use other folds")
            spec, fit = self._specify(data, np.arange(len(y))[train]), None
            for rho in candidates:
                fit = self._solve(replace(spec, rho=rho), fit)
                errors.append(np.average((fit.predict(X[test]) - y[test]) ** 2, weights=weights[test]))
            masses.append(weights[test].sum())
        if not masses:
            raise ValueError("cv must give at least one fold")
        self.rhos_, self.mse_path_ = candidates, np.reshape(errors, (len(masses), -1)).T
        return candidates[np.argmin(self.mse_path_ @ masses)]
