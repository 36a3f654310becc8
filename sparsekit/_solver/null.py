"""The top of a path: the fit with no penalised term."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from .problem import DataProblem, Point, Problem
from .retry import solve_with_retry
from .whitened import solve_whitened

_ACCURACY = 1e-7  # of the null fit, which places the top of the grid
_LEAST_SWEEPS = 100  # the whole grid depends on the null fit, so a tiny max_iter does not apply to it
_FAINT = 1e-7  # a correlation with the residual that may be only the error of the fit


class Null(NamedTuple):
    point: Point  # it is the solution from its own lambda up, which for ridge is infinite
    scores: Floats  # of every term there
    top: float  # where an automatic grid starts; 0 if there is nothing left to explain
    value: float  # the loss with only the intercept; NaN if deviances are not known

    def grid(self, count: int, min_ratio: float) -> Floats:
        # With nothing left to explain every lambda gives the same fit, so any grid will do.
        return (self.top or 1.0) * min_ratio ** (np.arange(count) / max(count - 1, 1))


def _are_smooth(problem: Problem, terms: Indices) -> bool:
    """Return whether there are some terms, and none of their coefficients has a penalty or a constraint."""
    constrained = problem.constraints is not None and problem.constraints.counts[terms].any()
    return bool(len(terms) and problem.penalty.unpenalized[terms].all() and not constrained)


def fit_null(problem: Problem, tol: float, max_iter: int) -> Null:
    def fit(terms: Indices, accuracy: float = _ACCURACY) -> Point:
        problem.restrict_to(terms)
        zeros = np.zeros(problem.ws.n_coefs)
        problem.ws.regularizer.hold_zeros(zeros)
        found = solve_with_retry(problem, zeros, 0.0, min(tol, accuracy), max(max_iter, _LEAST_SWEEPS))
        if found.kkt > min(tol, _ACCURACY) and isinstance(problem, DataProblem) and _are_smooth(problem, terms):
            found = solve_whitened(problem, terms, found, min(tol, accuracy), max(max_iter, _LEAST_SWEEPS))
        problem.ws.regularizer.hold_zeros(None)
        return Point(np.inf, found.x, found.loss)

    point, unpenalized = fit(np.empty(0, np.intp)), np.flatnonzero(problem.penalty.in_null)
    value = point.value if problem.knows_deviance else np.nan
    norms, (point,) = problem.gradient_norms([fit(unpenalized) if len(unpenalized) else point])
    error = 10 * problem.noise
    if (
        len(unpenalized)
        and (norms[0] <= _FAINT * problem.spread * problem.term_spreads)[~problem.penalty.unpenalized].all()
    ):
        # A column in the span of the unpenalised ones has only the gradient that their fit left, so leave none.
        norms, (point,) = problem.gradient_norms([fit(unpenalized, 1e-14)])
        error *= 100
    norms[norms <= error * problem.term_spreads] = 0
    scores = norms * problem.penalty.to_score
    top = float(scores.max())
    settles = problem.penalty.selects or not (top or problem.penalty.l1_ratio)
    return Null(point._replace(lam=top if settles else np.inf), scores, top, value)
