"""Which rows each fit is trained on, and which it holds out. The arguments here have been checked already."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices


class Fold(NamedTuple):
    """One split of the rows.

    Attributes
    ----------
    name
        What messages call it. No two folds of one validation have the same name.
    test
        The rows that are held out.
    train
        The rows that are fitted, of which one listed twice counts twice. None means all that are not held out.
    """

    name: Any
    test: Indices
    train: Indices | None = None

    def training_weights(self, weights: Floats) -> Floats:
        """Return a weight for each of the n rows, which is 0 for those that this fold does not fit."""
        if self.train is not None:
            return weights * np.bincount(self.train, minlength=len(weights))
        kept = weights.copy()
        kept[self.test] = 0
        return kept


def deal(n_folds: int, rng: np.random.Generator, strata: NDArray[Any] | None, weights: Floats) -> Indices:
    """Return a random fold for each row, so that every fold has its share of each value of ``strata``.

    The rows are shuffled, sorted by stratum, and dealt out in turn like cards. Those of weight 0 come last, so that
    they take no other row's turn. If ``strata`` is a measurement, every fold gets its share of the rare large values.
    """
    n = len(weights)
    order = np.argsort(rng.random(n))
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    if not weights.all():
        order = order[np.argsort(weights[order] == 0, kind="stable")]
    codes = np.empty(n, np.intp)
    codes[order] = np.arange(n) % n_folds
    return codes


def folds_from_codes(names: list[Any], codes: Indices) -> list[Fold]:
    """Return a fold for each name, which holds out the rows whose code is that name's position."""
    ends = np.bincount(codes).cumsum()
    tests = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    return [Fold(name, test) for name, test in zip(names, tests, strict=True)]


def complementary_halves(n_pairs: int, rng: np.random.Generator, strata: Indices | None, weights: Floats) -> list[Fold]:
    """Return pairs of random halves of the rows, in which each half holds out the other."""
    halves = []
    for pair in range(n_pairs):
        sides = deal(2, rng, strata, weights)
        for side in (0, 1):
            halves.append(Fold((pair, side), np.flatnonzero(sides == side)))
    return halves


def count_repeats(folds: list[Fold], weights: Floats) -> float:
    """Return the mean number of folds that hold out a row, among the rows of positive weight that any fold does."""
    times_held = np.zeros(len(weights), np.intp)
    for fold in folds:
        times_held[fold.test] += 1
    return float(times_held[(times_held > 0) & (weights > 0)].mean())
