"""Following the held-out curve below the first grid, and warning if the grid ends while the curve still falls.

The rule itself is in ``_validation/rules/cross_validation.py``. This module gives it what it needs to know of the fit.
"""

from typing import NamedTuple

import numpy as np

from .._core.errors import warn
from .._core.types import Floats, Indices, index_range
from .._inputs import shape_of
from .._paths import Fit, Path, Stop
from .._validation import cross_validation_rule as rule
from .._validation import thinned
from .result import CrossValidation, held_out_losses
from .score_sheet import ScoreSheet
from .walk import JointWalk


class ReportedGrid(NamedTuple):
    """The part of a walk that is reported.

    Attributes
    ----------
    path
        It is fitted to all the rows.
    places
        Where its lambdas are among all that were scored.
    stop
        Why a deepened grid ended, or None if the first grid is reported.
    """

    path: Path
    places: Indices
    stop: Stop | None = None


def follow_curve(walk: JointWalk, sheet: ScoreSheet) -> ReportedGrid:
    """Walk down the first grid, and below an open one while that may pay. Return the lambdas to report."""
    path = walk.first_grid()
    n_first = len(path.lambdas)
    first = ReportedGrid(path, index_range(n_first))
    if not walk.is_open:
        return first

    fit = walk.fit
    fit.grid.saturate_at(rule.SATURATION)
    weights = sheet.measure.weights
    n_effective_rows = weights.sum() ** 2 / (weights @ weights)
    n_columns = shape_of(path)[0]
    losses = sheet.losses()
    while _goes_on(fit, losses, n_effective_rows, n_columns):
        walk.go_deeper()
        losses = sheet.losses()
    if rule.first_grid_stands(losses, n_first):
        return first

    worst_kkt = np.fmax(np.fmax.reduce(sheet.kkt), fit.certificates())
    count = rule.count_worth_reporting(losses, worst_kkt <= fit.settings.tol, n_first)
    places = thinned(fit.grid.fitted[:count], fit.settings.n_lambdas, keep=[int(np.argmin(losses))])
    stop = Stop.UNCERTIFIED
    if count == len(losses):
        stop = fit.grid.obstacle() or Stop.CURVE_TURNED
    return ReportedGrid(fit.path(places, stop), places, stop)


def _goes_on(fit: Fit, losses: Floats, n_rows: float, n_columns: int) -> bool:
    """Return whether smaller lambdas than the fit has may predict better."""
    grid = fit.grid
    if _is_perfect(fit, losses) or not grid.can_go_deeper:
        return False
    is_promising = rule.is_promising(
        grid.fitted,
        losses,
        n_rows=n_rows,
        n_columns=n_columns,
        is_saturated=grid.explains_nearly_all,
        has_levelled_off=grid.has_levelled_off(),
    )
    return is_promising or grid.holds_back(n_rows)


def _is_perfect(fit: Fit, losses: Floats) -> bool:
    observations = fit.posed.observations
    return rule.is_perfect(losses, is_separable=observations is not None and observations.is_separable)


def warn_of_depth(walk: JointWalk, result: CrossValidation, stop: Stop | None, parameter_name: str) -> None:
    """Warn if the last lambda is the best and the curve still falls there. The message calls lambda by this name."""
    fit = walk.fit
    losses = held_out_losses(result)
    if stop is Stop.CURVE_TURNED or _is_perfect(fit, losses) or not rule.is_falling(result.lambdas, losses):
        return
    if fit.settings.lambdas is not None:
        advice = f"add smaller {parameter_name}s, or leave them out for a grid that goes as deep as it must"
    elif fit.grid.stop is Stop.TOO_MANY_ACTIVE:
        advice = "raise max_active"
    elif not walk.is_open:
        advice = "lower min_ratio, or leave it out for a grid that goes as deep as it must"
    else:
        reason = result.path.stop_reason.replace("lambda", parameter_name)
        advice = f"the grid ended because {reason}. Look for columns in extreme units, or that give y away"
    warn(
        "depth",
        f"the best {parameter_name} is the smallest of the grid, {result.best_lambda:.3g}, and the held-out "
        f"{result.measure} is still improving there: {advice}",
    )
