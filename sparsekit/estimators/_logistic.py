"""Group elastic net classification."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight

from .._core import checks
from .._core.types import Floats
from ..families import Binomial, Family, Multinomial
from ._cross_validated import CrossValidated
from ._linear import DEFAULT_TOL, LinearEstimator


class _Classifier(ClassifierMixin, LinearEstimator):
    class_weight: Any

    def _read_y(self, y: Any, sample_weight: Any, n: int) -> tuple[Any, Family, Floats]:
        classes, codes = self._check_classes(y)
        weights = self._check_weights(sample_weight, len(codes))
        family = Binomial() if len(classes) == 2 else Multinomial()
        totals = np.bincount(codes, weights)
        if self.class_weight == "balanced":
            weights /= np.where(totals > 0, totals, 1)[codes]
        elif self.class_weight is not None:
            factors = compute_class_weight(self.class_weight, classes=classes, y=classes[codes])
            weights *= checks.weights(factors, len(classes), "class_weight")[codes]
        self.classes_ = classes
        return classes[codes], family, weights

    def _keep(self, coef: Floats, intercept: Floats) -> None:
        self.coef_ = np.atleast_2d(coef.T)
        self.intercept_ = np.atleast_1d(intercept)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None) -> float:
        """Return the share of rows that are classified correctly."""
        predicted = self._predict_to_score(X, y, sample_weight, offset)
        return float(accuracy_score(y, predicted, sample_weight=sample_weight))

    def decision_function(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the log odds of the second of two classes, or the linear predictor of each of K."""
        return self._predict(X, "link", offset)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> NDArray[Any]:
        """Return the likeliest class of each row."""
        likeliest = self._logits(X, offset).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the probability of each class, in the order of ``classes_``."""
        return np.exp(self.predict_log_proba(X, offset))

    def predict_log_proba(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the logarithm of `predict_proba`."""
        return log_softmax(self._logits(X, offset), axis=1)

    def _logits(self, X: Any, offset: ArrayLike | None) -> Floats:
        eta = self.decision_function(X, offset)
        return eta if eta.ndim == 2 else np.column_stack([np.zeros_like(eta), eta])


class GroupLogisticRegression(_Classifier):
    """Logistic regression, or multinomial for more than two classes, with a group elastic net penalty.

    With ``r = l1_ratio`` and sample weights rescaled to sum to 1::

        minimise  -sum_i w_i log P(y_i | x_i) + alpha * sum_g omega_g (r ||b_g|| + (1 - r) / 2 ||b_g||^2)

    y holds class labels. A group is selected for all classes at once.

    Parameters
    ----------
    alpha : float
        The strength of the penalty; ``1 / (n * C)`` in terms of scikit-learn's ``LogisticRegression``.
    class_weight : dict or "balanced", optional
        Multiplies the sample weights; "balanced" gives every class the same total.
    formula, groups, penalty, l1_ratio, constraints, standardize, missing, unseen, relax
        As in `GroupElasticNet`.
    fit_intercept, tol, max_iter, warm_start, n_threads
        As in `GroupElasticNet`.

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
    coef_ : ndarray of shape (1, p) for two classes, or (K, p)
    intercept_ : ndarray of shape (1,) or (K,)
    kkt_, n_iter_, path_, n_features_in_, feature_names_in_
        As in `GroupElasticNet`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        formula: str | None = None,
        groups: Any = None,
        penalty: Any = None,
        l1_ratio: float = 1.0,
        constraints: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str | None = None,
        missing: str = "error",
        unseen: str = "error",
        relax: bool = False,
        tol: float = DEFAULT_TOL,
        max_iter: int = 10_000,
        warm_start: bool = False,
        n_threads: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.formula = formula
        self.groups = groups
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.relax = relax
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_threads = n_threads


class GroupLogisticRegressionCV(CrossValidated, _Classifier):
    """`GroupLogisticRegression` with ``alpha`` chosen by stratified cross-validation along a path.

    Parameters
    ----------
    alphas, min_ratio, max_active, relax, cv, cv_tol, measure, rule, l1_ratio, n_jobs, random_state
        As in `GroupElasticNetCV`.
    formula, groups, penalty, constraints, class_weight, fit_intercept, standardize, missing, unseen
        As in `GroupLogisticRegression`.
    tol, max_iter, n_threads
        As in `GroupLogisticRegression`.

    Attributes
    ----------
    alpha_, l1_ratio_, relax_, alphas_, cv_
        As in `GroupElasticNetCV`.
    classes_, coef_, intercept_, kkt_, n_iter_, path_, n_features_in_, feature_names_in_
        As in `GroupLogisticRegression`.
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 100,
        min_ratio: float | str | None = None,
        max_active: int | None = None,
        cv: Any = 5,
        cv_tol: float = 1e-4,
        measure: str = "deviance",
        rule: str = "best",
        formula: str | None = None,
        groups: Any = None,
        penalty: Any = None,
        l1_ratio: ArrayLike = 1.0,
        constraints: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str | None = None,
        missing: str = "error",
        unseen: str = "error",
        relax: bool = False,
        tol: float = DEFAULT_TOL,
        max_iter: int = 10_000,
        n_threads: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alphas = alphas
        self.min_ratio = min_ratio
        self.max_active = max_active
        self.cv = cv
        self.cv_tol = cv_tol
        self.measure = measure
        self.rule = rule
        self.formula = formula
        self.groups = groups
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.relax = relax
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.n_jobs = n_jobs
        self.random_state = random_state
