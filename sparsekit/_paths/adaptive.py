"""The first stage of a penalty whose weights come from a fit, such as the adaptive lasso."""

import numpy as np

from .._core.errors import ConvergenceWarning, warn
from .._core.groups import Groups
from .._core.types import Floats
from ..penalties._internal import Penalty, weights_after_first_stage
from .fit import Fit

_FIRST_FIT = 0.01  # its lambda over the largest, as `Adaptive` documents


def with_unit_free_weights(groups: Groups, spreads: Floats) -> Groups:
    """Return the groups with weights that make up for the units of columns of these spreads."""
    typical = np.sqrt(groups.totals(spreads**2) / groups.sizes)
    return groups.reweighted(groups.group_weights * np.where(typical > 0, typical, 1))


def adapted(groups: Groups, first: Fit, penalty: Penalty) -> Groups:
    """Make the first fit, and return the groups with the weights that the penalty takes from it."""
    first.extend(first.null.grid(2, _FIRST_FIT)[1:])
    (solution,) = first.solutions
    owners = groups.group_of(first.posed.problem.terms)
    squares = np.bincount(owners, solution.point.x[groups.K :] ** 2, len(groups.sizes)).astype(np.float64)
    return groups.reweighted(weights_after_first_stage(penalty, groups.group_weights, squares))


def warn_of_convergence(first: Fit) -> None:
    """Warn if the first fit is not certified."""
    if not first.solutions[0].kkt <= first.settings.tol:
        complaint = first.diagnosis.complaint(first.reporter.plain_path(first.solutions))
        warn("first stage", f"in the first stage of the adaptive penalty, {complaint}", ConvergenceWarning)
