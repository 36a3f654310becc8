"""Families for classes and proportions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr, expit, logit, ndtr, ndtri, softmax

from .._core import checks
from .._core.labels import encode_labels
from .._core.types import Floats
from ._base import Family, by_response
from ._loss import Loss, RowwiseLoss, SoftmaxLoss
from ._numeric import one_column
from ._traits import Traits

# A fit's time and memory grow with rows times classes, so a measurement that is mistaken for labels must not start one.
_MANY_CLASSES = 500
_FEWEST_ROWS_A_CLASS = 3  # on average, among more classes than that


def _require_plausible_classes(n_classes: int, n_rows: int) -> None:
    if n_classes > _MANY_CLASSES and n_rows < _FEWEST_ROWS_A_CLASS * n_classes:
        raise ValueError(
            f"y has {n_classes} classes in {n_rows} rows, but the limit is {_MANY_CLASSES} classes unless they average "
            f"{_FEWEST_ROWS_A_CLASS} rows each: if y is a measurement or a count, fit a regression, and otherwise "
            "merge the rare classes"
        )


def _require_every_class(shares: Floats, classes: NDArray[Any] | None) -> None:
    names = list(range(len(shares))) if classes is None else classes.tolist()
    if np.count_nonzero(shares) < 2:
        raise ValueError(f"y has only one class, {names[np.argmax(shares)]!r}, among the rows of positive weight")
    if not shares.all():
        raise ValueError(f"y has no row of positive weight in class {names[np.argmin(shares)]!r}")


class _Binary(Family):
    _traits = Traits(is_binary=True)
    _kernel: str

    def _read(self, y: Any) -> tuple[Floats, NDArray[Any]]:
        labels, codes = encode_labels("y", one_column(y, ': for several classes use "multinomial"'))
        numeric = labels.dtype.kind in "biuf" or (
            labels.dtype.kind == "O" and np.array(labels.tolist()).dtype.kind == "f"
        )
        if numeric and ((labels >= 0) & (labels <= 1)).all():
            zero_one = len(labels) == 2 and labels[0] == 0 and labels[1] == 1
            return labels.astype(np.float64)[codes], labels if zero_one else np.array([0, 1])
        if len(labels) > 2 and numeric:
            values = labels[codes]
            checks.reject("y", values, (values < 0) | (values > 1), "be two labels, or proportions from 0 to 1")
        if len(labels) > 2:
            row = np.sort(np.unique(codes, return_index=True)[1])[2]
            raise ValueError(
                f"y must have two classes, but y[{row}] is a third, {labels.tolist()[codes[row]]!r}: "
                'for more use "multinomial"'
            )
        if len(labels) == 1:
            raise ValueError(f"y has only one class, {labels.tolist()[0]!r}")
        return codes.astype(np.float64), labels

    def check(self, y: Any) -> Floats:
        return self._read(y)[0]

    def _classes(self, y: Any) -> NDArray[Any]:
        return self._read(y)[1]

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        _require_every_class(np.array([(weights * (1 - y)).sum(), (weights * y).sum()]), classes)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return RowwiseLoss(self._kernel, by_response(y), weights, (weights * (entr(y) + entr(1 - y))).sum())

    def _rate(self, y: Floats, weights: Floats) -> float:
        return min(max(float((weights * y).sum()), 1e-15), 1 - 1e-15)


class Binomial(_Binary):
    """Logistic regression: the loss of a row is ``log(1 + exp(eta)) - y eta``.

    y holds two labels, of which the later in sorted order is modelled, or proportions from 0 to 1.
    """

    _kernel = "binomial"

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return float(logit(self._rate(y, weights)) - (weights * offset).sum())

    def inverse_link(self, eta: Floats) -> Floats:
        return expit(eta)


class Probit(_Binary):
    """Probit regression: the loss of a row is ``-y log Phi(eta) - (1 - y) log Phi(-eta)``, for y as in `Binomial`."""

    _kernel = "probit"

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return float(ndtri(self._rate(y, weights)) - (weights * offset).sum())

    def inverse_link(self, eta: Floats) -> Floats:
        return ndtr(eta)


class Multinomial(Family):
    """K classes: the loss of a row is ``log(sum_k exp(eta_k)) - sum_k y_k eta_k``.

    y holds labels, or is an n x K matrix of proportions whose rows sum to 1. More than 500 labels are refused unless
    they average three rows each.

    Parameters
    ----------
    grouped : bool
        True selects a group for all classes at once; False for each class separately.
    """

    _traits = Traits(is_multi_response=True, sums_to_zero=True)

    def __init__(self, grouped: bool = True) -> None:
        self.grouped = checks.flag("grouped", grouped)

    def check(self, y: Any) -> Floats:
        if np.ndim(y) == 2 and np.shape(y)[1] > 1:
            shares = checks.floats("y", y)
            checks.reject("y", shares, shares < 0, "not be a negative proportion")
            sums = shares.sum(axis=1)
            requirement = "be 1 (divide counts by their row sums, and pass those as weights)"
            checks.reject("y.sum(axis=1)", sums, np.abs(sums - 1) > 1e-5, requirement)
            return shares / sums[:, None]
        labels, codes = encode_labels("y", one_column(y))
        if labels.dtype.kind == "f":
            checks.reject("y", labels[codes], labels[codes] % 1 != 0, "hold class labels, not continuous values")
        _require_plausible_classes(len(labels), len(codes))
        checks.fits_in_memory(f"y, with {len(labels)} classes,", 400.0 * len(codes) * len(labels), "merge classes")
        return (codes[:, None] == np.arange(len(labels))).astype(np.float64)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return np.log(np.einsum("i,ik", weights, y)) - np.einsum("i,ik", weights, offset)

    def inverse_link(self, eta: Floats) -> Floats:
        return softmax(eta, axis=-1)

    def _classes(self, y: Any) -> NDArray[Any]:
        if np.ndim(y) == 2 and np.shape(y)[1] > 1:
            return np.arange(np.shape(y)[1])
        return encode_labels("y", one_column(y))[0]

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        _require_every_class(np.einsum("i,ik", weights, y), classes)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        return SoftmaxLoss(by_response(y), weights, np.einsum("i,ik->", weights, entr(y)))
