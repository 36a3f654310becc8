"""A working set of pairs, which are the constraints of convex regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._core import threads
from .._core.types import Floats, Indices, Mask, index_range
from . import compiled

Candidates = tuple[Indices, Indices]  # planes, in increasing order, and their targets

# These are in standard units, and chosen by hand.
NEGLIGIBLE_VIOLATION = 1e-12
LIGHTEST_WEIGHT = 1e-2  # a smaller weight counts as this where it only sets a scale


@dataclass(frozen=True)
class PairSet:
    """Plane i must not be above the points ``targets[starts[i]:starts[i + 1]]``, and each pair has a multiplier."""

    points: Floats
    starts: Indices
    targets: Indices
    multipliers: Floats

    @classmethod
    def of(cls, points: Floats, planes: Indices, targets: Indices, multipliers: Floats | None = None) -> Self:
        """Return the set of these pairs, which are in order of plane. The multipliers are 0 by default."""
        starts = np.searchsorted(planes, index_range(len(points) + 1))
        if multipliers is None:
            multipliers = np.zeros(len(planes))
        return cls(points, starts, np.ascontiguousarray(targets, np.intp), multipliers)

    @classmethod
    def empty(cls, points: Floats) -> Self:
        return cls.of(points, np.empty(0, np.intp), np.empty(0, np.intp))

    def __len__(self) -> int:
        return len(self.targets)

    @cached_property
    def planes(self) -> Indices:
        """Return each pair's plane."""
        return np.repeat(index_range(len(self.points)), np.diff(self.starts))

    def scales(self, weights: Floats) -> Floats:
        """Return the root of each pair's lighter weight. A pair need be enforced only as hard as that point resists."""
        roots = np.sqrt(np.maximum(weights, LIGHTEST_WEIGHT))
        return np.minimum(np.repeat(roots, np.diff(self.starts)), roots[self.targets])

    def with_multipliers(self, multipliers: Floats) -> Self:
        return type(self)(self.points, self.starts, self.targets, multipliers)

    def select(self, keep: Mask) -> Self:
        kept = np.flatnonzero(keep)
        return type(self)(self.points, np.searchsorted(kept, self.starts), self.targets[kept], self.multipliers[kept])

    def extend(self, candidates: Candidates) -> Self:
        """Return this set with those of the candidates that are new, at multiplier 0."""
        starts, targets, places = compiled.merge_pairs(self.starts, self.targets, *candidates)
        multipliers = np.zeros(len(targets))
        multipliers[places] = self.multipliers
        return type(self)(self.points, starts, targets, multipliers)

    def prune(self, values: Floats, slopes: Floats) -> Self:
        """Return the pairs with a multiplier and, of the others, the n (d + 1) that are nearest to being violated."""
        slacks = -self.violations(values, slopes)
        idle_slacks = slacks[self.multipliers == 0]
        most_idle = values.size + slopes.size
        if len(idle_slacks) <= most_idle:
            return self
        threshold = np.partition(idle_slacks, most_idle)[most_idle]
        return self.select((self.multipliers > 0) | (slacks < threshold))

    def violations(self, values: Floats, slopes: Floats) -> Floats:
        """Return how far each pair's plane is above the value at its target."""
        return compiled.violations(self.points, self.starts, self.targets, values, slopes, threads.count())

    def value_gradient(self, multipliers: Floats | None = None) -> Floats:
        """Return the (n,) gradient of ``multipliers . violations`` in the values. The default is the set's own."""
        if multipliers is None:
            multipliers = self.multipliers
        return compiled.value_gradient(self.starts, self.targets, multipliers)

    def slope_gradient(self, multipliers: Floats | None = None) -> Floats:
        """Return the (n, d) gradient of ``multipliers . violations`` in the slopes. The default is the set's own."""
        if multipliers is None:
            multipliers = self.multipliers
        return compiled.slope_gradient(self.points, self.starts, self.targets, multipliers, threads.count())
