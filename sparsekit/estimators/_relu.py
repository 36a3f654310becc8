"""Convex ReLU networks as scikit-learn estimators."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core import checks, threads
from .._core.display.progress import Progress
from .._core.types import Floats
from .._design import as_design, as_fitted_design, layout_of, suggesting_imputation
from .._inputs import Options, Settings
from .._relu import (
    DEFAULT_GATES,
    DEFAULT_ROUNDS,
    ConvexReLUFit,
    DecayChooser,
    DecayGrid,
    DenseRows,
    GateRecipe,
    Network,
    NetworkOptions,
    NetworkTrainer,
    prepare,
    with_columns,
)
from ..matrix._internal import Operator
from ._base import Estimator
from ._fitting import as_seed, warn_of_empty_model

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


class _ConvexReLU(Estimator):
    """The parameters and the fit that the regressor and the classifier share. They differ in their targets."""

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
        self.alpha = alpha
        self.gates = gates
        self.bias = bias
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.gated = gated
        self.refine = refine
        self.n_alphas = n_alphas
        self.min_ratio = min_ratio
        self.validation_fraction = validation_fraction
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.progress = progress
        self.random_state = random_state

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
        family, rows = self._training_rows(X, y, sample_weight)
        recipe = self._recipe()
        grid = DecayGrid.checked(self.n_alphas, self.min_ratio)
        with threads.limit(self.n_threads), Progress(self.progress) as progress:
            trainer = self._trainer(family, rows)
            if self.alpha is not None:
                self._keep(_fit_at(checks.number("alpha", self.alpha), recipe, trainer))
                return self
            chooser = DecayChooser(trainer, recipe, grid, progress)
            if X_val is None:
                fraction = checks.number("validation_fraction", self.validation_fraction, 0, 1, strict=True)
                self._keep(chooser.refit_at_best(rows, fraction))
            else:
                self._keep(chooser.path_scored_on(self._validation_rows(X_val, y_val)))
            progress.update(1, f"chose the decay {self.alpha_:.3g} among {len(self.alphas_)}")
        return self

    def plot(self, ax: Any = None) -> Any:
        """Draw the validation loss and the width against the decay, and return the Matplotlib axes."""
        check_is_fitted(self)
        return self.fit_.plot(ax)

    @property
    def network_(self) -> Network:
        """The weights at ``alpha_``, in the units of X."""
        check_is_fitted(self)
        if self.fit_.gated:
            raise AttributeError("a gated fit is not a ReLU network, so it has no network_")
        return self.fit_.network(self.alpha_)

    def _training_rows(self, X: Any, y: Any, sample_weight: ArrayLike | None) -> tuple[str, DenseRows]:
        """Check and encode the training data, and remember its columns. Return the family, and the distinct rows."""
        X = self._check_X(X, reset=True)
        weights = self._check_weights(sample_weight, X.shape[0])
        design = as_design(X, missing=self.missing, unseen=self.unseen, weights=weights)
        self._columns = layout_of(design), design.feature_names
        with suggesting_imputation():
            Operator(design).check_finite()
        family, targets = self._learn_targets(y, weights)
        return family, DenseRows(design.toarray(), targets, weights, isinstance(self, ClassifierMixin)).merged()

    def _validation_rows(self, X: Any, y: Any) -> DenseRows:
        X = self._dense(X)
        y = self._targets(y)
        if len(X) != len(y):
            raise ValueError(f"y_val must have one value for each of the {len(X)} rows, but has {len(y)}")
        return DenseRows(X, y, np.ones(len(y)), isinstance(self, ClassifierMixin))

    def _recipe(self) -> GateRecipe:
        gates = self.gates
        if isinstance(gates, str) and gates == "auto":
            can_learn = self.refine is None and not checks.flag("gated", self.gated)
            gates = "learned" if can_learn else DEFAULT_GATES
        return GateRecipe.checked(gates, DEFAULT_ROUNDS if self.refine is None else self.refine)

    def _trainer(self, family: str, rows: DenseRows) -> NetworkTrainer:
        seed = checks.integer("random_state", as_seed(self.random_state))
        network = NetworkOptions(bias=self.bias, standardize=self.standardize, gated=self.gated, seed=seed)
        progress = False if self.alpha is None else self.progress  # the choice of alpha has one bar for all its fits
        settings = Settings(tol=self.tol, max_iter=self.max_iter, n_threads=self.n_threads, progress=progress)
        return prepare(rows.X, rows.y, family, network, Options(settings=settings, weights=rows.weights))

    def _keep(self, fit: ConvexReLUFit) -> None:
        """Set the fitted attributes."""
        self.fit_ = with_columns(fit, *self._columns)  # so that a saved fit takes the caller's X
        if fit.validation is None:
            self.alpha_ = float(fit.lambdas[0])
            for name in ("alphas_", "validation_loss_", "widths_"):  # of an earlier fit
                self.__dict__.pop(name, None)
        else:
            self.alphas_, self.validation_loss_, self.widths_ = fit.validation
            self.alpha_ = float(self.alphas_[np.argmin(self.validation_loss_)])
        place = np.argmax(fit.lambdas == self.alpha_)
        self.kkt_ = float(fit.path.kkt[place])
        self.n_iter_ = max(int(fit.path.n_iter[place]), 1)

    def _dense(self, X: Any) -> Floats:
        """Return new rows, encoded as the training rows were."""
        return as_fitted_design(self._check_X(X, reset=False), *self._columns).toarray()

    def _predict(self, X: Any, kind: str) -> NDArray[Any]:
        X = self._dense(X)  # first, since it raises scikit-learn's error if there is no fit
        return self.fit_.predict(X, self.alpha_, kind=kind)

    def _learn_targets(self, y: Any, weights: Floats) -> tuple[str, Floats]:
        """Return the name of the family, and the training targets as numbers."""
        raise NotImplementedError

    def _targets(self, y: Any) -> Floats:
        """Return further targets as numbers, coded as the training targets were."""
        raise NotImplementedError


def _fit_at(alpha: float, recipe: GateRecipe, trainer: NetworkTrainer) -> ConvexReLUFit:
    """Return the fit at a given decay, with a warning if that leaves no neuron."""
    fit = recipe.fit(trainer, trainer.settings.on_grid(np.array([alpha])))
    if fit.widths[0] == 0:
        largest = trainer.learner.top if recipe.is_learned else trainer.start(fit.gates, trainer.settings).null.top
        warn_of_empty_model(alpha, largest, "neuron", "leave it out to have it chosen")
    return fit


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
        family = "binomial" if len(present) == 2 else "multinomial"
        return family, np.searchsorted(present, codes).astype(np.float64)

    def _targets(self, y: Any) -> Floats:
        labels = np.ravel(y)
        checks.reject("y_val", labels, ~np.isin(labels, self.classes_), "hold classes that y has")
        return np.searchsorted(self.classes_, labels).astype(np.float64)
