"""How well a fold's held-out rows are predicted."""

import numpy as np

from .._core import checks
from .._core.types import Floats, Indices
from .._validation import Fold
from ..families._internal import Response
from .ranking import ComparablePairs, class_pairs, survival_pairs

TITLES = {
    "deviance": "mean deviance",
    "mse": "mean squared error",
    "mae": "mean absolute error",
    "auc": "area under the ROC curve",
    "error": "misclassification rate",
    "concordance": "concordance",
}
MAXIMISED = ("auc", "concordance")  # these are the shares of pairs that are put in order


def as_losses(name: str, scores: Floats) -> Floats:
    """Return the scores of the named measure, turned so that 0 is perfect and less is better."""
    return 1 - scores if name in MAXIMISED else scores


class Measure:
    """One measure on one data set. Linear predictors have shape (lambdas, K, rows), as the solver's have.

    Attributes
    ----------
    name, response
    weights : ndarray of shape (n,)
    needs_every_row
        Whether a score needs the linear predictors of all n rows, because the loss is not a sum over the rows.
    """

    def __init__(self, name: str, response: Response, weights: Floats) -> None:
        self.name = checks.choice("measure", name, TITLES)
        suitable = _suitable_measures(response)
        if name not in suitable:
            raise ValueError(
                f"measure must be one of {', '.join(map(repr, suitable))} for {response.family!r}, not {name!r}"
            )
        self.response = response
        self.weights = weights
        self.needs_every_row = name == "deviance" and not _is_by_row(response)

    def obstacle(self, fold: Fold) -> str | None:
        """Return why the measure is not defined on this fold, or None if it is."""
        if not self.weights[fold.test].any():
            return "it holds out no row of positive weight"
        if self.name not in MAXIMISED or all(pairs.exist() for pairs in self._pairs(fold.test)):
            return None
        if self.name == "auc":
            return "its held-out rows lack a class"
        return "its held-out rows have no events that can be ranked"

    def lacks_events(self, fold: Fold) -> bool:
        """Return whether y holds survival times, and the fold holds out no event of positive weight."""
        events = self.response.events
        return events is not None and not self.weights[fold.test][events[fold.test]].any()

    def score(self, fold: Fold, eta: Floats) -> Floats:
        """Return the measure at each lambda. ``eta`` has the held-out rows, or all of them if `needs_every_row`."""
        if self.needs_every_row:
            return self._added_deviance(fold, eta)
        if self.name in MAXIMISED:
            return self._share_in_order(fold.test, eta)
        weights = self.weights[fold.test]
        counted = weights > 0
        if not counted.all():  # an overflow in the other rows must not spoil the sum
            eta = np.ascontiguousarray(eta[..., counted])
        return self._mean_over_rows(fold.test[counted], weights[counted] / weights.sum(), eta)

    def _mean_over_rows(self, rows: Indices, weights: Floats, eta: Floats) -> Floats:
        """Return the mean of a measure that has a value for each row, under positive weights that sum to 1."""
        response = self.response
        deviance_is_mse = response.is_built_in and response.traits.is_least_squares
        if self.name == "deviance" and not deviance_is_mse:
            return self._deviance(weights, eta, rows)
        y = response.values[rows]
        if self.name == "error":
            return np.einsum("li,i", _misclassified(y, eta), weights)
        errors = self._means(eta) - y.reshape(len(y), -1).T
        if self.name == "mae":
            np.abs(errors, out=errors)
        else:
            np.square(errors, out=errors)
        return np.einsum("lki,i->l", errors, weights)

    def _share_in_order(self, rows: Indices, eta: Floats) -> Floats:
        """Return the AUC or the concordance. With several classes it is the mean of each one's against the rest."""
        scores = eta if eta.shape[1] == 1 else self._means(eta)
        by_class = []
        for k, pairs in enumerate(self._pairs(rows)):
            by_class.append([pairs.share_in_order(at_lambda) for at_lambda in scores[:, k]])
        return np.mean(by_class, axis=0)

    def _means(self, eta: Floats) -> Floats:
        """Return the predicted means, in the shape of ``eta``. The family's link takes the rows first."""
        inverse_link = self.response.family.inverse_link
        if self.response.values.ndim == 1:
            return inverse_link(eta[:, 0].T).T[:, None]
        return inverse_link(eta.transpose(2, 0, 1)).transpose(1, 2, 0)

    def _deviance(self, weights: Floats, eta: Floats, rows: Indices | None = None) -> Floats:
        """Return the weighted total of the deviance over some rows, or over all."""
        loss = self.response.loss(weights / weights.sum(), rows)
        return 2 * weights.sum() * np.array([loss(np.ascontiguousarray(at_lambda))[0] for at_lambda in eta])

    def _added_deviance(self, fold: Fold, eta: Floats) -> Floats:
        """Return what the held-out rows add to the training rows' deviance (Verweij and van Houwelingen).

        A Cox loss on the held-out rows alone would have risk sets too small to say much, or anything for one row.
        """
        held_out = self.weights * np.bincount(fold.test, minlength=len(self.weights))
        training = fold.training_weights(self.weights)
        return (self._deviance(training + held_out, eta) - self._deviance(training, eta)) / held_out.sum()

    def _pairs(self, rows: Indices) -> list[ComparablePairs]:
        """Return the pairs among these rows for each linear predictor."""
        y = self.response.values[rows]
        weights = self.weights[rows]
        if self.response.events is not None:
            return [survival_pairs(y, weights)]
        return [class_pairs(shares, weights) for shares in y.reshape(len(y), -1).T]


def _is_by_row(response: Response) -> bool:
    """Return whether y is a plain array, in which each row can be compared with its own prediction."""
    return isinstance(response.values, np.ndarray)


def _suitable_measures(response: Response) -> list[str]:
    names = ["deviance"]
    if _is_by_row(response):
        names += ["mse", "mae"]
    if response.classes is not None:
        names += ["auc", "error"]
    if response.events is not None:
        names.append("concordance")
    return names


def _misclassified(y: Floats, eta: Floats) -> Floats:
    """Return the share of each row that is not in its predicted class, with the shape (lambdas, rows)."""
    if y.ndim == 1:
        return np.where(eta[:, 0] > 0, 1 - y, y)
    return 1 - y[np.arange(len(y)), eta.argmax(axis=1)]
