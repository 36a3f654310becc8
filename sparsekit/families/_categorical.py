"""Families for classes and proportions."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr, expit, gammaln, logit, ndtr, ndtri, softmax, xlogy

from .._core import checks
from .._core.labels import encode_labels
from .._core.types import Floats
from ._base import Family, by_response, one_column
from ._loss import Loss, RowwiseLoss, SoftmaxLoss
from ._traits import Traits

# A fit's time and memory grow with rows times classes, so a measurement that is mistaken for labels must not start one.
_MANY_CLASSES = 500
_FEWEST_ROWS_A_CLASS = 3  # on average, among more classes than that
_BYTES_AN_ENTRY = 400.0  # a generous guess at what a fit holds for each row and class

_ROW_SUM_TOLERANCE = 1e-5  # proportions that were rounded to float32 still pass
_LEAST_RATE = 1e-15  # a first guess at a probability stays this far from 0 and 1, where the link is infinite


def _require_plausible_classes(n_classes: int, n_rows: int) -> None:
    if n_classes > _MANY_CLASSES and n_rows < _FEWEST_ROWS_A_CLASS * n_classes:
        raise ValueError(
            f"y has {n_classes} classes in {n_rows} rows, but the limit is {_MANY_CLASSES} classes unless they average "
            f"{_FEWEST_ROWS_A_CLASS} rows each: if y is a measurement or a count, fit a regression, and otherwise "
            "merge the rare classes"
        )


def _require_every_class(shares: Floats, classes: NDArray[Any] | None) -> None:
    """Raise unless there are several classes, and each has a positive share of the weight."""
    names = list(range(len(shares))) if classes is None else classes.tolist()
    if np.count_nonzero(shares) < 2:
        raise ValueError(f"y has only one class, {names[np.argmax(shares)]!r}, among the rows of positive weight")
    if not shares.all():
        raise ValueError(f"y has no row of positive weight in class {names[np.argmin(shares)]!r}")


def _minus_two_log_multinomial(shares: Floats, weights: Floats, deviances: Floats) -> Floats:
    """Return minus twice the log-likelihood of shares of shape (n, K), where a row's weight is its number of trials."""
    is_mixed = shares.max(axis=1) < 1  # any other row is certain in a perfect fit
    shares = shares[is_mixed]
    trials = weights[is_mixed]
    counts = trials[:, None] * shares
    perfect = gammaln(trials + 1).sum() + (xlogy(counts, shares) - gammaln(counts + 1)).sum()
    return deviances - 2 * perfect


def _are_numbers(labels: NDArray[Any]) -> bool:
    """Return whether labels are numbers. Python objects count only if some are floats, as proportions would be."""
    if labels.dtype.kind == "O":
        return np.array(labels.tolist()).dtype.kind == "f"
    return labels.dtype.kind in "biuf"


def _read_binary(y: Any) -> tuple[Floats, NDArray[Any]]:
    """Return each row's share of the second class, and the two classes' labels."""
    labels, codes = encode_labels("y", one_column(y, ': for several classes use "multinomial"'))
    are_numbers = _are_numbers(labels)
    if are_numbers and ((labels >= 0) & (labels <= 1)).all():
        is_zero_one = len(labels) == 2 and labels[0] == 0 and labels[1] == 1
        classes = labels if is_zero_one else np.array([0, 1])
        return labels.astype(np.float64)[codes], classes
    if len(labels) == 1:
        raise ValueError(f"y has only one class, {labels.tolist()[0]!r}")
    if len(labels) > 2:
        if are_numbers:
            values = labels[codes]
            checks.reject("y", values, (values < 0) | (values > 1), "be two labels, or proportions from 0 to 1")
        _, first_rows = np.unique(codes, return_index=True)
        row = np.sort(first_rows)[2]
        raise ValueError(
            f"y must have two classes, but y[{row}] is a third, {labels.tolist()[codes[row]]!r}: "
            'for more use "multinomial"'
        )
    return codes.astype(np.float64), labels


def _overall_rate(y: Floats, weights: Floats) -> float:
    """Return the weighted share of the second class, kept away from 0 and 1."""
    rate = float((weights * y).sum())
    return min(max(rate, _LEAST_RATE), 1 - _LEAST_RATE)


def _is_matrix_of_shares(y: Any) -> bool:
    return len(np.shape(y)) == 2 and np.shape(y)[1] > 1


class _Binary(Family):
    """What the families for two classes share. A subclass names its kernel."""

    _traits = Traits(is_binary=True)
    _kernel: str

    def check(self, y: Any) -> Floats:
        shares, _ = _read_binary(y)
        return shares

    def _classes(self, y: Any) -> NDArray[Any]:
        _, classes = _read_binary(y)
        return classes

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        _require_every_class(np.array([(weights * (1 - y)).sum(), (weights * y).sum()]), classes)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        entropy = (weights * (entr(y) + entr(1 - y))).sum()
        return RowwiseLoss(self._kernel, by_response(y), weights, perfect=entropy)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        return _minus_two_log_multinomial(np.column_stack([y, 1 - y]), weights, deviances)


class Binomial(_Binary):
    """Logistic regression: the loss of a row is ``log(1 + exp(eta)) - y eta``.

    y holds two labels, of which the later in sorted order is modelled, or proportions from 0 to 1.
    """

    _kernel = "binomial"

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return float(logit(_overall_rate(y, weights)) - (weights * offset).sum())

    def inverse_link(self, eta: Floats) -> Floats:
        return expit(eta)


class Probit(_Binary):
    """Probit regression: the loss of a row is ``-y log Phi(eta) - (1 - y) log Phi(-eta)``, for y as in `Binomial`."""

    _kernel = "probit"

    def start(self, y: Floats, weights: Floats, offset: Floats) -> float:
        return float(ndtri(_overall_rate(y, weights)) - (weights * offset).sum())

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
        if _is_matrix_of_shares(y):
            shares = checks.floats("y", y)
            checks.reject("y", shares, shares < 0, "not be a negative proportion")
            sums = shares.sum(axis=1)
            requirement = "be 1 (divide counts by their row sums, and pass those as weights)"
            checks.reject("y.sum(axis=1)", sums, np.abs(sums - 1) > _ROW_SUM_TOLERANCE, requirement)
            return shares / sums[:, None]
        labels, codes = encode_labels("y", one_column(y))
        if labels.dtype.kind == "f":
            checks.reject("y", labels[codes], labels[codes] % 1 != 0, "hold class labels, not continuous values")
        _require_plausible_classes(len(labels), len(codes))
        n_bytes = _BYTES_AN_ENTRY * len(codes) * len(labels)
        checks.fits_in_memory(f"y, with {len(labels)} classes,", n_bytes, "merge classes")
        return (codes[:, None] == np.arange(len(labels))).astype(np.float64)

    def start(self, y: Floats, weights: Floats, offset: Floats) -> Floats:
        return np.log(np.einsum("i,ik", weights, y)) - np.einsum("i,ik", weights, offset)

    def inverse_link(self, eta: Floats) -> Floats:
        return softmax(eta, axis=-1)

    def _classes(self, y: Any) -> NDArray[Any]:
        if _is_matrix_of_shares(y):
            return np.arange(np.shape(y)[1])
        labels, _ = encode_labels("y", one_column(y))
        return labels

    def _check_support(self, y: Floats, weights: Floats, classes: NDArray[Any] | None) -> None:
        _require_every_class(np.einsum("i,ik", weights, y), classes)

    def _compile(self, y: Floats, weights: Floats) -> Loss:
        entropy = np.einsum("i,ik->", weights, entr(y))
        return SoftmaxLoss(by_response(y), weights, perfect=entropy)

    def _minus_two_log_likelihood(self, y: Floats, weights: Floats, deviances: Floats) -> Floats:
        return _minus_two_log_multinomial(y, weights, deviances)
