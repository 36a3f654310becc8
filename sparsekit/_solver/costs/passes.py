"""How a pass over X checks a batch, when the last pass can stand in for it, and which groups are treated as factors."""

from math import inf

from ...matrix._internal import WIDE_FACTOR, Operator
from ..compiled import panel_width

PANEL = panel_width()  # residuals that cost one pass over X little more than one does
SPACING = 4  # of the *anchors*, the lambdas that a check multiplies; wider, and its bound clears too few terms

RANKED_SHARE = 0.75  # of its threshold: a constrained term's score below this is not worth finding exactly
HOPELESS_ERROR = 0.8  # of a typical term's threshold: with so large an error, estimates would clear too few
NEAR_SHARE = 0.5  # of the terms: for more, a whole pass costs little more and serves the next check too

_PYTHON_COST = 1.5e6  # of the Python around one check
_MIXING_COST = 30  # of estimating a column's products from those of the last pass
_ROW_MIXING = 5  # a row costs that mixture as much as this many columns

WIDEST_UNCHECKED = 1000  # a group with more coefficients is looked at before the fit, since it may have to be refused
_WIDEST_REDECOMPOSED = 24  # coefficients in a group whose eigenvectors are cheap enough to find at every refresh


def check_cost(matrix: Operator) -> float:
    """Return the work of one check, or infinity for a matrix whose batches are never cut short."""
    return matrix.pass_cost + _PYTHON_COST if matrix.indexable else inf


def count_anchors(count: int, K: int) -> int:
    """Return how many of a batch's lambdas its check multiplies by X: a full panel, and enough to keep them close."""
    n_gaps = (count - 1 + SPACING - 1) // SPACING
    return min(max(PANEL // K, n_gaps + 1), count)


def worth_reusing_passes(matrix: Operator, K: int) -> bool:
    """Return whether a mixture of the last pass's products costs less than a new pass."""
    n, p = matrix.shape
    return matrix.pass_cost > _MIXING_COST * (p + _ROW_MIXING * n) * max(K / PANEL, 1)


def widest_decomposed(is_quadratic: bool) -> int:
    """Return the most coefficients for which a group's eigenvectors are so cheap that it need not be a factor."""
    return WIDE_FACTOR if is_quadratic else _WIDEST_REDECOMPOSED
