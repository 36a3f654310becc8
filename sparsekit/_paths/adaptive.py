"""The weights of the adaptive lasso."""

from dataclasses import replace

import numpy as np

from .._core.errors import ConvergenceWarning, warn
from .._core.groups import Groups
from .._core.types import Floats
from . import diagnosis
from .fit import Fit
from .settings import Settings

_FIRST_FIT = 0.01  # its lambda over the largest


def first_settings(settings: Settings) -> Settings:
    """Return the settings of the first fit, which takes over only the solver's."""
    return replace(settings, lambdas=None, min_ratio=None, warm_start=None, max_active=None, relax=False)


def levelled(groups: Groups, spreads: Floats) -> Groups:
    """Return the groups with the weights of the first fit, which make up for the units of columns of these spreads."""
    typical = np.sqrt(groups.totals(spreads**2) / groups.sizes)
    return groups.reweighted(groups.weights[:: groups.split] * np.where(typical > 0, typical, 1))


def adapted(groups: Groups, first: Fit, power: float) -> Groups:
    """Return the groups with each weight divided by a power of its norm, over all responses, in the first fit."""
    first.extend(first.loop.null.grid(2, _FIRST_FIT)[1:])
    (solution,) = first.solutions
    if not solution.kkt <= first.settings.tol:
        complaint = diagnosis.complaint(first, first.bare(first.solutions))
        warn("first stage", f"in the first stage of the adaptive penalty, {complaint}", ConvergenceWarning)
    squares = np.bincount(first.problem.terms // groups.split, solution.point.x[groups.K :] ** 2, len(groups.sizes))
    weights = groups.weights[:: groups.split].copy()
    with np.errstate(divide="ignore", over="ignore"):
        np.divide(weights, squares ** (power / 2), out=weights, where=weights > 0)
    kept = weights[(squares > 0) & (groups.weights[:: groups.split] > 0)]
    if not ((kept > 1e-150) & (kept < 1e150)).all():
        raise ValueError(f"power={power:g} takes the adaptive weights out of range: lower it, or rescale X or y")
    return groups.reweighted(weights)
