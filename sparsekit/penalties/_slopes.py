"""The derivatives of a penalty in plain NumPy, with which a fit is checked apart from the solver."""

from .._core.types import Floats
from ._base import Penalty


def group_slopes(penalty: Penalty, norms: Floats, thresholds: Floats) -> Floats:
    """Return the penalty's derivative in each term's norm. A term's threshold is ``lam * l1_ratio * omega_g``."""
    return penalty._group_slopes(norms, thresholds)


def column_slopes(penalty: Penalty, p: int) -> Floats:
    """Return the penalty's derivative in the absolute value of each column's coefficient, over ``lam * l1_ratio``."""
    return penalty._column_slopes(p)
