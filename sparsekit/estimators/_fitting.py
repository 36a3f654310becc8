"""What every estimator's ``fit`` does besides fitting."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

from sklearn import exceptions

from .._core import errors
from .._design.suspects import warn_of_row_order


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either sparsekit's or scikit-learn's warning catches it."""


def guarded(fit: Callable[..., Any]) -> Callable[..., Any]:
    """A ``fit`` that changes nothing if it fails, and warns once on each topic however many paths it takes."""
    names = list(signature(fit).parameters)[1:]

    @wraps(fit)
    def guarded_fit(self: Any, *arguments: Any, **keywords: Any) -> Any:
        before, given = dict(vars(self)), dict(zip(names, arguments, strict=False)) | keywords
        try:
            with errors.unreported() as held:
                warn_of_row_order(given.get("X"), **{key: given.get(key) for key in ("y", "sample_weight", "offset")})
                result = fit(self, *arguments, **keywords)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise
        for topic, (message, category) in held.items():
            errors.warn(topic, message, ConvergenceWarning if category is errors.ConvergenceWarning else category)
        return result

    return guarded_fit
