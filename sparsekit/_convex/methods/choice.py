"""Which method can take which problem, and which to choose."""

import numpy as np

from ..._core import checks
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import Pairs
from ..problem import Problem
from . import active_set, admm, line, newton, smoothing

METHODS = ("auto", "active-set", "newton", "admm", "smoothing")


def choose(problem: Problem, method: str) -> str:
    """Resolve "auto", or refuse a method that cannot solve the problem."""
    if method == "auto":
        method = "nnls" if problem.d == 1 else "newton"
    instead = "use method='newton'"
    if method in ("active-set", "smoothing") and not problem.weights.all():
        raise ValueError(f"method={method!r} needs positive weights: {instead}")
    n, d = problem.n, problem.d
    if method == "admm":
        checks.fits_in_memory(f"method='admm', with a {d} x {d} matrix for each point,", 8.0 * (n + 4) * d * d, instead)
    entries = 30.0 * n * d + n * min(n, d + 1, 30) * (d + 20.0)
    checks.fits_in_memory(f"convex regression on {n} points in {d} columns", 8 * entries, "use fewer of either")
    return method


def run(method: str, monitor: Monitor, start: Iterate | None, rng: np.random.Generator, rules: tuple[str, str]) -> str:
    """Solve, and return the name of the method that finished."""
    problem = monitor.problem
    if monitor.finished:
        return method
    if method == "nnls":
        line.solve(problem, monitor, rng)
        if monitor.finished:
            return method
        method, start = "newton", monitor.best
    elif start is None:
        start = Iterate(problem.y, monitor.best.slopes, Pairs.none(problem.points))
    else:
        monitor.submit(start)
    if method == "active-set":
        active_set.solve(problem, start, monitor, rng, rules)
    else:
        {"newton": newton, "admm": admm, "smoothing": smoothing}[method].solve(problem, start, monitor, rng)
    return method
