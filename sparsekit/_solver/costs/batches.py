"""Which lambdas are solved, and how many of them between two passes over X."""

from math import sqrt

from .. import switches
from ..problem import Problem
from .passes import PANEL, SPACING, check_cost

EXTRAPOLATED = 3  # solutions that one batch hands to the next
TIGHTEST_SHARED_TOL = 1e-9  # at this tol or below, the null fit is solved again by itself, and not as part of a batch

_SMALL_ENTRIES = 20_000  # in X, times the responses
_TALL_DENSE_ROW = 128  # the most entries in a row, times the responses that interact, for a Hessian to be cheap
_TALL_SPARSE_ROW = 250

_SHORTEST_BATCH = 3
_LONGEST_BATCH = (PANEL - 1) * SPACING + 1  # its anchors fill one panel
_MOST_PANELS = 3  # in a check that multiplies every residual
_SMALL_BATCH = 1000  # for a small problem, which in effect is solved in one
_STRETCH = 1.3  # a batch grows by up to this factor to reach the end of the path, which saves a pass
_PASS_ENTRIES = 2**24  # bounds the memory of one pass's residuals and gradients, at 128 MB each

# Wide gaps between lambdas are bridged by rough solutions. A *step* is the least ratio of one lambda to the last.
_BRIDGE_TOL = 0.03
_DENSE_STEP = 0.7  # short steps keep the working set small,
_SPARSE_STEP = 0.1  # which matters less if its columns are cheap,
_TALL_STEP = 1e-3  # and not at all if every column is in it
# Where the penalty is not convex, the way there decides which solution is found, so it is followed more closely.
_CLOSE_STEP = 0.9
_CLOSE_TOL = 1e-3


def is_small(problem: Problem) -> bool:
    """Return whether screening would cost more than it saves."""
    n, p = problem.matrix.shape
    return n * p * problem.groups.K <= _SMALL_ENTRIES


def is_tall(problem: Problem) -> bool:
    """Return whether a Hessian of all the columns costs only a few passes over X, so that screening saves little."""
    n, p = problem.matrix.shape
    pass_cost = problem.matrix.pass_cost
    width = 1 if problem.is_quadratic else problem.groups.K
    longest_row = _TALL_DENSE_ROW if pass_cost >= n * p else _TALL_SPARSE_ROW
    has_cheap_rows = pass_cost / n * width <= longest_row
    has_small_hessian = 8 * (p * width) ** 2 <= pass_cost * width
    return problem.matrix.indexable and has_cheap_rows and has_small_hessian


def bridge_settings(problem: Problem) -> tuple[float, float]:
    """Return the least ratio of one lambda to the last, and the tolerance of the solutions that bridge wider gaps."""
    if not problem.penalty_terms.is_convex:
        return _CLOSE_STEP, _CLOSE_TOL
    if is_tall(problem):
        return _TALL_STEP, _BRIDGE_TOL
    n, p = problem.matrix.shape
    step = _DENSE_STEP if problem.matrix.pass_cost >= n * p else _SPARSE_STEP
    return step, _BRIDGE_TOL


def batch_size(problem: Problem, screens: bool, work_rate: float, left: int) -> int:
    """Return how many of the lambdas that are left to solve before the next check, given the work of each lately."""
    if "batching" in switches.off:
        return 1
    matrix = problem.matrix
    K = problem.groups.K
    if problem.constraints is None:  # with no screening, no check can fail, and no residuals are kept
        if is_small(problem):
            return _SMALL_BATCH
        if not screens:
            return max(min(_PASS_ENTRIES // (matrix.shape[1] * K), 2 * _LONGEST_BATCH), 1)
    if not screens:
        size = _SMALL_BATCH if is_small(problem) else max(matrix.batch, _LONGEST_BATCH)
    elif matrix.indexable:
        size = _balanced_size(problem, work_rate, left)
    else:
        size = matrix.batch
    affordable = max(_PASS_ENTRIES // (max(matrix.shape) * K), PANEL // K)
    return max(min(size, affordable), 1)


def _balanced_size(problem: Problem, work_rate: float, left: int) -> int:
    """Return the size that balances the cost of passes against that of a larger working set and of failed batches."""
    best = PANEL
    if work_rate:
        best = int(PANEL * sqrt((check_cost(problem.matrix) + problem.solver.overhead) / work_rate))
    longest = _LONGEST_BATCH if problem.interpolates else PANEL * min(max(best // PANEL, 1), _MOST_PANELS)
    size = min(max(best, _SHORTEST_BATCH), longest)
    if problem.matrix.batch > PANEL:  # the matrix asks for long batches
        size = max(size, problem.matrix.batch)
    if problem.interpolates and left <= _STRETCH * size:
        return left
    return size


def size_to_limit(problem: Problem, steps_left: float) -> int:
    """Return the size of a batch that should just pass a limit on the active groups, about that many lambdas away."""
    return int(min(max(steps_left + 1, _SHORTEST_BATCH), max(PANEL, problem.matrix.batch)))
