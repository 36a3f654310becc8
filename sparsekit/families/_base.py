"""The interface of a family.

A user's family overrides the public methods. A built-in one overrides the underscored hooks, and above all `_compile`,
from which the public derivatives then follow.
"""

from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.parameters import Tunable
from .._core.types import Floats, read_only
from ._loss import Loss
from ._surv import Surv
from ._traits import Traits

_DERIVATIVES = ("loss", "gradient", "hessian", "hessian_product")


def by_response(values: Floats) -> Floats:
    """Return an array of the caller's shape, (n,) or (n, K), in the solver's shape (K, n)."""
    return np.ascontiguousarray(values.reshape(len(values), -1).T, dtype=np.float64)


def by_row(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Return an array of the solver's shape (K, n) in the caller's ``shape``, which is (n,) or (n, K)."""
    return values.T.reshape(shape)


def frozen(y: Any) -> Any:
    """Return a checked response through whose arrays a write is an error."""
    if isinstance(y, Surv):
        y = copy(y)
        vars(y).update({name: frozen(part) for name, part in vars(y).items()})
    return read_only(y) if isinstance(y, np.ndarray) else y


def one_column(y: Any, advice: str = "") -> Any:
    """Return a y of shape (n,) or (n, 1) in the shape (n,). ``advice`` ends the error for one of several columns."""
    shape = np.shape(y)
    if len(shape) == 1:
        return y
    if len(shape) == 2 and shape[1] == 1:
        return np.asanyarray(y)[:, 0]
    raise ValueError(f"y must have shape (n,), but has shape {shape}{advice if len(shape) == 2 else ''}")


def one_number_a_row(y: Any) -> Floats:
    """Return y as finite numbers of shape (n,), or raise."""
    return checks.floats("y", one_column(checks.real_array("y", y)))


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
        compiled = self._check_and_compile(y, weights)
        value, _ = compiled(self._solver_array("eta", eta, y))
        return value

    def gradient(self, y: Any, eta: Floats, weights: Floats) -> Floats:
        """Return the gradient of `loss` in eta, with the shape of eta."""
        compiled = self._check_and_compile(y, weights)
        _, residual = compiled(self._solver_array("eta", eta, y))
        return -by_row(residual, np.shape(eta))

    def hessian(self, y: Any, eta: Floats, weights: Floats) -> Floats:
        """Return the Hessian of `loss` if it is diagonal, and otherwise a diagonal above it, shaped like eta."""
        hessian = self._check_and_compile(y, weights).hessian()
        return by_row(hessian.at(self._solver_array("eta", eta, y)), np.shape(eta))

    def hessian_product(self, y: Any, eta: Floats, weights: Floats, v: Floats) -> Floats:
        """Return the Hessian times v. Giving this speeds up a loss whose Hessian is not diagonal."""
        if self._overrides("hessian"):
            return self.hessian(y, eta, weights) * v
        hessian = self._check_and_compile(y, weights).hessian()
        hessian.at(self._solver_array("eta", eta, y))
        return by_row(hessian.product(self._solver_array("v", v, y)), np.shape(eta))

    def start(self, y: Any, weights: Floats, offset: Floats) -> float | Floats:
        """Return a first guess at the intercept, at which the loss is finite. The default is 0."""
        return 0.0

    def inverse_link(self, eta: Floats) -> Floats:
        """Return what ``predict`` gives for a linear predictor; K responses lie along the last axis."""
        return eta

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"

    # These are the hooks of a built-in family. In all but `_classes`, y is what `check` returned.

    def _compile(self, y: Any, weights: Floats) -> Loss:
        """Return the compiled loss of this data set."""
        raise TypeError(f"family {type(self).__name__} must define loss, gradient and hessian")

    def _classes(self, y: Any) -> NDArray[Any] | None:
        """Return the labels of a classification, or None. Here y is as the caller gave it."""
        return None

    def _check_support(self, y: Any, weights: Floats, classes: NDArray[Any] | None) -> None:
        """Raise if the rows of positive weight cannot be fitted."""

    def _minus_two_log_likelihood(self, y: Any, weights: Floats, deviances: Floats) -> Floats | None:
        """Return minus twice the log-likelihood of fits with these total deviances, or None if there is no likelihood.

        It includes the constants, and a weight counts its row that many times. A dispersion takes its best value for
        each deviance, and the family then declares ``n_dispersions`` in its traits.
        """
        return None

    def _estimate(self, y: Any, eta: Floats, weights: Floats) -> float:
        """Return the value of the family's ``estimable`` parameter that suits this linear predictor."""
        raise NotImplementedError

    # The rest is not for overriding.

    def _eta_shape(self, y: Any) -> tuple[int, ...]:
        """Return (n,) or (n, K) for a checked y, which a user's family may have made any sequence."""
        return (len(y), *getattr(y, "shape", ())[1:])

    def _solver_array(self, name: str, values: Floats, y: Any) -> Floats:
        """Check an argument that must be shaped like eta, and return it in the shape (K, n)."""
        shape = self._eta_shape(self.check(y))
        return by_response(checks.floats(name, values, shape))

    def _check_and_compile(self, y: Any, weights: Floats) -> Loss:
        y = self.check(y)
        return self._compile(y, checks.weights(weights, len(y)))

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Family, method)

    def _has_own_loss(self) -> bool:
        """Return whether the loss or any of its derivatives is a subclass's Python code."""
        return any(map(self._overrides, _DERIVATIVES))
