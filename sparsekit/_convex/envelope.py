"""The maximum of a set of planes, and its Moreau envelope."""

import numpy as np

from .._core import threads
from .._core.types import Floats, index_range
from . import compiled
from .compiled import Slopes, SlopeSet
from .pairs import Pairs
from .problem import heights
from .search import highest_planes

_BATCH = 4096


def maximum(queries: Floats, slopes: Floats, levels: Floats) -> Floats:
    highest = highest_planes(queries, slopes, levels)
    return levels[highest] + heights(queries, slopes[highest])


def moreau(queries: Floats, slopes: Floats, levels: Floats, smooth: float) -> Floats:
    """``min over z of maximum(z) + |z - query|^2 / (2 * smooth)``."""
    if not slopes.any() or not len(queries):
        return maximum(queries, slopes, levels)
    batches = np.array_split(queries, -(-len(queries) // _BATCH))
    return np.concatenate([_moreau_batch(batch, slopes, levels, smooth) for batch in batches])


def _moreau_batch(queries: Floats, slopes: Floats, levels: Floats, smooth: float) -> Floats:
    """Each query minimises ``bend * |u|^2 / 2 + t`` subject to ``depth_i + slopes_i . u <= t``, in suitable units.

    That is a slope's own problem, with (u, t) as the slope of a point at the origin and a point (slopes_i, -1) for
    each plane. So the same solver does it, by the method of multipliers on a growing set of planes.
    """
    (m, d), n, n_threads = queries.shape, len(queries) + len(slopes), threads.count()
    norms = np.sqrt(heights(slopes, slopes))
    steepness = max(np.median(norms), 1e-3 * norms.max())
    unit = min(smooth * steepness**2, np.ptp(levels) or np.inf)  # of height
    highest = highest_planes(queries, slopes, levels)
    top = levels[highest] + heights(queries, slopes[highest])
    if unit <= 1e-100 * np.abs(top).max():
        return top
    bend = max(unit / smooth / steepness**2, 1e-100)
    points = np.zeros((n, d + 1))
    points[m:, :d], points[m:, d] = slopes / steepness, -1
    free = SlopeSet(np.full(d + 1, -np.inf), np.full(d + 1, np.inf), np.ones(d + 1), np.full(n, np.inf), 2)
    curvature, linear, unknowns = np.full((n, d + 1), bend), np.zeros((n, d + 1)), np.zeros((n, d + 1))
    pairs = Pairs.of(points, index_range(m), m + highest, np.ones(m))
    lower, upper, sigma = np.full(m, -np.inf), top, 1e3
    for _ in range(200):
        planes = pairs.targets - m
        depths = (levels[planes] + heights(queries[pairs.planes], slopes[planes]) - top[pairs.planes]) / unit
        curvature[:m, d] = 1e-3 * bend  # a proximal term, since t has no curvature
        linear[:m, d] = 1 - curvature[:m, d] * unknowns[:m, d]
        offset = pairs.priced(pairs.multipliers + sigma * depths)
        solver = Slopes(
            points, free, curvature, linear, np.zeros_like(linear), offset, sigma, np.ones(len(pairs)), n_threads
        )
        unknowns, forces, _, _ = solver.solve(np.zeros(n), unknowns)
        pairs = pairs.priced(forces)

        # Any average of planes bounds the envelope from below, and any z from above.
        mixed = pairs.tilt()[:m]
        total = np.maximum(-mixed[:, d], 1e-100)
        bound = np.bincount(pairs.planes, forces * depths, m) / total - heights(
            mixed[:, :d], mixed[:, :d]
        ) / total**2 / (2 * bend)
        lower = np.where(total > 0.5, np.maximum(lower, bound), lower)
        moves = unknowns[:m, :d]
        moved = queries + unit / steepness * moves
        upper = np.minimum(upper, maximum(moved, slopes, levels) + unit * bend * heights(moves, moves) / 2)
        if (upper - top - unit * lower <= 1e-10 * (np.abs(top) + np.abs(upper) + np.abs(levels[highest]))).all():
            break
        skip = pairs.starts[:m], pairs.starts[1 : m + 1], planes
        found = compiled.top(moved, top + unit * unknowns[:m, d], slopes, levels, 4, n_threads, skip)
        pairs = pairs.extend((np.nonzero(found >= 0)[0].copy(), m + found[found >= 0]))
        sigma = min(4 * sigma, 1e9)
    return upper
