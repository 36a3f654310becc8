"""Convex ReLU networks as scikit-learn estimators."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core import checks, threads
from .._core.display.progress import Progress
from .._core.errors import warn
from .._core.types import Floats, Mask
from .._design import as_design, as_fitted_design, layout_of
from .._design.suspects import suggesting_imputation
from .._relu.choice import Choice, Split
from .._relu.result import ConvexReLUFit, Network, reading
from .._relu.train import Recipe, prepare
from .._relu.trainer import Trainer
from ..matrix._operator import Operator
from ._base import Estimator
from ._fitting import as_seed, warn_of_empty_model

_ENOUGH_HELD = 400  # rows, over all the splits
_MOST_SPLITS = 3

_DOCUMENTATION = """

    Parameters
    ----------
    alpha : float, optional
        The weight decay. By default it is chosen by the loss on validation data.
    gates : "auto", "learned", int or array_like
        As in `sparsekit.convex_relu`. "auto" is "learned", or 1000 if ``refine`` is given or the fit is ``gated``.
    refine : int, optional
        As in `sparsekit.convex_relu`, where it is 2 by default.
    bias, standardize, gated
        As in `sparsekit.convex_relu`.
    n_alphas, min_ratio : int, float
        The grid on which ``alpha`` is chosen. Without ``min_ratio`` it has the steps of one that falls to 0.001 of its
        start, but goes on just until the validation loss has turned or levelled off; at most ``n_alphas`` of its values
        are kept. Any grid ends where 99.9% of the training deviance is explained.
    validation_fraction : float
        The share of the distinct rows that is held out, unless `fit` is given validation data. With learned gates a
        small table is split up to three times, and the losses are averaged. The network is then fitted on all rows.
    missing, unseen, tol, max_iter, n_threads, progress
        As in `sparsekit.grpnet`.
    random_state : int, RandomState, Generator or None
        For the gates and the split.

    Attributes
    ----------
    alpha_ : float
    alphas_, validation_loss_, widths_ : ndarray
        The grid, and the mean loss and the number of neurons along it, if ``alpha`` was chosen.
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
    # For pickles that lack them.
    missing = unseen = "error"
    progress: bool | None = None

    def __init__(
        self,
        alpha: float | None = None,
        *,
        gates: int | str | ArrayLike = "auto",
        bias: bool = True,
        standardize: bool = True,
        missing: str = "error",
        unseen: str = "error",
        gated: bool = False,
        refine: int | None = None,
        n_alphas: int = 25,
        min_ratio: float | None = None,
        validation_fraction: float = 0.2,
        tol: float = 1e-4,
        max_iter: int = 10_000,
        n_threads: int | None = None,
        progress: bool | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alpha, self.gates, self.bias, self.standardize, self.gated = alpha, gates, bias, standardize, gated
        self.missing, self.unseen = missing, unseen
        self.refine, self.n_alphas, self.min_ratio = refine, n_alphas, min_ratio
        self.validation_fraction, self.tol, self.max_iter = validation_fraction, tol, max_iter
        self.n_threads, self.progress, self.random_state = n_threads, progress, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, *, X_val: Any = None, y_val: Any = None
    ) -> Self:
        """Fit the network. ``alpha`` is chosen on ``X_val`` and ``y_val`` if they are given."""
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val must be given together")
        X = self._check_X(X, reset=True)
        weights = self._check_weights(sample_weight, X.shape[0])
        design = as_design(X, missing=self.missing, unseen=self.unseen, weights=weights)
        self._columns = layout_of(design), design.feature_names
        with suggesting_imputation():
            Operator(design).check_finite()
        family, targets = self._learn_targets(y, weights)
        X, y, weights = _merged(design.toarray(), targets, weights)
        seed = as_seed(self.random_state)
        recipe, count = self._recipe(), checks.integer("n_alphas", self.n_alphas, 1)
        ratio = None if self.min_ratio is None else checks.number("min_ratio", self.min_ratio, 0, 1, strict=True)

        def trainer(rows: Mask | slice, progress: bool | None = False) -> Trainer:
            options = {name: getattr(self, name) for name in ("tol", "max_iter", "n_threads")}
            options |= {"weights": weights[rows], "progress": progress}
            return prepare(X[rows], y[rows], family, self.bias, self.standardize, self.gated, seed, options)

        def split(rows: Mask | slice, X_val: Floats, y_val: Floats, shares: Floats | None) -> Split:
            shares = np.ones(len(y_val)) if shares is None else shares
            return Split(trainer(rows), X_val, partial(self._losses, y_val), shares)

        with threads.limit(self.n_threads), Progress(self.progress) as progress:
            if self.alpha is not None:
                alpha = checks.number("alpha", self.alpha)
                return self._fit_at(alpha, recipe, trainer(slice(None), self.progress))
            if X_val is None:
                masks = self._hold_out(y, seed, _MOST_SPLITS if recipe.is_learned else 1)
                splits = [split(~held, X[held], y[held], weights[held]) for held in masks]
                if not splits:
                    splits = [split(slice(None), X, y, weights)]
                fit = Choice(splits, recipe, count, ratio, progress).refit(trainer(slice(None)))
            else:
                splits = [split(slice(None), *self._validation_data(X_val, y_val), None)]
                fit = Choice(splits, recipe, count, ratio, progress).path()
            self._keep(fit)
            progress.update(1, f"chose the decay {self.alpha_:.3g} among {len(self.alphas_)}")
        return self

    def plot(self, ax: Any = None) -> Any:
        """Draw the validation loss and the width against the decay, and return the Matplotlib axes."""
        check_is_fitted(self)
        return self.fit_.plot(ax)

    @property
    def network_(self) -> Network:
        check_is_fitted(self)
        if self.fit_.gated:
            raise AttributeError("a gated fit is not a ReLU network, so it has no network_")
        return self.fit_.network(self.alpha_)

    def _fit_at(self, alpha: float, recipe: Recipe, trainer: Trainer) -> Self:
        fit = recipe.fit(trainer, np.array([alpha]))
        if fit.widths[0] == 0:
            largest = trainer.learner.top if recipe.is_learned else trainer.start(fit.gates).null.top
            warn_of_empty_model(alpha, largest, "neuron", "leave it out to have it chosen")
        return self._keep(fit)

    def _hold_out(self, y: Floats, seed: int, most: int) -> list[Mask]:
        """Disjoint sets of rows, each spread evenly over the sorted targets. Each class keeps a row to be fitted.

        There may be none, with a warning, if classes have a single distinct row, as they can in a table of factors.
        """
        share = checks.number("validation_fraction", self.validation_fraction, 0, 1, strict=True)
        rng = np.random.default_rng(checks.integer("random_state", seed))
        order, count, masks = np.lexsort([rng.random(len(y)), y]), int(np.ceil(share * len(y))), []
        for _ in range(min(most, len(y) // count, -(-_ENOUGH_HELD // count))):
            held = np.zeros(len(y), bool)
            held[order[((np.arange(count) + rng.random(count)) * len(order) / count).astype(np.intp)]] = True
            order = order[~held[order]]
            if isinstance(self, ClassifierMixin):
                for code in np.setdiff1d(y, y[~held]):
                    held[np.argmax(y == code)] = False
            if held.any() and not held.all():
                masks.append(held)
        if not masks and isinstance(self, ClassifierMixin) and count < len(y):
            warn(
                "nothing held out",
                f"none of the {len(y)} distinct rows could be held out without losing a class, so alpha is chosen on "
                "the training rows: give alpha, or X_val and y_val",
            )
        elif not masks:
            raise ValueError(
                f"n_samples={len(y)} distinct rows cannot be split with validation_fraction={share}: "
                "give alpha, or X_val and y_val"
            )
        return masks

    def _recipe(self) -> Recipe:
        gates = self.gates
        if isinstance(gates, str) and gates == "auto":
            gates = "learned" if self.refine is None and not checks.flag("gated", self.gated) else 1000
        return Recipe.checked(gates, 2 if self.refine is None else self.refine)

    def _validation_data(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        X, y = self._dense(X), self._targets(y)
        if len(X) != len(y):
            raise ValueError(f"y_val must have one value for each of the {len(X)} rows, but has {len(y)}")
        return X, y

    def _keep(self, fit: ConvexReLUFit) -> Self:
        fit = reading(fit, *self._columns)  # so that a saved fit takes the caller's X
        self.alpha_ = float(fit.lambdas[0])
        if fit.validation is None:
            for name in ("alphas_", "validation_loss_", "widths_"):  # of an earlier fit
                self.__dict__.pop(name, None)
        else:
            self.alphas_, self.validation_loss_, self.widths_ = fit.validation
            self.alpha_ = float(self.alphas_[np.argmin(self.validation_loss_)])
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
        """For each row."""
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
        return (y - eta) ** 2 / 2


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
        scores = eta if eta.ndim == 2 else np.column_stack([np.zeros_like(eta), eta])
        return np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(y)), y.astype(np.intp)]
