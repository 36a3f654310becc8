"""Ways to find pairs worth adding to a working set. All are uses of the one scan, `compiled.best_items`."""

import math

import numpy as np

from .._core import threads
from .._core.types import Floats, Indices, index_range
from . import compiled
from .pairs import NEGLIGIBLE_VIOLATION, Candidates, PairSet
from .problem import row_dots

# All of these are chosen by hand.
LEAF = 64  # points in a leaf of the k-d tree
_NEIGHBOURS = 8
_NEIGHBOURHOOD = 32 * LEAF  # consecutive points among which neighbours are sought
_MOST_NEW_PAIRS = 16  # for one plane in one search

# These belong to the widening search.
_SMALLEST_SAMPLE = 32
_MARGIN = 1.5  # a new pair's violation must be this many times the working set's mean
_ARRIVALS = 4  # a point takes this many times the pairs that a plane may add, besides as many as it has
_CROWDED = 0.15  # a search is crowded if it refuses this share of the most pairs that it could find
_SCARCE = 0.5  # pairs are scarce if it finds less than this share
_GROWTH_IF_CROWDED = 0.5  # of the sample
_GROWTH_IF_SCARCE = 4
_USUAL_GROWTH = 1.5


def spatial_order(points: Floats) -> Indices:
    """Return the order of a k-d tree's leaves, in which each run of `LEAF` points is a compact block."""
    order = index_range(len(points))
    pending = [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start > LEAF:
            cell = points[order[start:stop]]
            widest = cell.var(axis=0).argmax()
            order[start:stop] = order[start:stop][np.argsort(cell[:, widest], kind="stable")]
            middle = start + LEAF * math.ceil((stop - start) / (2 * LEAF))
            pending += [(start, middle), (middle, stop)]
    return order


def _as_candidates(planes: Indices, found: Indices) -> Candidates:
    """Return the pairs of each plane with its row of ``found``, in which -1 is an empty place."""
    is_found = found >= 0
    return np.repeat(planes, is_found.sum(axis=1)), found[is_found]


def neighbours(points: Floats) -> Candidates:
    """Return the pairs of each point with itself and a few near ones. The points must be in `spatial_order`."""
    found = []
    for start in range(0, len(points), _NEIGHBOURHOOD):
        cell = points[start : start + _NEIGHBOURHOOD]
        # The nearest item to a query has the largest query . item - |item|^2 / 2.
        half_squares = row_dots(cell, cell) / 2
        below_all = np.full(len(cell), -4 * half_squares.max() - 1)
        nearest = compiled.best_items(
            cell, below_all, cell, -half_squares, keep=_NEIGHBOURS + 1, threads=threads.count()
        )
        found.append(np.where(nearest >= 0, nearest + start, -1))
    return _as_candidates(index_range(len(points)), np.concatenate(found))


def highest_planes(queries: Floats, slopes: Floats, intercepts: Floats) -> Indices:
    """Return, for each query, the plane i whose ``intercepts[i] + slopes[i] . query`` is highest."""
    flattest = row_dots(slopes, slopes).argmin()
    floors = intercepts[flattest] + np.einsum("ij,j->i", queries, slopes[flattest])
    slopes = np.ascontiguousarray(slopes)
    found = compiled.best_items(queries, floors, slopes, intercepts, keep=1, threads=threads.count())[:, 0]
    return np.where(found >= 0, found, flattest)


def new_pairs_per_plane(d: int) -> int:
    """Return how many pairs a plane should gain in one search. It takes d + 1 to fix a plane."""
    return min(d + 1, _MOST_NEW_PAIRS)


def most_violated(
    pairs: PairSet,
    values: Floats,
    slopes: Floats,
    rng: np.random.Generator,
    *,
    keep: int,
    planes: Indices | None = None,
    sample: int | None = None,
    margin: Floats | float = 0.0,
) -> Candidates:
    """Return each plane's ``keep`` most violated pairs outside the working set, of those violated by over ``margin``.

    ``planes`` limits the search to those planes, and ``sample`` to that many random points for each.
    """
    points = pairs.points
    if planes is None:
        planes = index_range(len(values))
    floors = (row_dots(points, slopes) - values)[planes]
    floors += margin + NEGLIGIBLE_VIOLATION * (1 + np.abs(floors))
    # The scan samples a run of items, so they are shuffled.
    order = rng.permutation(len(values))
    present = pairs.starts[planes], pairs.starts[planes + 1], np.argsort(order)[pairs.targets]
    found = compiled.best_items(
        slopes[planes],
        floors,
        points[order],
        -values[order],
        keep=keep,
        threads=threads.count(),
        skip=present,
        window=sample,
    )
    planes, places = _as_candidates(planes, found)
    return planes, order[places]


class WideningSearch:
    """This search grows a working set from ever larger samples of the points, and in the end from all of them.

    Early on, a full scan would pair every plane with the same few lowest points. So each point takes only so
    many new planes at a time, and the sample narrows again if that turns many away.
    """

    def __init__(self, rng: np.random.Generator, sample: int = _SMALLEST_SAMPLE) -> None:
        self._rng = rng
        self._sample = sample

    def grow(self, pairs: PairSet, values: Floats, slopes: Floats) -> PairSet:
        """Return the working set with more of the pairs that these values and slopes violate."""
        n, d = slopes.shape
        keep = new_pairs_per_plane(d)
        # Where the fit is flat, half of all pairs are violated by a hair. They go away when the worst do.
        total_violation = np.maximum(pairs.violations(values, slopes), 0).sum()
        margin = _MARGIN * (total_violation / max(np.count_nonzero(pairs.multipliers), n))
        planes, targets = most_violated(pairs, values, slopes, self._rng, keep=keep, sample=self._sample, margin=margin)

        # A candidate is taken with probability room / demand.
        room = _ARRIVALS * keep + np.bincount(pairs.targets, minlength=n)
        demand = np.bincount(targets, minlength=n)
        taken = self._rng.random(len(targets)) * demand[targets] < room[targets]

        if np.count_nonzero(~taken) > _CROWDED * n * keep:
            growth = _GROWTH_IF_CROWDED
        elif len(targets) < _SCARCE * n * keep:
            growth = _GROWTH_IF_SCARCE
        else:
            growth = _USUAL_GROWTH
        self._sample = min(max(int(self._sample * growth), _SMALLEST_SAMPLE), n)
        if not len(targets):
            return pairs
        return pairs.extend((planes[taken], targets[taken]))
