"""The maximum f of a set of planes, and its Moreau envelope ``min over z of f(z) + |z - query|^2 / (2 * smooth)``.

Write z as the query plus a move u, and f(z) as f(query) plus a rise t. In suitable units each query then minimises

    curvature * |u|^2 / 2 + t   subject to   depth_i + slopes_i . u <= t   for every plane i,

where depth_i, which is not positive, is plane i at the query less f(query). That is a slope's own problem in d + 1
columns: (u, t) is the slope of a point at the origin, and each plane is a target at (slopes_i, -1). So `SlopeSolver`
does it, by the method of multipliers on a growing set of planes, until bounds from above and below meet.
"""

import math

import numpy as np

from .._core import threads
from .._core.types import Floats, index_range
from . import compiled
from .compiled import SlopeSet, SlopeSolver
from .pairs import PairSet
from .problem import row_dots
from .search import highest_planes

# All of these are chosen by hand.
_BATCH = 4096  # queries that are solved together
_TOLERANCE = 1e-10  # between the bounds, relative to the heights
_MOST_ROUNDS = 200
_NEW_PLANES = 4  # for each query in each round
_FIRST_SIGMA = 1e3
_LARGEST_SIGMA = 1e9
_SIGMA_GROWTH = 4
_RISE_CURVATURE = 1e-3  # the proximal term in t, which has no curvature, as a share of that in u
_LEAST_SLOPE_UNIT = 1e-3  # as a share of the steepest slope
_LEAST_TOTAL = 0.5  # multipliers sum to 1 at the optimum, and a far smaller sum gives an unreliable bound
_TINY = 1e-100  # keeps a divisor from vanishing


def maximum(queries: Floats, slopes: Floats, intercepts: Floats) -> Floats:
    """Return the height of the highest plane at each query."""
    highest = highest_planes(queries, slopes, intercepts)
    return intercepts[highest] + row_dots(queries, slopes[highest])


def moreau(queries: Floats, slopes: Floats, intercepts: Floats, smooth: float) -> Floats:
    """Return the Moreau envelope of the planes' maximum at each query."""
    if not slopes.any() or not len(queries):
        return maximum(queries, slopes, intercepts)
    batches = np.array_split(queries, math.ceil(len(queries) / _BATCH))
    return np.concatenate([_moreau_batch(batch, slopes, intercepts, smooth) for batch in batches])


def _moreau_batch(queries: Floats, slopes: Floats, intercepts: Floats, smooth: float) -> Floats:
    m, d = queries.shape
    norms = np.sqrt(row_dots(slopes, slopes))
    slope_unit = max(np.median(norms), _LEAST_SLOPE_UNIT * norms.max())
    height_unit = min(smooth * slope_unit**2, np.ptp(intercepts) or np.inf)
    highest = highest_planes(queries, slopes, intercepts)
    unsmoothed = intercepts[highest] + row_dots(queries, slopes[highest])
    if height_unit <= _TINY * np.abs(unsmoothed).max():
        return unsmoothed
    curvature = max(height_unit / smooth / slope_unit**2, _TINY)

    # The first m points are the queries' origins, and the others stand for the planes.
    points = np.zeros((m + len(slopes), d + 1))
    points[m:, :d] = slopes / slope_unit
    points[m:, d] = -1
    pairs = PairSet.of(points, index_range(m), m + highest, np.ones(m))
    unknowns = np.zeros_like(points)
    sigma = _FIRST_SIGMA
    upper = unsmoothed  # bounds the envelope
    lower = np.full(m, -np.inf)  # bounds the envelope less f(query), in height units
    for _ in range(_MOST_ROUNDS):
        owners = pairs.planes
        planes = pairs.targets - m
        depths = (intercepts[planes] + row_dots(queries[owners], slopes[planes]) - unsmoothed[owners]) / height_unit
        unknowns, pairs = _update_multipliers(pairs, depths, unknowns, m=m, curvature=curvature, sigma=sigma)

        lower = np.maximum(lower, _lower_bound(pairs, depths, m, curvature))
        moves = unknowns[:m, :d]
        moved = queries + height_unit / slope_unit * moves
        move_costs = height_unit * curvature * row_dots(moves, moves) / 2
        upper = np.minimum(upper, maximum(moved, slopes, intercepts) + move_costs)
        sizes = np.abs(unsmoothed) + np.abs(upper) + np.abs(intercepts[highest])
        if (upper - unsmoothed - height_unit * lower <= _TOLERANCE * sizes).all():
            break

        floors = unsmoothed + height_unit * unknowns[:m, d]
        present = pairs.starts[:m], pairs.starts[1 : m + 1], planes
        found = compiled.best_items(
            moved, floors, slopes, intercepts, keep=_NEW_PLANES, threads=threads.count(), skip=present
        )
        is_found = found >= 0
        pairs = pairs.extend((np.nonzero(is_found)[0].copy(), m + found[is_found]))
        sigma = min(_SIGMA_GROWTH * sigma, _LARGEST_SIGMA)
    return upper


def _update_multipliers(
    pairs: PairSet, depths: Floats, unknowns: Floats, *, m: int, curvature: float, sigma: float
) -> tuple[Floats, PairSet]:
    """Take one step of the method of multipliers, and return the unknowns and the pairs. The first m rows matter."""
    n, width = unknowns.shape
    curvatures = np.full((n, width), curvature)
    curvatures[:m, -1] = _RISE_CURVATURE * curvature
    linear = np.zeros((n, width))
    linear[:m, -1] = 1 - curvatures[:m, -1] * unknowns[:m, -1]
    unbounded = np.full(width, np.inf)
    solver = SlopeSolver(
        # The solver has no place for a constant in a constraint, but it may be added to the multiplier.
        pairs.with_multipliers(pairs.multipliers + sigma * depths),
        SlopeSet(-unbounded, unbounded, np.ones(width), np.full(n, np.inf), 2),
        curvature=curvatures,
        linear=linear,
        normals=np.zeros((n, width)),
        sigma=sigma,
        scales=np.ones(len(pairs)),
        threads=threads.count(),
    )
    unknowns, multipliers, _, _ = solver.solve(np.zeros(n), unknowns)
    return unknowns, pairs.with_multipliers(multipliers)


def _lower_bound(pairs: PairSet, depths: Floats, m: int, curvature: float) -> Floats:
    """Return each query's minimum for the multipliers' average of its planes, which is nowhere above their maximum."""
    sums = pairs.slope_gradient()[:m]
    slope_sums = sums[:, :-1]
    totals = np.maximum(-sums[:, -1], _TINY)
    mean_depths = np.bincount(pairs.planes, pairs.multipliers * depths, m) / totals
    bounds = mean_depths - row_dots(slope_sums, slope_sums) / totals**2 / (2 * curvature)
    return np.where(totals > _LEAST_TOTAL, bounds, -np.inf)
