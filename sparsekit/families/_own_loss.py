"""The solver's view of a family whose loss is the user's Python code."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats, read_only
from ._base import Family, by_response, by_row, frozen
from ._loss import CallbackLoss, Loss

# Where a loss is linear, a Newton step would be infinite. Each entry of eta is given enough curvature to keep its own
# step within this multiple of 1 + max |eta|. It was chosen by hand.
_LONGEST_STEP = 1e4


def own_loss(family: Family, y: Any, weights: Floats) -> Loss:
    """Return the loss that calls a family's ``loss``, ``gradient``, ``hessian`` and perhaps ``hessian_product``."""
    calls = _CheckedCalls(family, y, weights)
    return CallbackLoss(calls.first_order, calls.second_order, weights, calls.K)


class _CheckedCalls:
    """Calls to a user's family, which take and give the solver's shape (K, n), and check what comes back.

    The family gets copies and read-only views, so it cannot change what the solver goes on to read.
    """

    def __init__(self, family: Family, y: Any, weights: Floats) -> None:
        self._family = family
        self._y = frozen(y)
        self._weights = read_only(weights)
        self._shape = family._eta_shape(y)
        self.K = math.prod(self._shape[1:])

    def first_order(self, eta: Floats) -> tuple[float, Floats]:
        """Return the loss and the residual."""
        with np.errstate(all="ignore"):  # a line search may try a point where the loss overflows
            result = self._family.loss(self._y, by_row(eta, self._shape).copy(), self._weights)
        name = self._name("loss")
        value = checks.real_array(name, result)
        if result is None:
            raise ValueError(f"{name} must return one number, not None")
        if value.ndim:
            raise ValueError(f"{name} must return one number, not shape {value.shape}")
        if not np.isfinite(value):  # there is no gradient here, and zeros would pass for an optimum
            return np.inf, np.full_like(eta, np.nan)
        return float(value), -self._call("gradient", eta)

    def second_order(self, eta: Floats) -> tuple[Floats, Callable[[Floats], Floats] | None]:
        """Return the Hessian's diagonal bound, and the product with the Hessian if the family gives one."""
        diagonal = self._call("hessian", eta)
        as_given = by_row(diagonal, self._shape)
        checks.reject(self._name("hessian"), as_given, as_given < 0, "not be negative")
        if self._family._overrides("hessian_product"):
            return diagonal, partial(self._hessian_product, eta)
        longest_step = _LONGEST_STEP * (1 + np.abs(eta).max())
        return np.maximum(diagonal, np.abs(self._call("gradient", eta)) / longest_step), None

    def _hessian_product(self, eta: Floats, v: Floats) -> Floats:
        return self._call("hessian_product", eta, by_row(v, self._shape))

    def _call(self, method: str, eta: Floats, *more: Floats) -> Floats:
        """Return the result of one of the methods that give an array shaped like eta."""
        result = getattr(self._family, method)(self._y, by_row(eta, self._shape).copy(), self._weights, *more)
        return by_response(checks.floats(self._name(method), result, self._shape))

    def _name(self, method: str) -> str:
        return f"{type(self._family).__name__}.{method}()"
