"""How well a fold's held-out rows are predicted."""

import numpy as np

from .._core import checks
from .._core.types import Floats, Indices
from .._validation.splits import Fold
from ..families import Gaussian, MultiGaussian, Surv
from ..families._response import Response
from .ranking import Pairs, class_pairs, survival_pairs

TITLES = {
    "deviance": "mean deviance",
    "mse": "mean squared error",
    "mae": "mean absolute error",
    "auc": "area under the ROC curve",
    "error": "misclassification rate",
    "concordance": "concordance",
}
MAXIMISED = ("auc", "concordance")


def as_losses(name: str, scores: Floats) -> Floats:
    return 1 - scores if name in MAXIMISED else scores


class Measure:
    """One measure on one data set. Linear predictors have shape (lambdas, K, rows), as the solver's have."""

    def __init__(self, name: str, response: Response, weights: Floats) -> None:
        self.name = checks.choice("measure", name, TITLES)
        self.response, self.weights = response, weights
        self.family, self.y = response.family, response.values
        self.by_row = isinstance(self.y, np.ndarray)
        suitable = ["deviance"] + ["mse", "mae"] * self.by_row + ["auc", "error"] * (response.classes is not None)
        suitable += ["concordance"] * isinstance(self.y, Surv)
        if name not in suitable:
            raise ValueError(
                f"measure must be one of {', '.join(map(repr, suitable))} for {self.family!r}, not {name!r}"
            )

    def obstacle(self, fold: Fold) -> str | None:
        """Why the measure is not defined on this fold, if it is not."""
        if not self.weights[fold.test].any():
            return "it holds out no row of positive weight"
        if self.name in MAXIMISED and not all(pairs.exist() for pairs in self._pairs(fold.test)):
            return f"its held-out rows {'lack a class' if self.name == 'auc' else 'have no events that can be ranked'}"
        return None

    def lacks_events(self, fold: Fold) -> bool:
        return isinstance(self.y, Surv) and not (self.weights * self.y.event)[fold.test].any()

    @property
    def needs_every_row(self) -> bool:
        return self.name == "deviance" and not self.by_row

    def score(self, fold: Fold, eta: Floats) -> Floats:
        """The measure at each lambda, from the held-out rows' linear predictors, or all if `needs_every_row`."""
        if self.needs_every_row:
            return self._added_deviance(fold, eta)
        if self.name in MAXIMISED:
            scores = eta if eta.shape[1] == 1 else self._means(eta)
            columns = enumerate(self._pairs(fold.test))
            return np.mean([[pairs.share_in_order(row) for row in scores[:, k]] for k, pairs in columns], axis=0)
        weights = self.weights[fold.test]
        if not (counted := weights > 0).all():  # an overflow there must not spoil the sum
            eta = np.ascontiguousarray(eta[..., counted])
        rows, weights = fold.test[counted], weights[counted] / weights.sum()
        if self.name == "deviance" and type(self.family) not in (Gaussian, MultiGaussian):  # theirs is the mse
            return self._deviance(weights, eta, rows)
        y = self.y[rows]
        if self.name == "error":
            wrong = np.where(eta[:, 0] > 0, 1 - y, y) if y.ndim == 1 else 1 - y[np.arange(len(y)), eta.argmax(axis=1)]
            return np.einsum("li,i", wrong, weights)
        errors = self._means(eta) - y.reshape(len(y), -1).T
        return np.einsum("lki,i->l", (np.abs if self.name == "mae" else np.square)(errors, out=errors), weights)

    def _means(self, eta: Floats) -> Floats:
        if self.y.ndim == 1:
            return self.family.inverse_link(eta[:, 0].T).T[:, None]
        return self.family.inverse_link(eta.transpose(2, 0, 1)).transpose(1, 2, 0)

    def _deviance(self, weights: Floats, eta: Floats, rows: Indices | None = None) -> Floats:
        loss = self.response.loss(weights / weights.sum(), rows)
        return 2 * weights.sum() * np.array([loss(np.ascontiguousarray(row))[0] for row in eta])

    def _added_deviance(self, fold: Fold, eta: Floats) -> Floats:
        """What the held-out rows add to the training rows' deviance (Verweij and van Houwelingen).

        A Cox loss on the held-out rows alone would have risk sets too small to say much, or anything for one row.
        """
        held = self.weights * np.bincount(fold.test, minlength=len(self.weights))
        kept = fold.training_weights(self.weights)
        return (self._deviance(kept + held, eta) - self._deviance(kept, eta)) / held.sum()

    def _pairs(self, rows: Indices) -> list[Pairs]:
        y, weights = self.y[rows], self.weights[rows]
        if isinstance(y, Surv):
            return [survival_pairs(y, weights)]
        return [class_pairs(shares, weights) for shares in y.reshape(len(y), -1).T]
