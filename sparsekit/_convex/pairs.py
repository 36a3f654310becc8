"""A working set of constraints."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._core import threads
from .._core.types import Floats, Indices, Mask, index_range
from . import compiled

Candidates = tuple[Indices, Indices]  # planes, in increasing order, and their targets

ROUNDING = 1e-12  # a smaller violation is no violation
LIGHTEST = 1e-2  # a smaller weight counts as this where it only sets a scale


@dataclass(frozen=True)
class Pairs:
    """Plane i must not be above the points ``targets[starts[i]:starts[i + 1]]``; each pair has a multiplier."""

    points: Floats
    starts: Indices
    targets: Indices
    multipliers: Floats

    @classmethod
    def of(cls, points: Floats, planes: Indices, targets: Indices, multipliers: Floats | None = None) -> Self:
        """From pairs in order of plane."""
        starts = np.searchsorted(planes, index_range(len(points) + 1))
        multipliers = np.zeros(len(planes)) if multipliers is None else multipliers
        return cls(points, starts, np.ascontiguousarray(targets, np.intp), multipliers)

    @classmethod
    def none(cls, points: Floats) -> Self:
        return cls.of(points, np.empty(0, np.intp), np.empty(0, np.intp))

    def __len__(self) -> int:
        return len(self.targets)

    @cached_property
    def planes(self) -> Indices:
        return np.repeat(index_range(len(self.points)), np.diff(self.starts))

    def scales(self, weights: Floats) -> Floats:
        """The root of how stiffly to enforce each pair: as stiffly as its lighter point resists."""
        roots = np.sqrt(np.maximum(weights, LIGHTEST))
        return np.minimum(np.repeat(roots, np.diff(self.starts)), roots[self.targets])

    def priced(self, multipliers: Floats) -> Self:
        return type(self)(self.points, self.starts, self.targets, multipliers)

    def select(self, keep: Mask) -> Self:
        kept = np.flatnonzero(keep)
        return type(self)(self.points, np.searchsorted(kept, self.starts), self.targets[kept], self.multipliers[kept])

    def extend(self, candidates: Candidates) -> Self:
        """With those of the candidates that are new, at multiplier 0."""
        starts, targets, places = compiled.merge(self.starts, self.targets, *candidates)
        multipliers = np.zeros(len(targets))
        multipliers[places] = self.multipliers
        return type(self)(self.points, starts, targets, multipliers)

    def prune(self, values: Floats, slopes: Floats) -> Self:
        """Keep the pairs with a multiplier and, of the others, the n (d + 1) that are nearest to being violated."""
        violations, spare = self.violations(values, slopes), values.size + slopes.size
        idle = -violations[self.multipliers == 0]
        if len(idle) <= spare:
            return self
        return self.select((self.multipliers > 0) | (-violations < np.partition(idle, spare)[spare]))

    def violations(self, values: Floats, slopes: Floats) -> Floats:
        return compiled.violations(self.points, self.starts, self.targets, values, slopes, threads.count())

    def shift(self) -> Floats:
        return compiled.shift(self.starts, self.targets, self.multipliers)

    def tilt(self) -> Floats:
        return compiled.tilt(self.points, self.starts, self.targets, self.multipliers, threads.count())
