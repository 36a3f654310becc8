"""Every choice of method in convex regression, with the numbers that decide it.

All the numbers are chosen by hand. benchmarks/convex_methods.py and benchmarks/convex_corners.py show their effect.
A method's own step sizes and schedules are at the top of its file.
"""

import math

from .._core import checks
from .problem import ConvexProblem

METHODS = ("auto", "active-set", "newton", "interior", "admm", "smoothing")

# These limit dense n x n matrices.
_LARGEST_FACTORISATION = 3000  # points
_MOST_AUTOMATIC_BYTES = 5e8  # for an interior-point method that the caller did not ask for

# The interior-point method costs about ``_INTERIOR_BASE + (n / _INTERIOR_POINTS)^2`` iterations of "newton".
_INTERIOR_BASE = 4
_INTERIOR_POINTS = 500
NEWTON_TRIAL = 3  # iterations that "newton" takes before its pace is judged
MISLEADING_GAP = 0.1  # above this, the multipliers that "newton" hands over are a worse start than none

# A dense factorisation costs about ``_FACTORISATION_BASE`` steps of conjugate gradients, plus ``n^3 / _DENSE_SPEED``
# of their multiply-adds.
_FACTORISATION_BASE = 20
_DENSE_SPEED = 100
MOST_CG_STEPS = 2000  # where no factorisation can take over

# These are for one column. "nnls" hands over unless the gap falls by SPLINE_GAIN in SPLINE_PATIENCE iterations.
SPLINE_GAIN = 0.1
SPLINE_PATIENCE = 8
MOST_KNOTS = 700
FEW_UNKNOWNS = 200  # for these, choosing a method of least squares would take longer than the plainest

# These decide how thorough a repair there is time for.
_SCAN_RATE = 1e10  # multiply-adds in a second
_GRACE_SECONDS = 0.5  # that a repair may take beyond the time limit


def can_factorise(n: int) -> bool:
    """Return whether a dense matrix of order n is small enough to factorise."""
    return n <= _LARGEST_FACTORISATION


def _interior_bytes(problem: ConvexProblem) -> float:
    return 16.0 * problem.n * (problem.n + 8 * problem.d**2)


def check_method(problem: ConvexProblem, method: str) -> None:
    """Refuse a method that cannot solve the problem, or a problem that memory cannot hold."""
    n, d = problem.points.shape
    instead = "use method='newton'"
    if method in ("active-set", "smoothing") and not problem.weights.all():
        raise ValueError(f"method={method!r} needs positive weights: {instead}")
    if method == "interior" and not can_factorise(n):
        raise ValueError(f"method='interior' takes at most {_LARGEST_FACTORISATION} distinct rows: {instead}")
    if method in ("admm", "interior"):
        n_bytes = 8.0 * n * d * d if method == "admm" else _interior_bytes(problem)
        checks.fits_in_memory(f"method={method!r}, with its dense matrices,", n_bytes, instead)
    # Any method holds roughly this many floats, for its copies of the slopes and for its working set.
    for_slopes = 30.0 * n * d
    for_pairs = n * min(n, d + 1, 30) * (d + 20.0)
    what = f"convex regression on {n} points in {d} columns"
    checks.fits_in_memory(what, 8 * (for_slopes + for_pairs), "use fewer of either")


def newton_patience(problem: ConvexProblem, method: str) -> float:
    """Return how many more iterations "newton" may seem to need before "interior" takes over. Infinity is never."""
    if method == "auto" and can_factorise(problem.n) and _interior_bytes(problem) <= _MOST_AUTOMATIC_BYTES:
        return _INTERIOR_BASE + (problem.n / _INTERIOR_POINTS) ** 2
    return math.inf


def automatic_method(problem: ConvexProblem, earlier_method: str | None = None, earlier_n_iter: int = 0) -> str:
    """Return the method with which "auto" begins, given what found the warm start if there is one."""
    if problem.d == 1:
        return "nnls"
    # A problem is about as hard as its warm start's was.
    effort = math.inf if earlier_method == "interior" else earlier_n_iter
    if effort > newton_patience(problem, "auto") + 1:
        return "interior"
    return "newton"


def factorisation_cost(n: int, step_cost: float) -> int:
    """Return how many steps of conjugate gradients, of ``step_cost`` multiply-adds, cost as much as factorising."""
    return int(_FACTORISATION_BASE + n**3 / _DENSE_SPEED / step_cost)


def repair_stride(problem: ConvexProblem, seconds_left: float) -> int:
    """Return s such that there is time to repair an iterate from one plane in every s. A full repair is 1 or less."""
    if not problem.allowed.is_uniform:
        return 1  # A point cannot take over the slope of one with a larger bound.
    scan_seconds = problem.n**2 * (problem.d + 2) / _SCAN_RATE
    return math.ceil(scan_seconds / (max(seconds_left, 0.0) + _GRACE_SECONDS))
