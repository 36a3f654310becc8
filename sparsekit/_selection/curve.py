"""Reading a held-out curve: whether to go on down it."""

from .._core.types import Floats
from .._paths.fit import Fit
from .._validation.rules import cross_validation as rule
from .._validation.rules.cross_validation import is_falling as is_falling


def is_perfect(fit: Fit, losses: Floats) -> bool:
    """Return whether there is nothing left to find."""
    return rule.is_perfect(losses, fit.posed.observations is not None and fit.posed.observations.is_separable)


def goes_on(fit: Fit, losses: Floats, n_rows: float) -> bool:
    """Return whether smaller lambdas than the fit has may predict better."""
    grid = fit.grid
    if is_perfect(fit, losses) or not grid.can_go_deeper:
        return False
    is_promising = rule.is_promising(
        grid.fitted,
        losses,
        n_rows=n_rows,
        n_columns=fit.posed.problem.matrix.shape[1],
        is_saturated=grid.explains_nearly_all,
        has_levelled_off=grid.has_levelled(),
    )
    return is_promising or grid.holds_back(n_rows)
