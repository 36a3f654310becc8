"""Runs a method on a reduced problem. A series of fits at different rho can then stay in the solver's units."""

import math
import time
from typing import NamedTuple

import numpy as np

from .._core import checks
from .._core.display.progress import Progress
from .._core.types import Floats
from .certificate import Iterate
from .methods import choice
from .methods.active_set import DEFAULT_RULES
from .monitor import Monitor
from .reduction import Reduction


class Limits(NamedTuple):
    """How to solve, and for how long."""

    method: str
    tol: float
    max_iter: int
    time_limit: float
    seed: int
    rules: tuple[str, str] = DEFAULT_RULES


def checked_limits(method: str, tol: float, max_iter: int, time_limit: float | None, seed: int) -> Limits:
    return Limits(
        checks.choice("method", method, choice.METHODS),
        checks.number("tol", tol, strict=True),
        checks.integer("max_iter", max_iter, 1),
        math.inf if time_limit is None else checks.number("time_limit", time_limit),
        checks.integer("seed", seed),
    )


class Start(NamedTuple):
    """An earlier fit, and what found it."""

    iterate: Iterate
    method: str
    n_iter: int


def minimise(
    reduction: Reduction, limits: Limits, start: Start | None, bar: Progress, began: float
) -> tuple[Monitor, str]:
    """Returns the monitor, which has the fit and its certificate, and the method that finished."""
    choice.check(reduction.problem, limits.method)
    effort = 0.0 if start is None else math.inf if start.method == "interior" else start.n_iter
    with bar:
        monitor = Monitor(reduction.problem, limits.tol, began + limits.time_limit, limits.max_iter, bar)
        rng = np.random.default_rng(limits.seed)
        return monitor, choice.run(limits.method, monitor, start and start.iterate, rng, limits.rules, effort)


def refit(reduction: Reduction, rho: Floats, limits: Limits, start: Start) -> tuple[Start, float]:
    """The fit at another rho, and its gap."""
    reduction.penalise(rho)
    monitor, method = minimise(reduction, limits, start, Progress(False), time.monotonic())
    return Start(monitor.best, method, monitor.n_iter), float(monitor.gap)
