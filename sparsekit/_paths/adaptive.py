"""The weights of the adaptive lasso."""

import numpy as np

from .._core.groups import Groups
from .._core.types import Floats
from .._solver.path import PathLoop
from .._solver.problem import Problem
from .settings import Settings

_FIRST_FIT = 0.01  # its lambda over the largest


def levelled(groups: Groups, spreads: Floats) -> Groups:
    """With the weights of the first fit, which make up for the units of columns with these spreads."""
    typical = np.sqrt(groups.totals(spreads**2) / groups.sizes)
    return groups.reweighted(groups.weights[:: groups.split] * np.where(typical > 0, typical, 1))


def adapted(groups: Groups, first: Problem, power: float, settings: Settings) -> Groups:
    """With each weight divided by a power of the group's norm, over all responses, in the first problem's fit."""
    loop = PathLoop(first, settings.tol, settings.max_iter, settings.screen)
    *_, (solution,) = loop.walk(loop.null.grid(2, _FIRST_FIT)[1:], -np.inf, None)
    squares = np.bincount(first.terms // groups.split, solution.point.x[groups.K :] ** 2, len(groups.sizes))
    weights = groups.weights[:: groups.split].copy()
    with np.errstate(divide="ignore", over="ignore"):
        np.divide(weights, squares ** (power / 2), out=weights, where=weights > 0)
    kept = weights[(squares > 0) & (groups.weights[:: groups.split] > 0)]
    if not ((kept > 1e-150) & (kept < 1e150)).all():
        raise ValueError(f"power={power:g} takes the adaptive weights out of range: lower it, or rescale X or y")
    return groups.reweighted(weights)
