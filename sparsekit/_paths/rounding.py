"""The part of a certificate that the solver cannot see.

It works with centred columns, whose gradients do not feel an error in the intercept. The caller's columns do, in
proportion to their means, and at a small lambda the rounding of the intercept can be most of the violation.
"""

from collections.abc import Callable

import numpy as np

from .._core.types import Floats
from .._solver.problem import Problem

_EPS = np.finfo(float).eps


def _leverage(problem: Problem) -> float:
    groups, scaling = problem.groups, problem.scaling
    means = np.sqrt(groups.totals((scaling.centres * scaling.factors) ** 2)).repeat(groups.split)
    return float((means / np.where(groups.weights > 0, groups.weights, np.inf)).max())


def may_drift(problem: Problem, lambdas: Floats, tol: float) -> bool:
    """Whether `with_drift` could change anything at these decreasing lambdas."""
    return bool(4 * problem.noise * _leverage(problem) > tol * lambdas[-1])


def with_drift(
    problem: Problem,
    lambdas: Floats,
    kkt: Floats,
    tol: float,
    shifts: Floats,
    residual_sums: Callable[[int], Floats],
) -> Floats:
    """The certificates of the numbers that the caller gets.

    ``shifts`` is what uncentring added to each fit's intercepts, times the loss's curvature. ``residual_sums`` takes a
    product with X, so it is called only for the fits at which rounding could matter.
    """
    leverage = _leverage(problem)
    # No float64 intercept can cancel the columns' means better than this, so it is no fault of the fit.
    unavoidable, kkt = 8 * _EPS * shifts, kkt.copy()
    at_risk = (lambdas > 0) & (4 * problem.noise * leverage > tol * lambdas) & (unavoidable < 2 * problem.noise)
    for row in np.flatnonzero(at_risk):
        error = np.linalg.norm(residual_sums(int(row)))
        drift = error * leverage / lambdas[row] if error > unavoidable[row] else 0.0
        kkt[row] = kkt[row] + drift if drift > tol / 2 else max(kkt[row], drift)
    return kkt
