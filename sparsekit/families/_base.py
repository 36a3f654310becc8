"""The interface of a family."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.parameters import Tunable
from .._core.types import Floats, read_only
from ._loss import CallbackLoss, Loss
from ._surv import Surv
from ._traits import Traits

_DERIVATIVES = ("loss", "gradient", "hessian", "hessian_product")


def by_response(values: Floats) -> Floats:
    """From the caller's (n,) or (n, K) to the solver's (K, n)."""
    return np.ascontiguousarray(values.reshape(len(values), -1).T, dtype=np.float64)


def by_row(values: Floats, shape: tuple[int, ...]) -> Floats:
    return values.T.reshape(shape)


def frozen(y: Any) -> Any:
    """Return a checked response through whose arrays a write is an error."""
    if isinstance(y, Surv):
        y = copy(y)
        vars(y).update({name: frozen(part) for name, part in vars(y).items()})
    return read_only(y) if isinstance(y, np.ndarray) else y


class Family(Tunable):
    """A convex loss of the response y and the linear predictor eta. It never sees X.

    To add a family, subclass this and give `loss`, `gradient` and `hessian`. In all of them ``y`` is what `check`
    returned, ``weights`` has shape (n,) and sums to 1, and ``eta`` has shape (n,), or (n, K) if y has K columns.

    Attributes
    ----------
    grouped : bool
        With K responses, whether a group's coefficients for all of them are penalised together.
    """

    grouped: bool = True
    _traits = Traits()

    def check(self, y: Any) -> Any:
        """Return y as the other methods take it, or raise ValueError. The default accepts finite numbers."""
        values = checks.floats("y", y)
        if values.ndim not in (1, 2) or 0 in values.shape[1:]:
            raise ValueError(f"y must have shape (n,) or (n, K), but has shape {values.shape}")
        return values

    def loss(self, y: Any, eta: Floats, weights: Floats) -> float:
        """Return the weighted sum of the loss. It should be 0 for a perfect fit, and may be infinite."""
        return self._compiled(y, weights)(self._shaped("eta", eta, y))[0]

    def gradient(self, y: Any, eta: Floats, weights: Floats) -> Floats:
        """Return the gradient of `loss` in eta, with the shape of eta."""
        return -by_row(self._compiled(y, weights)(self._shaped("eta", eta, y))[1], np.shape(eta))

    def hessian(self, y: Any, eta: Floats, weights: Floats) -> Floats:
        """Return the Hessian of `loss` if it is diagonal, and otherwise a diagonal above it, shaped like eta."""
        return by_row(self._compiled(y, weights).hessian().at(self._shaped("eta", eta, y)), np.shape(eta))

    def hessian_product(self, y: Any, eta: Floats, weights: Floats, v: Floats) -> Floats:
        """Return the Hessian times v. Giving this speeds up a loss whose Hessian is not diagonal."""
        if self._overrides("hessian"):
            return self.hessian(y, eta, weights) * v
        hessian = self._compiled(y, weights).hessian()
        hessian.at(self._shaped("eta", eta, y))
        return by_row(hessian.product(self._shaped("v", v, y)), np.shape(eta))

    def start(self, y: Any, weights: Floats, offset: Floats) -> float | Floats:
        """Return a first guess at the intercept, at which the loss is finite. The default is 0."""
        return 0.0

    def inverse_link(self, eta: Floats) -> Floats:
        """Return what ``predict`` gives for a linear predictor; K responses lie along the last axis."""
        return eta

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def _compile(self, y: Any, weights: Floats) -> Loss:
        raise TypeError(f"family {type(self).__name__} must define loss, gradient and hessian")

    def _classes(self, y: Any) -> NDArray[Any] | None:
        """The labels of a classification, from y as the caller gave it."""
        return None

    def _check_support(self, y: Any, weights: Floats, classes: NDArray[Any] | None) -> None:
        """Raise if the rows of positive weight cannot be fitted."""

    def _estimate(self, y: Any, eta: Floats, weights: Floats) -> float:
        """The value of the estimable parameter that suits this linear predictor."""
        raise NotImplementedError

    def _eta_shape(self, y: Any) -> tuple[int, ...]:
        return (len(y), *getattr(y, "shape", ())[1:])

    def _shaped(self, name: str, values: Floats, y: Any) -> Floats:
        return by_response(checks.floats(name, values, self._eta_shape(self.check(y))))

    def _compiled(self, y: Any, weights: Floats) -> Loss:
        y = self.check(y)
        return self._compile(y, checks.weights(weights, len(y)))

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Family, method)

    def _has_own_loss(self) -> bool:
        return any(map(self._overrides, _DERIVATIVES))

    def _bind(self, y: Any, weights: Floats) -> Loss:
        """The solver's view of this family on one data set."""
        if not self._has_own_loss():
            return self._compile(y, weights)
        # The user's code must not be able to change what the solver goes on to read.
        shape, y, weights = self._eta_shape(y), frozen(y), read_only(weights)

        def call(method: str, eta: Floats, *more: Floats) -> Floats:
            result = getattr(self, method)(y, by_row(eta, shape).copy(), weights, *more)
            return by_response(checks.floats(f"{type(self).__name__}.{method}()", result, shape))

        def first_order(eta: Floats) -> tuple[float, Floats]:
            with np.errstate(all="ignore"):  # a line search may try a point where the loss overflows
                result = self.loss(y, by_row(eta, shape).copy(), weights)
            name = f"{type(self).__name__}.loss()"
            value = checks.real_array(name, result)
            if value.ndim or result is None:
                raise ValueError(f"{name} must return one number, not {f'shape {value.shape}' if value.ndim else None}")
            if not np.isfinite(value):  # there is no gradient here, and zeros would pass for an optimum
                return np.inf, np.full_like(eta, np.nan)
            return float(value), -call("gradient", eta)

        def second_order(eta: Floats) -> tuple[Floats, Callable[[Floats], Floats] | None]:
            diagonal = call("hessian", eta)
            name = f"{type(self).__name__}.hessian()"
            checks.reject(name, by_row(diagonal, shape), by_row(diagonal, shape) < 0, "not be negative")
            if self._overrides("hessian_product"):
                return diagonal, lambda v: call("hessian_product", eta, by_row(v, shape))
            # Where the loss is linear a Newton step would be infinite; this bounds it.
            reach = 1e4 * (1 + np.abs(eta).max())
            return np.maximum(diagonal, np.abs(call("gradient", eta)) / reach), None

        return CallbackLoss(first_order, second_order, weights, int(np.prod(shape[1:])))
