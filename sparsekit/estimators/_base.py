"""scikit-learn's conventions for input, which every estimator shares."""

from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .._core import checks
from .._core.types import Floats
from .._design import is_frame
from ..matrix import Matrix
from ..matrix._internal import is_dask_array
from ._fitting import guarded
from ._text import as_frame, text_columns


class Estimator(BaseEstimator):
    """Checks inputs as scikit-learn does, but lets frames, Dask arrays and any `Matrix` through as they are."""

    _text_columns: tuple[int, ...] = ()  # those that were factors, if the fit had an array

    def __init_subclass__(cls, **keywords: Any) -> None:
        if "fit" in vars(cls) and cls.__module__.startswith(f"{__package__}."):
            cls.fit = guarded(cls.fit)
        super().__init_subclass__(**keywords)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a parameter that an earlier release lacked its default, so that its pickles keep working."""
        super().__setstate__(state)
        ours = (kind for kind in type(self).__mro__ if kind.__module__.startswith(f"{__package__}."))
        for name, parameter in signature(next(ours).__init__).parameters.items():  # type: ignore[misc]
            if parameter.default is not parameter.empty and not hasattr(self, name):
                setattr(self, name, parameter.default)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.string = True
        tags.input_tags.categorical = True
        tags.target_tags.required = True
        return tags

    def _check_X(self, X: Any, *, reset: bool) -> Any:
        """Return X as a fit or a prediction takes it. A fit must ``reset`` what is remembered of its columns."""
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
        """Return a numeric y, which has one dimension unless the estimator takes several responses."""
        self._require_y(y)
        y = checks.without_128_bit_integers(y)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)
        return y if get_tags(self).target_tags.multi_output else column_or_1d(y, warn=True)

    def _check_classes(self, y: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the classes, and each row's place among them."""
        self._require_y(y)
        y = checks.without_128_bit_integers(y)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self), warn=True)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes.tolist()[0]!r}")
        return classes, codes

    def _check_weights(self, sample_weight: Any, n: int) -> Floats:
        """Return a weight for each of n rows. One number serves for all, as in scikit-learn."""
        checks.not_a_name("sample_weight", sample_weight)
        weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
        return checks.weights(weights, n, "sample_weight")
