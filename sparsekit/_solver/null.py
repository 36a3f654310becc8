"""The top of a path: the fit with no penalised term."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from .problem import Point, Problem

_FAINT = 1e-7  # a correlation with the residual that may be only the error of the fit


class Null(NamedTuple):
    point: Point  # it is the solution from its own lambda up, which for ridge is infinite
    scores: Floats  # of every term there
    top: float  # where an automatic grid starts; 0 if there is nothing left to explain
    value: float  # the loss with only the intercept; NaN if deviances are not known

    def grid(self, count: int, min_ratio: float) -> Floats:
        # With nothing left to explain every lambda gives the same fit, so any grid will do.
        return (self.top or 1.0) * min_ratio ** (np.arange(count) / max(count - 1, 1))


def fit_null(problem: Problem, tol: float, max_iter: int) -> Null:
    def fit(terms: Indices, accuracy: float = 1e-7) -> Point:
        problem.restrict_to(terms)
        x, value = np.zeros((1, problem.ws.n_coefs)), np.zeros(1)
        problem.ws.regularizer.hold_zeros(x[0])
        problem.newton.solve(
            np.zeros(1), np.array([min(tol, accuracy)]), x, value, 0, 0, max(max_iter, 100), -np.inf, False
        )
        problem.ws.regularizer.hold_zeros(None)
        return Point(np.inf, x[0], value[0])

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
