"""Whether to screen, and how many terms to screen in."""

from ...penalties._internal import polyhedral_cost
from ..problem import Problem
from .batches import is_small, is_tall

MOST_SCREENED_SHARE = 0.85  # of the terms: if a rule takes more, all are taken and screening ends
NEAR_MISS = 0.97  # of its threshold: after a failed check, a term that came so near is screened in

PIVOT_WINDOW = 0.1  # the pivot is sought among this many more terms than were last screened
SLOPE_BASE = 1.08  # a score's slope is measured from a lambda at least this many times the last
FURTHEST_SLOPE = 8.0  # and is followed for at most this many times that distance

_PIVOT_SLACK = 2.0  # terms taken beyond the pivot, for each one that is expected to enter
_LEAST_SLACK = 2
_SPARE_COLUMNS = 800  # the most that are screened in just in case, since they may have to be copied
_FEWEST_ADDED = 4  # terms that may always join at one time, however wide they are
_MOST_ADDED = 64  # the same for narrow ones


def worth_screening(problem: Problem) -> bool:
    """Return whether a working set of some terms should cost less than one of all."""
    return problem.penalty_terms.selects and not is_small(problem) and not is_tall(problem)


def _mean_width(problem: Problem) -> float:
    return problem.matrix.shape[1] / len(problem.groups.sizes)


def most_added(problem: Problem, held: int) -> int:
    """Return the most terms that may join those held at one time, since a rule can be far too generous."""
    return 2 * held + int(min(max(_SPARE_COLUMNS / _mean_width(problem), _FEWEST_ADDED), _MOST_ADDED))


def pivot_slack(problem: Problem, batch: int, entry_rate: float, work_rate: float) -> int:
    """Return how many terms to take beyond the pivot, given the entries and the work at each of the last lambdas."""
    return int(max(_PIVOT_SLACK * entry_rate * batch, _spare_terms(problem, batch, work_rate))) + _LEAST_SLACK


def _spare_terms(problem: Problem, batch: int, work_rate: float) -> float:
    """Return how many terms are cheap enough to screen in just in case.

    At each lambda, one costs two readings of its columns and about four projections. A quarter of the passes and a
    thirtieth of the other work are spent on that.
    """
    n_terms = len(problem.groups.weights)
    width = _mean_width(problem)
    pass_cost = problem.matrix.pass_cost
    each = 2 * pass_cost / n_terms
    if problem.constraints is not None and problem.constraints.starts[-1]:
        each += 4 * polyhedral_cost(width, problem.constraints.starts[-1] / n_terms)
    if not each:
        return 0.0
    budget = pass_cost / batch / 4 + work_rate / 30
    return min(budget / each, _SPARE_COLUMNS / width)
