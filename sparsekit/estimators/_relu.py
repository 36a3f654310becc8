"""Convex ReLU networks as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from .._core import checks
from .._core.types import Floats, Mask
from .._design import as_design, as_fitted_design, layout_of
from .._relu import ConvexReLUFit, convex_relu
from .._relu.result import Network
from ..matrix._operator import Operator
from ._base import Estimator

_DOCUMENTATION = """

    Parameters
    ----------
    alpha : float, optional
        The weight decay. By default it is chosen by the loss on validation data.
    gates, bias, standardize, gated, refine
        As in `sparsekit.convex_relu`.
    n_alphas, min_ratio : int, float
        The grid on which ``alpha`` is chosen. By default it falls to 0.001 of its start, or to 0.01 with more than
        two classes, where a weak decay takes far longer.
    validation_fraction : float
        The share of the distinct rows that is held out, unless `fit` is given validation data. The network is then
        fitted again on all rows.
    tol, max_iter, n_threads
        As in `sparsekit.grpnet`.
    random_state : int, RandomState or None
        For the gates and the split.

    Attributes
    ----------
    alpha_ : float
    alphas_, validation_loss_ : ndarray
        The grid and the mean loss along it, if ``alpha`` was chosen.
    network_ : Network
        The weights, in the units of X. A gated fit has none.
    fit_ : ConvexReLUFit
    kkt_ : float
        The certificate.
    n_iter_ : int
    """


def _merged(X: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct rows that count, with their total weights; so no row is both fitted and held out."""
    rows, places = np.unique(np.column_stack([X, y])[weights > 0], axis=0, return_inverse=True)
    return rows[:, :-1], rows[:, -1], np.bincount(places.ravel(), weights[weights > 0]).astype(np.float64)


class _ConvexReLU(Estimator):
    def __init__(
        self,
        alpha: float | None = None,
        *,
        gates: int | ArrayLike = 1000,
        bias: bool = True,
        standardize: bool = True,
        gated: bool = False,
        refine: int = 2,
        n_alphas: int = 25,
        min_ratio: float | None = None,
        validation_fraction: float = 0.2,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        n_threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alpha, self.gates, self.bias, self.standardize, self.gated = alpha, gates, bias, standardize, gated
        self.refine, self.n_alphas, self.min_ratio = refine, n_alphas, min_ratio
        self.validation_fraction, self.tol, self.max_iter = validation_fraction, tol, max_iter
        self.n_threads, self.random_state = n_threads, random_state

    def fit(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, *, X_val: Any = None, y_val: Any = None
    ) -> Self:
        """Fit the network. ``alpha`` is chosen on ``X_val`` and ``y_val`` if they are given."""
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val must be given together")
        design = as_design(self._check_X(X, reset=True))
        self._columns = layout_of(design), design.feature_names
        Operator(design).check_finite()
        weights = self._check_weights(sample_weight, design.shape[0])
        family, targets = self._learn_targets(y, weights)
        X, y, weights = _merged(design.toarray(), targets, weights)
        state = self.random_state
        seed = state if isinstance(state, int) else int(check_random_state(state).randint(2**31 - 1))
        shared = ("gates", "bias", "standardize", "gated", "refine", "tol", "max_iter", "n_threads")
        options: dict[str, Any] = {name: getattr(self, name) for name in shared} | {"seed": seed, "progress": False}
        ratio = (0.01 if family == "multinomial" else 0.001) if self.min_ratio is None else self.min_ratio
        grid: dict[str, Any] = {"n_lambdas": checks.integer("n_alphas", self.n_alphas, 1), "min_ratio": ratio}

        if self.alpha is not None:
            self.alpha_ = checks.number("alpha", self.alpha)
        elif X_val is not None:
            X_val, y_val = self._dense(X_val), self._targets(y_val)
            if len(X_val) != len(y_val):
                raise ValueError(f"y_val must have one value for each of the {len(X_val)} rows, but has {len(y_val)}")
            fit = convex_relu(X, y, family, weights=weights, **options, **grid)
            self._choose(fit, X_val, y_val, np.ones(len(y_val)))
            return self._keep(fit)
        else:
            held = self._hold_out(y, seed)
            fit = convex_relu(X[~held], y[~held], family, weights=weights[~held], **options, **grid)
            self._choose(fit, X[held], y[held], weights[held])
        return self._keep(convex_relu(X, y, family, weights=weights, lambdas=self.alpha_, **options))

    @property
    def network_(self) -> Network:
        check_is_fitted(self)
        if self.fit_.gated:
            raise AttributeError("a gated fit is not a ReLU network, so it has no network_")
        return self.fit_.network(self.alpha_)

    def _hold_out(self, y: Floats, seed: int) -> Mask:
        """Rows spread evenly over the sorted targets. Each class keeps a row to be fitted."""
        share = checks.number("validation_fraction", self.validation_fraction, 0, 1, strict=True)
        rng = np.random.default_rng(checks.integer("random_state", seed))
        order, count = np.lexsort([rng.random(len(y)), y]), int(np.ceil(share * len(y)))
        held = np.zeros(len(y), bool)
        held[order[((np.arange(count) + rng.random(count)) * len(y) / count).astype(np.intp)]] = True
        if isinstance(self, ClassifierMixin):
            for code in np.setdiff1d(y, y[~held]):
                held[np.argmax(y == code)] = False
        if held.all() or not held.any():
            raise ValueError(
                f"n_samples={len(y)} distinct rows cannot be split with validation_fraction={share}: "
                "give alpha, or X_val and y_val"
            )
        return held

    def _choose(self, fit: ConvexReLUFit, X: Floats, y: Floats, weights: Floats) -> None:
        self.alphas_ = fit.lambdas
        self.validation_loss_ = weights @ self._losses(y, fit.predict(X, kind="link")) / weights.sum()
        self.alpha_ = float(fit.lambdas[np.argmin(self.validation_loss_)])

    def _keep(self, fit: ConvexReLUFit) -> Self:
        place = np.argmax(fit.lambdas == self.alpha_)
        self.fit_, self.kkt_, self.n_iter_ = fit, float(fit.path.kkt[place]), max(int(fit.path.n_iter[place]), 1)
        return self

    def _dense(self, X: Any) -> Floats:
        return as_fitted_design(self._check_X(X, reset=False), *self._columns).toarray()

    def _predict(self, X: Any, kind: str) -> NDArray[Any]:
        X = self._dense(X)
        return self.fit_.predict(X, self.alpha_, kind=kind)

    def _learn_targets(self, y: Any, weights: Floats) -> tuple[str, Floats]:
        """The family, and the training targets as numbers."""
        raise NotImplementedError

    def _targets(self, y: Any) -> Floats:
        raise NotImplementedError

    def _losses(self, y: Floats, eta: Floats) -> Floats:
        """For each row and lambda."""
        raise NotImplementedError


def _require_rows(y: NDArray[Any], n: int) -> None:
    if len(y) != n:
        raise ValueError(f"y must have one value for each of the {n} rows of X, but has {len(y)}")


class ConvexReLURegressor(RegressorMixin, _ConvexReLU):
    __doc__ = "A two-layer ReLU network with weight decay, fitted to half the squared error." + _DOCUMENTATION

    def predict(self, X: Any) -> Floats:
        """Return the network's output."""
        return self._predict(X, "response")

    def _learn_targets(self, y: Any, weights: Floats) -> tuple[str, Floats]:
        targets = self._targets(y)
        _require_rows(targets, len(weights))
        return "gaussian", targets

    def _targets(self, y: Any) -> Floats:
        return self._check_numbers(y)

    def _losses(self, y: Floats, eta: Floats) -> Floats:
        return (y[:, None] - eta) ** 2 / 2


class ConvexReLUClassifier(ClassifierMixin, _ConvexReLU):
    __doc__ = "A two-layer ReLU network with weight decay, fitted to the log loss." + _DOCUMENTATION

    def decision_function(self, X: Any) -> Floats:
        """Return the network's output: the log odds of the later class, or a score for each of several."""
        return self._predict(X, "link")

    def predict_proba(self, X: Any) -> Floats:
        """Return the probability of each class."""
        shares = self._predict(X, "response")
        return shares if shares.ndim == 2 else np.column_stack([1 - shares, shares])

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the likeliest class."""
        codes = self._predict(X, "class").astype(np.intp)
        return self.classes_[codes]

    def _learn_targets(self, y: Any, weights: Floats) -> tuple[str, Floats]:
        labels, codes = self._check_classes(y)
        _require_rows(codes, len(weights))
        present = np.unique(codes[weights > 0])
        if len(present) < 2:
            raise ValueError(f"sample_weight leaves only one class, {labels[present].tolist()[0]!r}")
        self.classes_ = labels[present]
        return "binomial" if len(present) == 2 else "multinomial", np.searchsorted(present, codes).astype(np.float64)

    def _targets(self, y: Any) -> Floats:
        labels = np.ravel(y)
        checks.reject("y_val", labels, ~np.isin(labels, self.classes_), "hold classes that y has")
        return np.searchsorted(self.classes_, labels).astype(np.float64)

    def _losses(self, y: Floats, eta: Floats) -> Floats:
        scores = eta if eta.ndim == 3 else np.stack([np.zeros_like(eta), eta], axis=2)
        return np.logaddexp.reduce(scores, axis=2) - scores[np.arange(len(y)), :, y.astype(np.intp)]
