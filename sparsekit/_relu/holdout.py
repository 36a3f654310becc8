"""The rows on which a decay is chosen: how they are set aside, and how a network is scored on them."""

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np

from .._core.errors import warn
from .._core.types import Floats, Mask
from .curve import HeldOutLoss

# These were chosen by hand.
_ENOUGH_HELD = 400  # rows over all the splits, after which no further split is made
_ROWS_PER_TRIMMED = 500  # the trimmed loss leaves out one row in this many


class DenseRows(NamedTuple):
    """Encoded rows with one target each. If ``has_classes``, the targets are the codes 0, 1, ... as floats."""

    X: Floats
    y: Floats
    weights: Floats
    has_classes: bool

    def merged(self) -> "DenseRows":
        """Return the distinct rows that count, with their total weights, so that none is both fitted and held out."""
        counted = self.weights > 0
        rows, places = np.unique(np.column_stack([self.X, self.y])[counted], axis=0, return_inverse=True)
        totals = np.bincount(places.ravel(), self.weights[counted]).astype(np.float64)
        return DenseRows(rows[:, :-1], rows[:, -1], totals, self.has_classes)

    def take(self, rows: Mask) -> "DenseRows":
        """Return a copy of some of the rows."""
        return DenseRows(self.X[rows], self.y[rows], self.weights[rows], self.has_classes)

    def score(self, eta: Floats) -> HeldOutLoss:
        """Return the log loss, or half the squared error, of a linear predictor of shape (n,) or (n, K)."""
        losses = _log_losses(self.y, eta) if self.has_classes else (self.y - eta) ** 2 / 2
        terms = np.sort(losses * self.weights) / self.weights.sum()
        n_kept = len(terms) - len(terms) // _ROWS_PER_TRIMMED
        return HeldOutLoss(mean=float(terms.sum()), trimmed=float(terms[:n_kept].sum()))


def _log_losses(codes: Floats, eta: Floats) -> Floats:
    scores = eta if eta.ndim == 2 else np.column_stack([np.zeros_like(eta), eta])
    return np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(codes)), codes.astype(np.intp)]


def hold_out(rows: DenseRows, fraction: float, most_splits: int, rng: np.random.Generator) -> list[Mask]:
    """Return disjoint sets of rows to hold out, each with about that fraction. Each leaves a row of every class.

    There may be none, with a warning, if classes have a single distinct row, as they can in a table of factors.
    """
    y = rows.y
    n = len(y)
    size = ceil(fraction * n)
    n_splits = min(most_splits, n // size, ceil(_ENOUGH_HELD / size))
    masks = []
    for held in _spread_samples(y, size, n_splits, rng):
        if rows.has_classes:
            for lost_class in np.setdiff1d(y, y[~held]):
                held[np.argmax(y == lost_class)] = False
        if held.any() and not held.all():
            masks.append(held)
    if masks:
        return masks
    if not rows.has_classes or size == n:
        raise ValueError(
            f"n_samples={n} distinct rows cannot be split with validation_fraction={fraction}: "
            "give alpha, or X_val and y_val"
        )
    warn(
        "nothing held out",
        f"none of the {n} distinct rows could be held out without losing a class, so alpha is chosen on "
        "the training rows: give alpha, or X_val and y_val",
    )
    return []


def _spread_samples(y: Floats, size: int, n_samples: int, rng: np.random.Generator) -> Iterator[Mask]:
    """Yield disjoint samples. Each takes one row from each of ``size`` equal stretches of the sorted rows left."""
    remaining = np.lexsort([rng.random(len(y)), y])
    for _ in range(n_samples):
        places = (np.arange(size) + rng.random(size)) * len(remaining) / size
        held = np.zeros(len(y), bool)
        held[remaining[places.astype(np.intp)]] = True
        remaining = remaining[~held[remaining]]
        yield held
