"""The search for rho: a walk outwards from one penalty, by half decades, until `rule.goes_on` closes both ends.

A *power* p stands for 10^p times the automatic rho.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks
from ..._core.display.progress import Progress
from ..._core.errors import ConvergenceWarning, warn
from ..._core.types import Floats
from ..._validation import convex_regression_rule as rule
from ..._validation import is_falling
from ..driver import ConvexSettings, solve
from ..reduction import automatic_rho
from ..result import ConvexFit
from ..specification import ConvexSpecification
from .curve import ConvexSplit, CurveEnd, RhoCurve

# All of these are chosen by hand.
_FIRST_POWER = 2.0
_STEPS = {CurveEnd.LARGEST: 0.5, CurveEnd.SMALLEST: -0.5}
_LEVEL = 0.015  # a step that changes the loss by less than this share of the least is followed by a double one
_NEAR_BEST = 0.75  # a skipped power is tried after all if it is this near the best, and so next to it
_NOISE_FREE = 1e-6  # a loss under this share of the variance of y leaves nothing to find


def fit_by_cross_validation(
    whole: ConvexSpecification, splits: Iterable[ConvexSplit], rhos: ArrayLike | None, settings: ConvexSettings
) -> tuple[ConvexFit, RhoCurve]:
    """Return the fit to all rows at the penalty of least held-out error, and the curve of those errors.

    The candidates are ``rhos``, or those of the walk if that is None. All the rows of ``whole`` must have weight.
    """
    noise_free = _NOISE_FREE * float(np.cov(whole.y, aweights=whole.weights, ddof=0))
    if rhos is None:
        curve = RhoCurve(whole, splits, automatic_rho(whole), settings)
        _walk(curve, noise_free)
        advice = "look for columns with extreme values, or give rhos"
    else:
        candidates = _checked_rhos(rhos)
        curve = RhoCurve(whole, splits, np.ones(whole.X.shape[1]), settings)
        for rho in candidates:
            curve.extend(CurveEnd.SMALLEST, rho)
        advice = "extend rhos, or leave it out for a grid that goes as far as it must"
    for end in CurveEnd:
        if curve.losses.min() > noise_free and _falls_towards(curve, end):
            warn("depth", f"the best rho is the {end.value} tried, and the held-out error is still falling: {advice}")

    best = replace(whole, rho=curve.rhos[curve.losses.argmin()])
    fit = solve(best, settings, Progress(False), warm_start=curve.first_fit)
    if curve.missed_gaps and fit.converged:  # Otherwise the fit itself has warned.
        message = (
            f"{len(curve.missed_gaps)} of the {curve.errors.size} fits that chose rho ended with gaps up to "
            f"{max(curve.missed_gaps):.2e}, and tol is {settings.tol:g}: raise max_iter, time_limit or tol"
        )
        warn("convergence", message, ConvergenceWarning)
    return fit, curve


def _checked_rhos(rhos: ArrayLike) -> Floats:
    """Return the candidates in decreasing order."""
    candidates = checks.floats("rhos", rhos, (None,))
    checks.reject("rhos", candidates, candidates < 0, "not be negative")
    if not len(candidates):
        raise ValueError("rhos must not be empty")
    return np.sort(candidates)[::-1]


def _falls_towards(curve: RhoCurve, end: CurveEnd) -> bool:
    """Return whether the loss is least at that end, and still falls there."""
    if end is CurveEnd.SMALLEST:
        return is_falling(curve.multiples, curve.losses)
    if curve.losses.argmin() != 0:
        return False
    # The reciprocals decrease towards this end. A penalty of 0 has none.
    positive = curve.multiples > 0
    return is_falling(1 / curve.multiples[positive][::-1], curve.losses[positive][::-1])


def _is_level(losses: Floats) -> bool:
    """Return whether the last step hardly changed the loss, and did not end at the least."""
    least = losses.min()
    if len(losses) < 2 or losses[-1] == least:
        return False
    return bool(abs(losses[-1] - losses[-2]) / least < _LEVEL)


def _walk(curve: RhoCurve, noise_free: float) -> None:
    """Fill an empty curve. Each step extends the end of lower loss, among those that are worth extending."""
    curve.extend(CurveEnd.SMALLEST, 10**_FIRST_POWER)
    next_powers = {end: _FIRST_POWER + _STEPS[end] for end in CurveEnd}
    skipped = []
    while curve.losses.min() > noise_free:
        open_ends = [
            end
            for end in CurveEnd
            if rule.goes_on(curve.losses_towards(end), next_powers[end], _falls_towards(curve, end))
        ]
        if not open_ends:
            break
        end = min(open_ends, key=lambda end: curve.losses_towards(end)[-1])
        power = next_powers[end]
        if _is_level(curve.losses_towards(end)) and rule.is_usual(power + _STEPS[end]):
            skipped.append((end, power))
            power += _STEPS[end]
        curve.extend(end, 10**power)
        next_powers[end] = power + _STEPS[end]

    best_power = np.log10(curve.multiples[curve.losses.argmin()])
    for end, power in skipped:
        if abs(power - best_power) < _NEAR_BEST:
            curve.extend(end, 10**power)
