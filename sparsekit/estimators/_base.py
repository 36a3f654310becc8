"""What the estimators share: scikit-learn's input conventions, and the fit of one lambda or a cross-validated path."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state, get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._core import checks
from .._core.types import Floats
from .._design import as_design, is_frame
from .._paths.front import grpnet
from .._paths.path import frame_layout
from .._selection import cv_grpnet
from .._selection.result import least_loss
from ..families import Family
from ..matrix import Matrix


class Estimator(BaseEstimator):
    """Checks inputs as scikit-learn does, but lets frames with factors and any `Matrix` through as they are."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        return tags

    def _check_X(self, X: Any, *, reset: bool) -> Any:
        if not reset:
            check_is_fitted(self)
        if is_frame(X) or isinstance(X, Matrix):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, accept_sparse=["csc", "csr"], dtype=[np.float64, np.float32])

    def _require_y(self, y: Any) -> None:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")

    def _check_numbers(self, y: Any) -> Floats:
        self._require_y(y)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        return y if get_tags(self).target_tags.multi_output else column_or_1d(y, warn=True)

    def _check_classes(self, y: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """The classes, and each row's place among them."""
        self._require_y(y)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self), warn=True)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes.tolist()[0]!r}")
        return classes, codes

    def _check_weights(self, sample_weight: Any, n: int) -> Floats:
        weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
        return checks.weights(weights, n, "sample_weight")


class LinearEstimator(Estimator):
    """A model that is one lambda, ``alpha``, of a `grpnet` path."""

    alpha: Any
    groups: Any
    penalty: Any
    l1_ratio: Any
    constraints: Any
    standardize: bool
    tol: float
    max_iter: int
    n_threads: int | None

    def _fit(self, X: Any, y: Any, family: Family, weights: Floats, offset: ArrayLike | None) -> None:
        design = as_design(X)
        shared = ("groups", "penalty", "constraints", "standardize", "tol", "max_iter", "n_threads")
        options = {name: getattr(self, name) for name in shared}
        options.update(weights=weights, offset=offset, progress=False)
        options["intercept"] = checks.flag("fit_intercept", getattr(self, "fit_intercept", False))
        warm = checks.flag("warm_start", getattr(self, "warm_start", False))
        options["warm_start"] = getattr(self, "path_", None) if warm else None
        self.path_ = grpnet(design, y, family, **options | self._choose(design, y, family, options))
        coef, intercept = self.path_.coef_at(self._lambda)
        self.coef_, self.intercept_ = coef.T, intercept
        self.kkt_, self.n_iter_ = float(self.path_.kkt[0]), max(int(self.path_.n_iter[0]), 1)

    def _choose(self, X: Matrix, y: Any, family: Family, options: dict[str, Any]) -> dict[str, Any]:
        """The arguments of `grpnet` that set the strength and the mix."""
        return {"lambdas": checks.number("alpha", self.alpha), "l1_ratio": self.l1_ratio}

    @property
    def _lambda(self) -> float:
        return float(self.path_.lambdas[0])

    @property
    def feature_importances_(self) -> Floats:
        """The norm of the coefficients of each column of X, over its levels and the responses."""
        check_is_fitted(self)
        squares, layout = (np.atleast_2d(self.coef_) ** 2).sum(axis=0), frame_layout(self.path_)
        return np.sqrt(squares if layout is None else np.add.reduceat(squares, layout.widths.cumsum() - layout.widths))

    def _predict(self, X: Any, kind: str, offset: ArrayLike | None) -> NDArray[Any]:
        X = self._check_X(X, reset=False)
        return self.path_.predict(X, self._lambda, kind=kind, offset=offset)


class CrossValidated(LinearEstimator):
    """Chooses ``alpha``, and ``l1_ratio`` among several, by `cv_grpnet`."""

    alphas: Any
    min_ratio: float
    cv: Any
    cv_tol: float
    measure: str
    rule: str
    n_jobs: int | None
    random_state: Any

    def _choose(self, X: Matrix, y: Any, family: Family, options: dict[str, Any]) -> dict[str, Any]:
        checks.choice("rule", self.rule, ("best", "1se"))
        ratios = [checks.number("l1_ratio", ratio, 0, 1) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios:
            raise ValueError("l1_ratio must not be empty")
        options = options | {"tol": checks.number("cv_tol", self.cv_tol, strict=True)}
        if isinstance(self.alphas, int | np.integer):
            options |= {"n_lambdas": checks.integer("alphas", self.alphas, 1), "min_ratio": self.min_ratio}
        else:
            options |= {"lambdas": self.alphas, "min_ratio": self.min_ratio}
        options |= {"measure": self.measure, "n_jobs": self.n_jobs, "keep_predictions": False} | self._folds(X, y)
        results = [cv_grpnet(X, y, family, l1_ratio=ratio, **options) for ratio in ratios]
        best = int(np.argmin([least_loss(result) for result in results]))
        self.cv_, self.l1_ratio_ = results[best], ratios[best]
        index = self.cv_.best_index if self.rule == "best" else self.cv_.index_1se
        self.alphas_, self.alpha_ = self.cv_.lambdas, float(self.cv_.lambdas[index])
        return {"lambdas": self.alpha_, "l1_ratio": self.l1_ratio_, "warm_start": self.cv_.path}

    def _folds(self, X: Matrix, y: Any) -> dict[str, Any]:
        """Arguments that give every ``l1_ratio`` the same folds."""
        folds, seed, n = 5 if self.cv is None else self.cv, self.random_state, X.shape[0]
        if isinstance(folds, int | np.integer):
            if checks.integer("cv", folds, 2) > n:
                raise ValueError(f"cv must be at most n_samples={n}, but is {folds}")
        elif hasattr(folds, "split"):
            folds = list(folds.split(np.empty((n, 0)), y))
        elif hasattr(folds, "__next__"):
            folds = list(folds)
        return {"folds": folds, "seed": seed if isinstance(seed, int) else check_random_state(seed).randint(2**31 - 1)}
