"""The top of a path: the fit with no penalised term."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from .problem import DataProblem, Point, Problem
from .retry import solve_with_retry
from .whitened import solve_whitened

# These were chosen by hand.
_ACCURACY = 1e-7  # of the null fit, which places the top of the grid
_UTMOST_ACCURACY = 1e-14  # which leaves only rounding
_LEAST_SWEEPS = 100  # the whole grid depends on the null fit, so a tiny max_iter does not apply to it
_FAINT = 1e-7  # a correlation with the residual that may be only the error of the fit
_NOISE_MARGIN = 10  # a gradient within this many rounding errors of zero counts as zero,
_SPANNED_MARGIN = 100  # or this many times more, if it is what is left of a column that the unpenalised ones span


class Null(NamedTuple):
    """The null fit, and what it says about the path."""

    point: Point  # it is the solution from its own lambda up, which for ridge is infinite
    scores: Floats  # of every term there, with shape (1, terms)
    top: float  # where an automatic grid starts; 0 if there is nothing left to explain
    intercept_loss: float  # the loss with only the intercept; NaN if deviances are not known

    def grid(self, count: int, min_ratio: float) -> Floats:
        """Return lambdas that fall geometrically from the top."""
        # With nothing left to explain every lambda gives the same fit, so any grid will do.
        return (self.top or 1.0) * min_ratio ** (np.arange(count) / max(count - 1, 1))


def fit_null(problem: Problem, tol: float, max_iter: int) -> Null:
    """Fit the intercept and the unpenalised coefficients, and score every term there."""
    penalty = problem.penalty_terms
    free_terms = np.flatnonzero(penalty.in_null)
    max_iter = max(max_iter, _LEAST_SWEEPS)
    point = _fit(problem, np.empty(0, np.intp), tol, _ACCURACY, max_iter)
    intercept_loss = point.loss if problem.knows_deviance else np.nan
    if len(free_terms):
        point = _fit(problem, free_terms, tol, _ACCURACY, max_iter)
    norms, (point,) = problem.gradient_norms([point])
    error = _NOISE_MARGIN * problem.noise
    if len(free_terms) and (norms[0] <= _FAINT * problem.spread * problem.term_spreads)[~penalty.unpenalized].all():
        # A column in the span of the unpenalised ones has only the gradient that their fit left, so leave none.
        norms, (point,) = problem.gradient_norms([_fit(problem, free_terms, tol, _UTMOST_ACCURACY, max_iter)])
        error *= _SPANNED_MARGIN
    norms[norms <= error * problem.term_spreads] = 0
    scores = norms * penalty.to_score
    top = float(scores.max())
    is_idle_ridge = top == 0 and penalty.l1_ratio == 0
    lam = top if penalty.selects or is_idle_ridge else np.inf
    return Null(point._replace(lam=lam), scores, top, intercept_loss)


def _fit(problem: Problem, terms: Indices, tol: float, accuracy: float, max_iter: int) -> Point:
    """Fit the coefficients of these terms that cost nothing, to the tighter of a tolerance and an accuracy."""
    target = min(tol, accuracy)
    problem.restrict_to(terms)
    zeros = np.zeros(problem.ws.n_coefs)
    problem.ws.regularizer.hold_zeros(zeros)
    found = solve_with_retry(problem, zeros, 0.0, target, max_iter)
    if found.kkt > min(tol, _ACCURACY) and isinstance(problem, DataProblem) and _are_smooth(problem, terms):
        found = solve_whitened(problem, terms, found, target, max_iter)
    problem.ws.regularizer.hold_zeros(None)
    return Point(np.inf, found.x, found.loss)


def _are_smooth(problem: Problem, terms: Indices) -> bool:
    """Return whether there are some terms, and none of their coefficients has a penalty or a constraint."""
    constrained = problem.constraints is not None and problem.constraints.counts[terms].any()
    return bool(len(terms) and problem.penalty_terms.unpenalized[terms].all() and not constrained)
