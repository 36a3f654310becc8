"""How many lambdas to solve between two passes over X, and how many terms to screen in. costs.pxi has the unit."""

from math import inf, sqrt

from ..penalties._compiled import polyhedral_cost
from . import switches
from .problem import Problem

PANEL = 8  # residuals that cost one pass over X little more than one does
SPACING = 4  # of a check's anchors; wider, and its bound clears too few terms
_LONGEST_BATCH = (PANEL - 1) * SPACING + 1
_PASS_ENTRIES = 2**24  # bounds the memory of one pass's residuals and gradients


def is_small(problem: Problem) -> bool:
    """Whether screening would cost more than it saves."""
    n, p = problem.matrix.shape
    return n * p * problem.groups.K <= 20_000


def is_tall(problem: Problem) -> bool:
    """Whether a Hessian of all the columns costs only a few passes over X, so that screening cannot save much."""
    (n, p), width = problem.matrix.shape, 1 if problem.is_quadratic else problem.groups.K
    in_row, is_dense = problem.matrix.pass_cost / n, problem.matrix.pass_cost >= n * p
    cheap_rows = in_row * width <= 128 if is_dense else in_row * width <= 250
    return problem.matrix.indexable and cheap_rows and 8 * (p * width) ** 2 <= problem.matrix.pass_cost * width


def widest_step(problem: Problem) -> float:
    """The least ratio of one lambda to the last. Short steps keep the working set small, but each step reads it."""
    if is_tall(problem):
        return 1e-3
    return 0.7 if problem.matrix.pass_cost >= problem.matrix.shape[0] * problem.matrix.shape[1] else 0.1


def batch_size(problem: Problem, screens: bool, work_rate: float, left: int) -> int:
    """How many of the lambdas that are left to solve before the next check, given the work that each lately took.

    Longer batches take fewer passes, but need a larger working set and lose more work when they fail.
    """
    if "batching" in switches.off:
        return 1
    matrix, K = problem.matrix, problem.groups.K
    size = matrix.batch
    if (
        not screens or is_small(problem)
    ) and problem.constraints is None:  # no check can fail, and no residuals are kept
        return 1000 if is_small(problem) else max(min(_PASS_ENTRIES // (matrix.shape[1] * K), 2 * _LONGEST_BATCH), 1)
    if not screens:
        size = 1000 if is_small(problem) else max(size, _LONGEST_BATCH)
    elif matrix.indexable:
        best = int(PANEL * sqrt((check_cost(problem) + problem.newton.overhead) / work_rate)) if work_rate else PANEL
        longest = _LONGEST_BATCH if problem.interpolates else PANEL * min(max(best // PANEL, 1), 3)
        size = max(min(max(best, 3), longest), size if size > PANEL else 1)
        if problem.interpolates and left <= 1.3 * size:  # a few more save a pass
            size = left
    return max(min(size, _PASS_ENTRIES // (max(matrix.shape) * K)), min(size, PANEL // K), 1)


def check_cost(problem: Problem) -> float:
    """A pass, and the Python around it."""
    return problem.matrix.pass_cost + 1.5e6 if problem.matrix.indexable else inf


def _mean_width(problem: Problem) -> float:
    return problem.matrix.shape[1] / len(problem.groups.sizes)


def most_added(problem: Problem, held: int) -> int:
    """The most terms that may join those held at one time, since a rule can be far too generous."""
    return 2 * held + int(min(max(800 / _mean_width(problem), 4), 64))


def spare_terms(problem: Problem, batch: int, work_rate: float) -> float:
    """How many terms to screen in just in case.

    At each lambda, one costs two readings of its columns and about four projections. Spend a quarter of the passes
    and a thirtieth of the other work on that. The columns may have to be copied, so there are at most 800.
    """
    terms, width, pass_cost = len(problem.groups.weights), _mean_width(problem), problem.matrix.pass_cost
    rows = 0.0 if problem.constraints is None else problem.constraints.starts[-1] / terms
    each = 2 * pass_cost / terms + (4 * polyhedral_cost(width, rows) if rows else 0)
    return min((pass_cost / batch / 4 + work_rate / 30) / each, 800 / width) if each else 0.0
