"""From any iterate to a feasible fit, and how far that fit can be from the optimum."""

from typing import NamedTuple

import numpy as np

from .._core import threads
from .._core.types import Floats
from . import compiled
from .pairs import ROUNDING, Pairs
from .problem import Problem, heights, inner, length
from .search import highest_planes

# A fit that all but interpolates has no relative gap, so the objective counts as at least this much for each point.
SMALLEST_OBJECTIVE = 1e-10


class Iterate(NamedTuple):
    values: Floats
    slopes: Floats
    pairs: Pairs


def repair(problem: Problem, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """A feasible fit, which tends to the given one as its violations vanish.

    Giving each point the highest plane above it is not enough: the slightest violation would hand it a steeper
    slope, which costs more or breaks its Lipschitz bound. So a point takes over flatter planes only, and lifts its
    own plane over the steeper ones.
    """
    allowed, points = problem.allowed, problem.points
    slopes = allowed.project(slopes, threads.count())
    if not allowed.uniform:
        steepness = allowed.sizes(slopes)
    else:
        steepness = heights(slopes, slopes * problem.ridge[0] if problem.penalised else slopes)
    order = np.argsort(-steepness)
    levels, highest = compiled.cover(points[order], values[order], slopes[order], ROUNDING, threads.count())
    highest = highest[np.argsort(order)]
    slopes = slopes[order[highest]]
    return rescale(problem, levels[highest] + heights(points, slopes), slopes)


def quick_repair(problem: Problem, values: Floats, slopes: Floats, stride: int) -> tuple[Floats, Floats]:
    """A rougher feasible fit, from one plane in every ``stride``. All points must have the same Lipschitz bound."""
    slopes = problem.allowed.project(slopes, threads.count())[::stride]
    levels = values[::stride] - heights(problem.points[::stride], slopes)
    highest = highest_planes(problem.points, slopes, levels)
    return rescale(problem, levels[highest] + heights(problem.points, slopes[highest]), slopes[highest])


def rescale(problem: Problem, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The best fit on the way from a feasible one to the flattest plane allowed, at the best height."""
    weights, anchor = problem.weights, problem.allowed.anchor
    flat = np.einsum("ij,j->i", problem.points, anchor)
    rise, turn = values - flat, slopes - anchor
    rise -= inner(weights, rise) / weights.sum()
    gain = inner(weights * rise, problem.y - flat) - float((problem.ridge * turn * anchor).sum())
    cost = inner(weights * rise, rise) + inner(problem.ridge * turn, turn)
    share = min(max(gain / cost, 0.0), 1.0) if cost > 0 else 1.0
    values = flat + share * rise
    return values + inner(weights, problem.y - values) / weights.sum(), anchor + share * turn


def dual_bound(problem: Problem, pairs: Pairs) -> float:
    return problem.relax(pairs.shift(), pairs.tilt())[2]


def kkt_residual(problem: Problem, fit: Iterate) -> float:
    """The largest relative error in stationarity and complementarity, for a feasible fit."""
    values, slopes, pairs = fit
    in_values = problem.weights * (values - problem.y) + pairs.shift()
    stepped = problem.allowed.minimise(1 + problem.ridge, pairs.tilt() - slopes, threads.count())[0]
    in_slopes = (slopes - stepped) * np.sqrt(1 + problem.ridge)
    slack = abs(inner(pairs.multipliers, pairs.violations(values, slopes)))
    return max(length(in_values) / problem.n**0.5, length(in_slopes) / problem.n**0.5, 2 * slack / problem.n)
