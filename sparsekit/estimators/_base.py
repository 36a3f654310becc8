"""What the estimators share: scikit-learn's input conventions, and the fit of one lambda or a cross-validated path."""

import sys
from types import FrameType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._core import checks
from .._core.errors import unreported, warn
from .._core.types import Floats
from .._design import is_frame
from .._design.read import Frame
from .._design.suspects import warn_of_row_order
from .._inputs.parse import KEYWORDS, Options
from .._paths.fit import Fit
from .._paths.front import start_path
from .._paths.path import frame_layout
from .._selection import cv_grpnet
from .._selection.folds import split_rows
from .._selection.result import held_out_losses
from ..families import Family
from ..matrix import Matrix
from ..matrix._grid import is_dask_array
from ._fitting import as_seed, guarded, warn_of_empty_model
from ._nested import with_whole_objects
from ._text import as_frame, text_columns


def _is_selector(frame: FrameType | None) -> bool:
    """Whether this is the frame in which one of scikit-learn's selectors reads the importances of columns."""
    return frame is not None and frame.f_globals.get("__name__", "").startswith("sklearn.feature_selection.")


class Estimator(BaseEstimator):
    """Checks inputs as scikit-learn does, but lets frames, Dask arrays and any `Matrix` through as they are."""

    _text_columns: tuple[int, ...] = ()  # those that were factors, if the fit had an array

    def __init_subclass__(cls, **keywords: Any) -> None:
        if "fit" in vars(cls) and cls.__module__.startswith(f"{__package__}."):
            cls.fit = guarded(cls.fit)
        super().__init_subclass__(**keywords)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def _check_X(self, X: Any, *, reset: bool) -> Any:
        if reset:
            self._text_columns = text_columns(X)
        else:
            check_is_fitted(self)
        if self._text_columns and (is_frame(X) or isinstance(X, np.ndarray | list | tuple)) and np.ndim(X) == 2:
            X = as_frame(X, self._text_columns)
        if is_frame(X) or isinstance(X, Matrix) or is_dask_array(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        finite = "allow-nan" if hasattr(self, "missing") else True  # a path's own error says how to go on
        return validate_data(
            self, X, reset=reset, accept_sparse=["csc", "csr"], dtype=[np.float64, np.float32], ensure_all_finite=finite
        )

    def _require_y(self, y: Any) -> None:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        checks.not_a_name("y", y)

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
        checks.not_a_name("sample_weight", sample_weight)
        weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
        return checks.weights(weights, n, "sample_weight")


class LinearEstimator(Estimator):
    """A model that is one lambda, ``alpha``, of a `grpnet` path.

    A parameter that is named as an argument of `grpnet` is passed on to it. One that an earlier release lacked needs a
    default here, for that release's pickles.
    """

    alpha: Any
    l1_ratio: Any
    formula: str | None = None
    missing = "error"
    unseen = "error"
    relax = False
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
        """What `grpnet` takes as y, family and weights."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any, routed: dict[str, Any]) -> Self:
        X = self._check_X(X, reset=True)
        y, family, weights = self._read_y(y, sample_weight, X.shape[0])
        options = {name: getattr(self, name) for name in KEYWORDS if hasattr(self, name)}
        options.update(weights=weights, offset=offset, progress=False)
        options["intercept"] = checks.flag("fit_intercept", getattr(self, "fit_intercept", False))
        warm = checks.flag("warm_start", options.get("warm_start", False))
        options["warm_start"] = getattr(self, "path_", None) if warm else None
        options |= {"family": family} | self._choose(X, y, family, options, routed)
        with unreported() as held:
            family = options.pop("family")
            fit = start_path(X, y, family, Options.from_keywords(options))
            self.path_ = fit.blend(fit.run(), self._penalised_share)
        for topic, complaint in held.items():
            # The default tol is finer than the last digit of many an intercept, and the caller did not ask for it.
            if not (topic == "rounding" and options["tol"] == 1e-8 and self.path_.kkt[0] <= 1e-4):
                warn("convergence" if topic == "rounding" else topic, *complaint)
        if not isinstance(self, CrossValidated):
            self._warn_if_empty(fit)
        self._column_names = Frame(X).names if self.formula is not None and is_frame(X) else None
        self._keep(*self.path_.coef_at(self._lambda))
        self.kkt_, self.n_iter_ = float(self.path_.kkt[0]), max(int(self.path_.n_iter[0]), 1)
        return self

    def _warn_if_empty(self, fit: Fit) -> None:
        largest = fit.null.point.lam
        if self._lambda < largest:
            return
        # From a warm start, MCP and SCAD may keep a group at any strength.
        n_unpenalized = np.count_nonzero(fit.posed.problem.penalty.in_null)
        if self.path_.n_active[0] <= n_unpenalized:
            missing = "penalised coefficient" if n_unpenalized else "coefficient"
            warn_of_empty_model(self._lambda, largest, missing, "choose it by cross-validation")

    def _keep(self, coef: Floats, intercept: Floats) -> None:
        self.coef_, self.intercept_ = coef.T, intercept

    def _choose(
        self, X: Any, y: Any, family: Family, options: dict[str, Any], routed: dict[str, Any]
    ) -> dict[str, Any]:
        """The arguments of `grpnet` that set the strength and the mix, and the family if that is settled too."""
        return {"lambdas": checks.number("alpha", self.alpha)}

    def _predict_to_score(self, X: Any, y: Any, sample_weight: Any, offset: ArrayLike | None) -> NDArray[Any]:
        warn_of_row_order(X, y=y, sample_weight=sample_weight)
        return self.predict(X) if offset is None else self.predict(X, offset)

    @property
    def _penalised_share(self) -> float:
        """Of a relaxed model."""
        return 0.0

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
        """Whether there is one coefficient for each column of X, in X's order."""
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


class CrossValidated(LinearEstimator):
    """Chooses ``alpha``, and ``l1_ratio`` among several, by `cv_grpnet`."""

    alphas: Any
    cv: Any
    cv_tol: float
    measure: str
    rule: str
    n_jobs: int | None
    random_state: Any
    max_active: int | None = None

    def fit(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Choose ``alpha`` and fit the model. With metadata routing on, ``params`` go to the splitter ``cv``."""
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"fit takes {min(params)!r} only for cv, after sklearn.set_config(enable_metadata_routing=True)"
            )
        routed = process_routing(self, "fit", **params) if params else {}
        return self._fit(X, y, sample_weight, offset, routed["splitter"]["split"] if params else {})

    def get_metadata_routing(self) -> MetadataRouter:
        """Return scikit-learn's description of what this estimator and its splitter take."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else None
        return router.add(splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split"))

    def _choose(
        self, X: Any, y: Any, family: Family, options: dict[str, Any], routed: dict[str, Any]
    ) -> dict[str, Any]:
        checks.choice("rule", self.rule, ("best", "1se"))
        ratios = [checks.number("l1_ratio", ratio, 0, 1) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios:
            raise ValueError("l1_ratio must not be empty")
        Options.from_keywords(options).settings.checked()  # the final fit's, before the long search
        options = options | {"tol": checks.number("cv_tol", self.cv_tol, strict=True)}
        if isinstance(self.alphas, int | np.integer):
            options |= {"n_lambdas": checks.integer("alphas", self.alphas, 1)}
        else:
            options |= {"lambdas": self.alphas}
        options |= {"measure": self.measure, "n_jobs": self.n_jobs, "keep_predictions": False}
        options |= self._folds(X, y, routed)
        results = []
        with unreported() as held:
            for ratio in ratios:
                options["l1_ratio"] = ratio
                results.append(cv_grpnet(X, y, family, **options))
                family = results[0].path.family  # an "auto" in it is chosen only once
        for topic, (message, category) in held.items():
            warn(topic, message.replace("lambda", "alpha") if topic == "depth" else message, category)
        best = int(np.argmin([held_out_losses(result).min() for result in results]))
        self.cv_, self.l1_ratio_ = results[best], ratios[best]
        index = self.cv_.best_index if self.rule == "best" else self.cv_.index_1se
        self.alphas_, self.alpha_ = self.cv_.lambdas, float(self.cv_.lambdas[index])
        self.relax_ = self.cv_.best_relax
        return {"family": family, "lambdas": self.alpha_, "l1_ratio": self.l1_ratio_, "warm_start": self.cv_.path}

    @property
    def _penalised_share(self) -> float:
        return self.relax_

    def _folds(self, X: Any, y: Any, routed: dict[str, Any]) -> dict[str, Any]:
        """Arguments that give every ``l1_ratio`` the same folds."""
        n = X.shape[0]
        folds = 5 if self.cv is None else self.cv
        checks.not_a_name("cv", folds)
        if isinstance(folds, int | np.integer):
            if checks.integer("cv", folds, 2) > n:
                raise ValueError(f"cv must be at most n_samples={n}, but is {folds}")
        elif hasattr(folds, "split"):
            try:
                folds = split_rows(folds, X, n, y, **routed)
            except ValueError as error:
                advice = "if it needs more than X and y, pass the result of its split method, or use metadata routing"
                raise ValueError(f"cv={folds!r} could not split the rows ({error}); {advice}") from error
        elif hasattr(folds, "__next__"):
            folds = list(folds)
        return {"folds": folds, "seed": as_seed(self.random_state)}
