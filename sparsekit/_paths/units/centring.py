"""Centres the effects of a factor that no penalty holds in place.

The indicators of a factor sum to 1, so any number may move from the intercept to all of its levels. A penalty decides
that number. Without one it is arbitrary, and so is the prediction for a new level, which gets the intercept alone. The
levels are therefore given a weighted mean of zero. The same goes for any basis whose columns sum to 1.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.groups import Groups
from ..._core.types import Floats, Indices, Mask, index_range
from ...matrix._internal import Operator
from .interactions import places_of

_SUMS_TO_ONE = 1e-13  # for each column: the rounding error in a row's sum
_TIED = 1e-13  # neighbouring coefficients that differ by this share of the largest are equal but for rounding


class LevelCentring:
    """Finds the factors among the columns of X, reading each at most once. ``weights`` sum to 1.

    ``is_ordered`` marks the groups under a `Monotone` constraint, whose coefficients may only move all together.
    """

    def __init__(self, X: Operator, groups: Groups, means: Floats, weights: Floats, is_ordered: Mask) -> None:
        self._X = X
        self._groups = groups
        self._means = means
        self._weights = weights
        self._is_ordered = is_ordered
        self._factors: dict[int, list[Indices]] = {}

    def centre(self, coefs: Any, is_free: Callable[[int, Floats], Mask], candidates: Indices) -> tuple[Any, Floats]:
        """Return centred coefficients, and what each fit's intercepts gain, with shape (L, K).

        Only the groups among ``candidates`` are looked at. ``is_free`` takes one of them and its coefficients, of shape
        (L, columns, K), and marks those on which the objective is flat.
        """
        K = self._groups.K
        count = coefs.shape[0]
        gains = np.zeros((count, K))
        replacements = []
        for group in self._plausible(candidates).tolist():
            if not (factors := self._factors_in(group)):
                continue
            columns = self._groups.columns(np.array([group]))
            places = places_of(columns, K)
            before = coefs[:, places].toarray().reshape(count, -1, K)
            free = is_free(group, before)
            after = before.copy()
            gain = np.zeros((count, K))
            for levels in factors:
                mean = np.einsum("j,ijk->ik", self._means[columns[levels]], before[:, levels])
                moves = np.all(free[:, levels], axis=1, keepdims=True)
                mean *= moves[:, 0]
                if self._is_ordered[group]:
                    after = np.where(moves, _with_exact_ties(after), after)
                after[:, levels] -= mean[:, None]
                gain += mean
            # A concave penalty is flat only far from zero, and centring may bring a group back from there.
            stays_free = (is_free(group, after) | ~free | (after == before)).all(axis=(1, 2))
            gains[stays_free] += gain[stays_free]
            is_changed = (after != before) & stays_free[:, None, None]
            rows, within = np.nonzero(is_changed.reshape(count, -1))
            replacements.append((before[is_changed], after[is_changed], rows, places[within]))
        if not replacements:
            return coefs, gains
        old, new, rows, places = map(np.concatenate, zip(*replacements, strict=True))
        # Adding the difference in one step would round it, and so break ties.
        centred = coefs - sp.csr_array((old, (rows, places)), coefs.shape)
        centred += sp.csr_array((new, (rows, places)), coefs.shape)
        centred.sort_indices()
        return centred, gains

    def _plausible(self, candidates: Indices) -> Indices:
        """Return the candidates that are ordered or have a run of columns whose means sum to about 1."""
        columns = self._groups.columns(candidates)
        owners = candidates.repeat(self._groups.sizes[candidates])
        starts_run = np.diff(owners, prepend=-1) != 0
        if (own_labels := self._X.matrix.groups) is not None:
            labels = np.asarray(own_labels)[columns]
            starts_run[1:] |= labels[1:] != labels[:-1]
        runs = np.cumsum(starts_run) - 1
        sums_to_one = np.abs(np.bincount(runs, self._means[columns]) - 1) <= 2 * _SUMS_TO_ONE * np.bincount(runs)
        return np.unique(owners[sums_to_one[runs] | self._is_ordered[owners]])

    def _factors_in(self, group: int) -> list[Indices]:
        """Return, for each factor in a group, the places of the levels that occur among the group's columns."""
        if group not in self._factors:
            columns = self._groups.columns(np.array([group]))
            candidates = [index_range(len(columns))] if self._is_ordered[group] else self._occurring_runs(columns)
            self._factors[group] = [levels for levels in candidates if self._sums_to_one(columns[levels])]
        return self._factors[group]

    def _occurring_runs(self, columns: Indices) -> list[Indices]:
        """Split some columns by the matrix's own groups, and leave out those whose mean is zero."""
        own_labels = self._X.matrix.groups
        labels = np.zeros(len(columns)) if own_labels is None else np.asarray(own_labels)[columns]
        runs = np.split(index_range(len(columns)), np.flatnonzero(labels[1:] != labels[:-1]) + 1)
        return [run[self._means[columns[run]] != 0] for run in runs]

    def _sums_to_one(self, columns: Indices) -> bool:
        error = _SUMS_TO_ONE * len(columns)
        if len(columns) < 2 or abs(self._means[columns].sum() - 1) > error:
            return False
        sums = self._X.combine(columns, np.ones((len(columns), 1)))[self._weights > 0]
        return bool(np.abs(sums - 1).max() <= error)


def _with_exact_ties(coefs: Floats) -> Floats:
    """Return ordered coefficients, of shape (L, levels, K), with no rounding error between tied neighbours.

    Centring may leave nothing but that error, which would then pass for a step at which the constraint does not bind.
    """
    rounding = _TIED * np.abs(coefs).max(axis=1, keepdims=True)
    starts_run = np.abs(np.diff(coefs, axis=1, prepend=np.inf)) > rounding
    levels = index_range(coefs.shape[1])[:, None]
    first_of_run = np.maximum.accumulate(levels * starts_run, axis=1)
    return np.take_along_axis(coefs, first_of_run, axis=1)
