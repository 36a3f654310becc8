"""Which method can take which problem, and which to choose."""

import math

import numpy as np

from ..._core import checks
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import Pairs
from ..problem import Problem
from . import active_set, admm, interior, line, newton, smoothing

METHODS = ("auto", "active-set", "newton", "interior", "admm", "smoothing")


def _interior_bytes(problem: Problem) -> float:
    return 16.0 * problem.n * (problem.n + 8 * problem.d**2)


def check(problem: Problem, method: str) -> None:
    """Refuse a method that cannot solve the problem."""
    instead = "use method='newton'"
    if method in ("active-set", "smoothing") and not problem.weights.all():
        raise ValueError(f"method={method!r} needs positive weights: {instead}")
    n, d = problem.n, problem.d
    if method == "interior" and n > newton.LARGEST_FACTORISATION:
        raise ValueError(f"method='interior' takes at most {newton.LARGEST_FACTORISATION} distinct rows: {instead}")
    if method in ("admm", "interior"):
        size = 8.0 * n * d * d if method == "admm" else _interior_bytes(problem)
        checks.fits_in_memory(f"method={method!r}, with its dense matrices,", size, instead)
    entries = 30.0 * n * d + n * min(n, d + 1, 30) * (d + 20.0)
    checks.fits_in_memory(f"convex regression on {n} points in {d} columns", 8 * entries, "use fewer of either")


def run(
    method: str,
    monitor: Monitor,
    start: Iterate | None,
    rng: np.random.Generator,
    rules: tuple[str, str],
    effort: float,
) -> str:
    """Solve, and return the name of the method that finished.

    ``effort`` is how many iterations the start took, or infinity if it took the interior-point method.
    """
    problem, patience = monitor.problem, math.inf
    if method == "auto":
        method = "nnls" if problem.d == 1 else "newton"
        if problem.n <= newton.LARGEST_FACTORISATION and _interior_bytes(problem) <= 5e8:
            # Roughly what the interior-point method costs, in iterations of the augmented Lagrangian.
            patience = 4 + (problem.n / 500) ** 2
            method = "interior" if method == "newton" and effort > patience + 1 else method
    if monitor.finished:
        return method
    if method == "nnls":
        line.solve(problem, start, monitor, rng)
        if monitor.finished:
            return method
        method, start = "newton", monitor.best
    elif start is None:
        start = Iterate(problem.y, monitor.best.slopes, Pairs.none(problem.points))
    else:
        monitor.submit(start)

    if method == "active-set":
        active_set.solve(problem, start, monitor, rng, rules)
    elif method in ("admm", "smoothing"):
        (admm if method == "admm" else smoothing).solve(problem, start, monitor, rng)
    elif method == "newton":
        start = newton.solve(problem, start, monitor, rng, patience)
        if monitor.gap > 0.1:  # multipliers this far out only mislead
            start = start._replace(pairs=Pairs.none(problem.points))
    if method == "interior" or not monitor.finished:
        method, start = "interior", interior.solve(problem, start, monitor, rng)
    if not monitor.finished:  # the augmented Lagrangian gets closer to rounding error
        method, start = "newton", newton.solve(problem, start, monitor, rng)
    return method
