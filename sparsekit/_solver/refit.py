"""Second fits that start from a solution on the path, and keep to its support."""

import numpy as np

from .._core.types import Floats
from .path import Solution
from .problem import Point, Problem, widen
from .retry import solve_with_retry

# The search for predictions that drift. These were chosen by hand.
_TIGHTENING = 1e-3  # of the certificate: the tolerance of the second fit,
_TIGHTEST_TOL = 1e-13  # unless that would be below this
_SEARCH_SWEEPS = 50
_START_SHARES = (1, 0.7)  # of the solution: where the second fits start
_DRIFT = 3.0  # of a linear predictor; where rows are separated, a thousandth of the tolerance moves it by about 7
_SAME_LOSS = 1e-3


def solve_on_support(problem: Problem, point: Point, lam: float, tol: float, max_iter: int) -> Solution:
    """Solve at another lambda from a point. Coefficients that the penalty holds at zero there stay at zero."""
    start = widen(point.x, problem.ws.n_coefs)
    terms = np.union1d(problem.active_terms(point), np.flatnonzero(problem.penalty_terms.in_null))
    problem.restrict_to(terms)
    problem.ws.regularizer.hold_zeros(start)
    try:
        found = solve_with_retry(problem, start, lam, tol, max_iter)
    finally:
        problem.ws.regularizer.hold_zeros(None)
    return Solution(Point(lam, found.x, found.loss), found.kkt, found.sweeps, len(terms))


class Refits:
    """Unpenalised fits, of which one is found for each support."""

    def __init__(self, problem: Problem, tol: float, max_iter: int) -> None:
        self._problem = problem
        self._tol = tol
        self._max_iter = max_iter
        self._known: dict[bytes, Solution] = {}

    def __call__(self, point: Point) -> Solution:
        """Return the unpenalised fit on a point's support."""
        support = np.flatnonzero(point.x[self._problem.groups.K :]).tobytes()
        if support not in self._known:
            self._known[support] = solve_on_support(self._problem, point, 0.0, self._tol, self._max_iter)
        return self._known[support]


def drifts(problem: Problem, solution: Solution, weights: Floats, relative: bool) -> bool:
    """Return whether far-off predictions have the same loss, as they do under separation.

    They are sought by a tighter tolerance and, since a fit may have run far past its own, from a start nearer zero.
    If the responses are ``relative``, only their differences count.
    """
    point = solution.point
    tol = max(_TIGHTENING * solution.kkt, _TIGHTEST_TOL)
    for share in _START_SHARES:
        start = point._replace(x=share * point.x)
        other = solve_on_support(problem, start, point.lam, tol, _SEARCH_SWEEPS).point
        moves = _eta_change(problem, other.x - widen(point.x, len(other.x)))[weights > 0]
        if relative:
            moves -= moves.mean(axis=1, keepdims=True)
        if np.ptp(moves, axis=0).max() > _DRIFT and abs(point.loss - other.loss) < _SAME_LOSS:
            return True
    return False


def _eta_change(problem: Problem, step: Floats) -> Floats:
    """Return the change in eta for a step over the working set, with shape (n, K), up to a constant in each column."""
    K = problem.groups.K
    moved = np.flatnonzero(step[K:])
    columns, places = np.unique(problem.coefficients[moved] // K, return_inverse=True)
    table = np.zeros((len(columns), K))
    table[places, problem.coefficients[moved] % K] = step[K + moved]
    return problem.matrix.combine(columns, table * problem.scaling.factors[columns, None])
