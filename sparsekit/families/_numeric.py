"""Families for measurements and counts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, xlogy

from .._core import checks
from .._core.types import Floats
from ._base import Family, by_response
from ._loss import Loss, RowwiseLoss


def one_column(y: Any, advice: str = "") -> Any:
    """y without a trailing axis of length 1."""
    shape = np.shape(y)
    if len(shape) == 2 and shape[1] == 1:
        return np.asanyarray(y)[:, 0]
    if len(shape) != 1:
        raise ValueError(f"y must have shape (n,), but has shape {shape}{advice if len(shape) == 2 else ''}")
    return y


class Gaussian(Family):
    """Least squares: the loss of a row is ``(y - eta)^2 / 2``."""

    def check(self, y: Any) -> Floats:
        return checks.floats("y", one_column(checks.real_array("y", y), ': for several responses use "multigaussian"'))

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float | Floats:
        target = y - offset
        anchor = target[np.argmax(weights)]  # so that a constant y is matched exactly
        return anchor + np.einsum("i,i...", weights, target - anchor)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("gaussian", by_response(y), weights)


class MultiGaussian(Gaussian):
    """Least squares with K responses: the loss of a row is ``sum_k (y_k - eta_k)^2 / 2``.

    Parameters
    ----------
    grouped : bool
        True selects a group for all responses at once; False for each response separately.
    """

    def __init__(self, grouped: bool = True) -> None:
        self.grouped = checks.flag("grouped", grouped)

    def check(self, y: Any) -> Floats:
        values = Family.check(self, y)
        return values[:, None] if values.ndim == 1 else values


class Poisson(Family):
    """Counts or rates, with the log link: the loss of a row is ``exp(eta) - y eta``."""

    def check(self, y: Any) -> Floats:
        counts = checks.floats("y", one_column(checks.real_array("y", y)))
        checks.reject("y", counts, counts < 0, "not be a negative count")
        return counts

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return float(np.log((weights * y).sum()) - logsumexp(offset[weights > 0], b=weights[weights > 0]))

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        if not (weights * y).any():
            raise ValueError("y must have a positive count in a row of positive weight, but all are zero")

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss("poisson", by_response(y), weights, (weights * (y - xlogy(y, y))).sum())
