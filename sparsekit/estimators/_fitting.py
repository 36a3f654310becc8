"""What every estimator's ``fit`` does besides fitting."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn.utils import check_random_state

from .._core import errors
from .._design import warn_of_row_order

_SEED_LIMIT = 2**31 - 1


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either sparsekit's or scikit-learn's warning catches it."""


def as_seed(random_state: Any) -> int:
    """Return an integer of any type as it is, and otherwise draw one from the generator, or from NumPy's for None."""
    if isinstance(random_state, int | np.integer):
        return random_state.item() if isinstance(random_state, np.integer) else random_state
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(_SEED_LIMIT))
    return int(check_random_state(random_state).randint(_SEED_LIMIT))


def warn_of_empty_model(alpha: float, largest: float, missing: str, remedy: str) -> None:
    """Warn if ``alpha`` is too strong for any of what is ``missing``. ``largest`` is 0 if no alpha would let one in."""
    if 0 < largest <= alpha:
        errors.warn(
            "empty model",
            f"alpha={alpha:g} leaves no {missing} in the model: the largest useful alpha for these data is just under "
            f"{largest:.4g}. Lower alpha, for example to {largest / 10:.2g}, or {remedy}",
        )


def guarded(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a ``fit`` that changes nothing if it fails, and warns once on each topic however many paths it takes."""
    names = list(signature(fit).parameters)[1:]

    @wraps(fit)
    def guarded_fit(self: Any, *arguments: Any, **keywords: Any) -> Any:
        before = dict(vars(self))
        given = dict(zip(names, arguments, strict=False)) | keywords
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
