"""The estimators that are one lambda of a `grpnet` path."""

import sys
from dataclasses import replace
from types import FrameType
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._core import checks
from .._core.errors import unreported, warn
from .._core.types import Floats
from .._design import Frame, is_frame, warn_of_row_order
from .._inputs import KEYWORDS, Options
from .._paths import Fit, frame_layout, start_path
from ..families import Family
from ._base import Estimator
from ._fitting import warn_of_empty_model
from ._nested import with_whole_objects

DEFAULT_TOL = 1e-8  # scikit-learn's checks compare fits to about this accuracy
_USUAL_TOL = 1e-4  # that of `grpnet`


class FinalFit(NamedTuple):
    """What the final fit is given. ``penalised_share`` is that of a relaxed model, whose refit has the rest."""

    family: Family
    options: Options
    penalised_share: float = 0.0


def _is_selector(frame: FrameType | None) -> bool:
    """Return whether this is the frame in which one of scikit-learn's selectors reads the importances of columns."""
    return frame is not None and frame.f_globals.get("__name__", "").startswith("sklearn.feature_selection.")


class LinearEstimator(Estimator):
    """A model that is one lambda, ``alpha``, of a `grpnet` path.

    A parameter that is named as an argument of `grpnet` is passed on to it.
    """

    alpha: Any
    l1_ratio: Any
    formula: str | None
    missing: str
    _column_names: list[Any] | None = None  # with a formula; scikit-learn keeps only names that are strings

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, with those of the family, penalty or constraint under names such as ``penalty__gamma``.

        Such an object is replaced by a changed copy, since a fitted path or another estimator may share it. A family or
        penalty that was given by name becomes an object.
        """
        return super().set_params(**with_whole_objects(self, params))

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None) -> Self:
        """Fit the model to y, which is as the class describes. ``offset`` is added to the linear predictor."""
        return self._fit(X, y, sample_weight, offset, {})

    def _read_y(self, y: Any, sample_weight: Any, n: int) -> tuple[Any, Family, Floats]:
        """Return what `grpnet` takes as y, family and weights."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any, split_arguments: dict[str, Any]) -> Self:
        """Fit the model. ``split_arguments`` are for the splitter of an estimator that cross-validates."""
        X = self._check_X(X, reset=True)
        y, family, weights = self._read_y(y, sample_weight, X.shape[0])
        final = self._choose(X, y, family, self._options(weights, offset), split_arguments)
        with unreported() as held:
            fit = start_path(X, y, final.family, final.options)
            self.path_ = fit.blend(fit.run(), final.penalised_share)
        # The default tol is finer than the last digit of many an intercept, and the caller did not ask for it.
        if fit.settings.tol == DEFAULT_TOL and self.path_.kkt[0] <= _USUAL_TOL:
            held.pop("rounding", None)
        for topic, (message, category) in held.items():
            warn("convergence" if topic == "rounding" else topic, message, category)
        self._warn_if_empty(fit)
        self._column_names = Frame(X).names if self.formula is not None and is_frame(X) else None
        self._keep(*self.path_.coef_at(self._lambda))
        self.kkt_ = float(self.path_.kkt[0])
        self.n_iter_ = max(int(self.path_.n_iter[0]), 1)
        return self

    def _options(self, weights: Floats, offset: Any) -> Options:
        """Return the estimator's parameters as the arguments of `grpnet`."""
        keywords = {name: getattr(self, name) for name in KEYWORDS if hasattr(self, name)}
        keywords.update(weights=weights, offset=offset, progress=False)
        keywords["intercept"] = checks.flag("fit_intercept", getattr(self, "fit_intercept", False))
        starts_warm = checks.flag("warm_start", getattr(self, "warm_start", False))
        keywords["warm_start"] = getattr(self, "path_", None) if starts_warm else None
        return Options.from_keywords(keywords)

    def _choose(self, X: Any, y: Any, family: Family, options: Options, split_arguments: dict[str, Any]) -> FinalFit:
        """Return the final fit's arguments, with its one lambda."""
        settings = replace(options.settings, lambdas=checks.number("alpha", self.alpha))
        return FinalFit(family, replace(options, settings=settings))

    def _warn_if_empty(self, fit: Fit) -> None:
        """Warn if ``alpha`` is too strong for any penalised coefficient."""
        largest = fit.null.point.lam
        if self._lambda < largest:
            return
        # From a warm start, MCP and SCAD may keep a group at any strength.
        n_unpenalized = np.count_nonzero(fit.posed.problem.penalty_terms.in_null)
        if self.path_.n_active[0] <= n_unpenalized:
            missing = "penalised coefficient" if n_unpenalized else "coefficient"
            warn_of_empty_model(self._lambda, largest, missing, "choose it by cross-validation")

    def _keep(self, coef: Floats, intercept: Floats) -> None:
        """Store the fit in the shapes that scikit-learn's estimator of this kind has."""
        self.coef_ = coef.T
        self.intercept_ = intercept

    def _predict_to_score(self, X: Any, y: Any, sample_weight: Any, offset: ArrayLike | None) -> NDArray[Any]:
        """Return the predictions that are compared with y, after a warning if its rows are in another order."""
        warn_of_row_order(X, y=y, sample_weight=sample_weight)
        return self.predict(X) if offset is None else self.predict(X, offset)

    @property
    def _lambda(self) -> float:
        return float(self.path_.lambdas[0])

    @property
    def coef_(self) -> Floats:
        """The coefficients, in the order of ``path_.feature_names``.

        scikit-learn's selectors take them to be in the order of X's columns, which a formula, a factor or an imputed
        column makes false. So those selectors alone are given the norm of each column's coefficients instead.
        """
        if "coef_" not in self.__dict__:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute 'coef_'")
        coef = self.__dict__["coef_"]
        reader = sys._getframe(1)
        if _is_selector(reader) and not self._follows_columns():
            return np.sqrt(np.apply_along_axis(self._by_column, -1, coef**2))
        # A function that the selector was given may expect either order.
        if _is_selector(reader.f_back) and not self._follows_columns():
            warn(
                "order of coefficients",
                "coef_ does not have one entry for each column of X in X's order, which the selector assumes: "
                "have importance_getter read feature_importances_",
            )
        return coef

    @coef_.setter
    def coef_(self, coef: Floats) -> None:
        self.__dict__["coef_"] = coef

    @coef_.deleter
    def coef_(self) -> None:
        del self.__dict__["coef_"]

    @property
    def feature_importances_(self) -> Floats:
        """The norm of the coefficients of each column of X, over its levels or terms and the responses."""
        check_is_fitted(self)
        return np.sqrt(self._by_column((np.atleast_2d(self.__dict__["coef_"]) ** 2).sum(axis=0)))

    def _follows_columns(self) -> bool:
        """Return whether there is one coefficient for each column of X, in X's order."""
        if not hasattr(self, "path_"):  # the coefficients were assigned, not fitted
            return True
        places = np.arange(1.0, len(self.path_.groups) + 1)
        return np.array_equal(self._by_column(places), places)

    def _by_column(self, values: NDArray[Any]) -> Floats:
        """Sum a value for each coefficient into one for each column of X."""
        layout = frame_layout(self.path_)
        if layout is None:
            return values
        names = getattr(self, "feature_names_in_", range(self.n_features_in_))
        return layout.by_column(values, self._column_names or names)

    def table(self, lam: float | str | None = None) -> dict[str, NDArray[Any]]:
        """Return the fitted coefficients that are not zero, as `Path.table` does.

        A cross-validated estimator also takes any ``lam`` that its ``cv_`` does.
        """
        check_is_fitted(self)
        model: Any = self.path_ if lam is None or lam == self._lambda else getattr(self, "cv_", self.path_)
        return model.table(self._lambda if lam is None else lam)

    def _predict(self, X: Any, kind: str, offset: ArrayLike | None) -> NDArray[Any]:
        X = self._check_X(X, reset=False)
        return self.path_.predict(X, self._lambda, kind=kind, offset=offset)
