"""The driver runs the chosen methods on a checked problem, and builds the result."""

import math
import time
from typing import NamedTuple

import numpy as np

from .._core import checks
from .._core.display.progress import Progress
from .._core.errors import ConvergenceWarning, warn
from . import choice
from .certificate import Iterate
from .methods import active_set, admm, interior, newton, smoothing, spline
from .monitor import Monitor
from .pairs import PairSet
from .problem import ConvexProblem
from .reduction import Reduction
from .result import ConvexFit
from .specification import ConvexSpecification


class ConvexSettings(NamedTuple):
    """These say how to solve, and for how long. `checked_settings` makes them."""

    method: str
    tol: float
    max_iter: int
    time_limit: float
    seed: int
    rules: tuple[str, str]


class EarlierFit(NamedTuple):
    """This is a warm start in the solver's units, with the method that found it and the iterations that it took."""

    iterate: Iterate
    method: str
    n_iter: int


def checked_settings(
    *, method: str, tol: float, max_iter: int, time_limit: float | None, seed: int, rules: object = None
) -> ConvexSettings:
    """Return these arguments of `convex_regression`, checked."""
    return ConvexSettings(
        method=checks.choice("method", method, choice.METHODS),
        tol=checks.number("tol", tol, strict=True),
        max_iter=checks.integer("max_iter", max_iter, 1),
        time_limit=math.inf if time_limit is None else checks.number("time_limit", time_limit),
        seed=checks.integer("seed", seed),
        rules=_checked_rules(rules, method),
    )


def _checked_rules(rules: object, method: str) -> tuple[str, str]:
    if rules is None:
        return active_set.DEFAULT_RULES
    if method != "active-set":
        raise ValueError(f"method={method!r} takes no rules: use method='active-set'")
    if not isinstance(rules, tuple | list) or len(rules) != 2:
        raise ValueError(f"rules must be a pair, one for each stage, not {rules!r}")
    return checks.choice("rules[0]", rules[0], active_set.RULES), checks.choice("rules[1]", rules[1], active_set.RULES)


def solve(
    spec: ConvexSpecification, settings: ConvexSettings, progress: Progress, warm_start: ConvexFit | None = None
) -> ConvexFit:
    """Return the fit in the caller's units, with a warning if it did not converge."""
    began = time.monotonic()
    reduction = Reduction(spec)
    earlier = None
    # A fit to other points, or of the other shape, is a worse start than none.
    if warm_start is not None and warm_start.shape == spec.shape and np.array_equal(warm_start.X, spec.X):
        iterate = reduction.as_iterate(warm_start.values, warm_start.slopes, warm_start.multipliers)
        earlier = EarlierFit(iterate, warm_start.method, warm_start.n_iter)

    monitor, method = minimise(reduction.problem, settings, earlier, progress, began)
    if not monitor.converged:
        assert monitor.stop is not None
        message = f"the fit is feasible, but its gap is {monitor.gap:.2e} and tol is {settings.tol:g}"
        warn("convergence", f"{message}: {monitor.stop.value}", ConvergenceWarning)

    best = monitor.best
    values, slopes = reduction.planes(best)
    return ConvexFit(
        X=spec.X.copy(),
        y=spec.y.copy(),
        values=values,
        slopes=slopes,
        multipliers=reduction.multipliers(best.pairs),
        objective=float(reduction.objective_unit * reduction.problem.objective(best.values, best.slopes)),
        gap=float(monitor.gap),
        converged=monitor.converged,
        shape=spec.shape,
        rho=reduction.rho.copy(),
        lipschitz=spec.radii.copy() if np.isfinite(spec.radii).any() else None,
        method=method,
        n_iter=monitor.n_iter,
        history=np.array(monitor.history) * [1, 1, reduction.objective_unit],
        feature_names=spec.feature_names,
    )


def minimise(
    problem: ConvexProblem, settings: ConvexSettings, earlier: EarlierFit | None, progress: Progress, began: float
) -> tuple[Monitor, str]:
    """Return the finished monitor, which has the fit and its certificate, and the name of the last method that ran.

    The time limit counts from ``began``, a reading of `time.monotonic`.
    """
    choice.check_method(problem, settings.method)
    if settings.method != "auto":
        method = settings.method
    elif earlier is None:
        method = choice.automatic_method(problem)
    else:
        method = choice.automatic_method(problem, earlier.method, earlier.n_iter)

    with progress:
        deadline = began + settings.time_limit
        monitor = Monitor(problem, tol=settings.tol, deadline=deadline, max_iter=settings.max_iter, progress=progress)
        if not monitor.finished:
            method = _run_methods(method, settings, None if earlier is None else earlier.iterate, monitor)
    return monitor, method


def _run_methods(method: str, settings: ConvexSettings, start: Iterate | None, monitor: Monitor) -> str:
    """Run ``method``, then whichever takes over from it, until the monitor is finished. Return the last one's name."""
    problem = monitor.problem
    rng = np.random.default_rng(settings.seed)
    if method == "nnls":
        spline.solve(problem, start, monitor, rng)
        if monitor.finished:
            return "nnls"
        method = "newton"
        start = monitor.best
    elif start is None:
        start = Iterate(problem.y, monitor.best.slopes, PairSet.empty(problem.points))
    else:
        monitor.submit(start)

    # The first-order methods never hand over.
    if method == "active-set":
        active_set.solve(problem, start, monitor, rng, settings.rules)
        return method
    if method == "admm":
        admm.solve(problem, start, monitor, rng)
        return method
    if method == "smoothing":
        smoothing.solve(problem, start, monitor, rng)
        return method

    if method == "newton":
        start = newton.solve(problem, start, monitor, rng, choice.newton_patience(problem, settings.method))
        if monitor.finished:
            return "newton"
        if monitor.gap > choice.MISLEADING_GAP:
            start = start.with_pairs(PairSet.empty(problem.points))
    start = interior.solve(problem, start, monitor, rng)
    if monitor.finished:
        return "interior"
    # The augmented Lagrangian gets closer to rounding error.
    newton.solve(problem, start, monitor, rng)
    return "newton"
