"""Second fits that start from a solution on the path, and keep to its support."""

import numpy as np

from .._core.types import Floats
from .path import Solution
from .problem import Point, Problem, widen
from .retry import solve_with_retry

_DRIFT = 3.0  # of a linear predictor; where rows are separated, a thousandth of the tolerance moves it by about 7
_SAME_LOSS = 1e-3
_SHRUNK = 0.7


def solve_on_support(problem: Problem, point: Point, lam: float, tol: float, max_iter: int) -> Solution:
    """Coefficients that the penalty holds at zero stay there."""
    start = widen(point.x, problem.ws.n_coefs)
    terms = np.union1d(problem.terms[start[problem.groups.K :] != 0], np.flatnonzero(problem.penalty.in_null))
    problem.restrict_to(terms)
    problem.ws.regularizer.hold_zeros(start)
    try:
        found = solve_with_retry(problem, start, lam, tol, max_iter)
    finally:
        problem.ws.regularizer.hold_zeros(None)
    return Solution(Point(lam, found.x, found.loss), found.kkt, found.sweeps, len(terms))


class Refits:
    """Unpenalised fits, one for each support."""

    def __init__(self, problem: Problem, tol: float, max_iter: int) -> None:
        self._problem, self._tol, self._max_iter, self._known = problem, tol, max_iter, dict[bytes, Solution]()

    def __call__(self, point: Point) -> Solution:
        support = np.flatnonzero(point.x[self._problem.groups.K :]).tobytes()
        if support not in self._known:
            self._known[support] = solve_on_support(self._problem, point, 0.0, self._tol, self._max_iter)
        return self._known[support]


def drifts(problem: Problem, solution: Solution, weights: Floats, relative: bool) -> bool:
    """Whether far-off predictions have the same loss, as they do under separation.

    They are sought by a tighter tolerance and, since a fit may have run far past its own, from a start nearer zero.
    If the responses are ``relative``, only their differences count.
    """
    point, K = solution.point, problem.groups.K
    for share in 1, _SHRUNK:
        start = point._replace(x=share * point.x)
        other = solve_on_support(problem, start, point.lam, max(1e-3 * solution.kkt, 1e-13), 50).point
        step = (other.x - widen(point.x, len(other.x)))[K:]
        columns, places = np.unique(problem.coefficients[step != 0] // K, return_inverse=True)
        table = np.zeros((len(columns), K))
        table[places, problem.coefficients[step != 0] % K] = step[step != 0]
        moves = problem.matrix.combine(columns, table * problem.scaling.factors[columns, None])[weights > 0]
        if relative:
            moves -= moves.mean(axis=1, keepdims=True)
        if np.ptp(moves, axis=0).max() > _DRIFT and abs(point.value - other.value) < _SAME_LOSS:
            return True
    return False
