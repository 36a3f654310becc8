"""Ways to find pairs worth adding to a working set."""

import numpy as np

from .._core import threads
from .._core.types import Floats, Indices, index_range
from . import compiled
from .pairs import ROUNDING, Candidates, Pairs
from .problem import heights

LEAF = 64
_NEIGHBOURS = 8
_SMALLEST_SAMPLE = 32
_NEIGHBOURHOOD = 32 * LEAF


def spatial_order(points: Floats) -> Indices:
    """The order of a k-d tree's leaves, so that each run of `LEAF` points is a compact block."""
    order, pending = index_range(len(points)), [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start > LEAF:
            cell = points[order[start:stop]]
            half = LEAF * -((start - stop) // (2 * LEAF))
            order[start:stop] = order[start:stop][np.argsort(cell[:, cell.var(axis=0).argmax()], kind="stable")]
            pending += [(start, start + half), (start + half, stop)]
    return order


def _listed(planes: Indices, found: Indices) -> Candidates:
    real = found >= 0
    return np.repeat(planes, real.sum(axis=1)), found[real]


def neighbours(points: Floats) -> Candidates:
    """Each point with itself and a few near ones, for points in `spatial_order`."""
    found = []
    for start in range(0, len(points), _NEIGHBOURHOOD):
        cell = points[start : start + _NEIGHBOURHOOD]
        squares = heights(cell, cell) / 2
        nearest = compiled.top(
            cell, np.full(len(cell), -4 * squares.max() - 1), cell, -squares, _NEIGHBOURS + 1, threads.count()
        )
        found.append(np.where(nearest >= 0, nearest + start, -1))
    return _listed(index_range(len(points)), np.concatenate(found))


def highest_planes(queries: Floats, slopes: Floats, levels: Floats) -> Indices:
    """For each query, the plane ``levels[i] + slopes[i] . query`` that is highest there."""
    flattest = heights(slopes, slopes).argmin()
    floors = levels[flattest] + np.einsum("ij,j->i", queries, slopes[flattest])
    found = compiled.top(queries, floors, np.ascontiguousarray(slopes), levels, 1, threads.count())[:, 0]
    return np.where(found >= 0, found, flattest)


def most_violated(
    pairs: Pairs,
    values: Floats,
    slopes: Floats,
    keep: int,
    rng: np.random.Generator,
    *,
    planes: Indices | None = None,
    sample: int | None = None,
    margin: Floats | float = 0.0,
) -> Candidates:
    """For each plane, the ``keep`` points outside the working set that are furthest below it, by over ``margin``.

    ``planes`` limits the search to those planes, and ``sample`` to that many random points for each.
    """
    points, order = pairs.points, rng.permutation(len(values))
    planes = index_range(len(values)) if planes is None else planes
    floors = (heights(points, slopes) - values)[planes]
    floors += margin + ROUNDING * (1 + np.abs(floors))
    skip = pairs.starts[planes], pairs.starts[planes + 1], np.argsort(order)[pairs.targets]
    found = compiled.top(slopes[planes], floors, points[order], -values[order], keep, threads.count(), skip, sample)
    planes, places = _listed(planes, found)
    return planes, order[places]


class WideningSearch:
    """Grows a working set from ever larger samples of the points, and in the end from all of them.

    Early on, a full scan would pair every plane with the same few lowest points. So each point takes only so
    many new planes at a time, and the sample narrows again if that turns many away.
    """

    def __init__(self, rng: np.random.Generator, sample: int = _SMALLEST_SAMPLE) -> None:
        self._rng, self._sample = rng, sample

    def grow(self, pairs: Pairs, values: Floats, slopes: Floats) -> Pairs:
        n, d = slopes.shape
        keep = min(d + 1, 16)
        # Where the fit is flat, half of all pairs are violated by a hair. They go away when the worst do.
        usual = np.maximum(pairs.violations(values, slopes), 0).sum() / max(np.count_nonzero(pairs.multipliers), n)
        planes, targets = most_violated(pairs, values, slopes, keep, self._rng, sample=self._sample, margin=1.5 * usual)
        room = 4 * keep + np.bincount(pairs.targets, minlength=n)
        taken = self._rng.random(len(targets)) * np.bincount(targets, minlength=n)[targets] < room[targets]
        crowded, scarce = np.count_nonzero(~taken) > 0.15 * n * keep, len(targets) < 0.5 * n * keep
        self._sample = min(max(int(self._sample * (0.5 if crowded else 4 if scarce else 1.5)), _SMALLEST_SAMPLE), n)
        return pairs.extend((planes[taken], targets[taken])) if len(targets) else pairs
