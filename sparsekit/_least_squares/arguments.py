"""Checks of the arguments that the least-squares functions share."""

from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats
from .result import LeastSquaresFit

_LARGE = 2**14  # entries of right-hand sides whose copy would take a noticeable share of the time
_MAX_STEPS = 2**62  # the compiled loops count in 64 bits


def right_hand_sides(name: str, values: Any, rows: int, p: int) -> tuple[Floats, tuple[int, ...]]:
    """Return the right-hand sides as columns, and the shape of x. Many finite ones are not copied."""
    array = checks.real_array(name, values)
    are_many = array.size > _LARGE and array.ndim == 2 and array.shape[1] > 1
    if not (are_many and _is_finite(array)):
        array = checks.floats(name, array)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, k), but has shape {array.shape}")
    columns = array[:, None] if array.ndim == 1 else array
    checks.fits_in_memory("the solution", 64.0 * p * columns.shape[1], f"pass fewer columns of {name} at a time")
    return columns, (p, *array.shape[1:])


def _is_finite(array: Floats) -> bool:
    """Return True only for finite float64, which is found in one reading and without a copy."""
    if array.dtype != np.float64 or not (array.flags.forc and array.flags.aligned):
        return False
    entries = array.ravel(order="K")
    with np.errstate(all="ignore"):
        return bool(np.isfinite(entries @ entries))


def bounds(lower: Any, upper: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return both bounds, for an x of that shape. Both have one column, or both have one for each right-hand side."""
    if type(lower) is type(upper) is float and -np.inf < lower < upper:  # the usual case, for tiny problems' sake
        return np.full((shape[0], 1), lower), np.full((shape[0], 1), upper)
    low = _bound("lower", lower, shape, infeasible=np.inf)
    high = _bound("upper", upper, shape, infeasible=-np.inf)
    low, high = np.broadcast_arrays(low, high)
    crossed = low > high
    if crossed.any():
        j, k = np.unravel_index(np.argmax(crossed), crossed.shape)
        at = f"{j}, {k}" if low.shape[1] > 1 else j
        raise ValueError(f"lower must not exceed upper, but lower[{at}] is {low[j, k]} and upper[{at}] is {high[j, k]}")
    return low, high


def _bound(name: str, values: Any, shape: tuple[int, ...], infeasible: float) -> Floats:
    bound = checks.floats(name, values, infinite=True)
    if bound.shape not in ((), shape[:1], shape):
        raise ValueError(f"{name} must be a number or have shape {shape[:1]}, but has shape {bound.shape}")
    checks.reject(name, bound, bound == infeasible, f"not be {infeasible}")
    return bound if bound.ndim == 2 else np.full(shape[0], bound)[:, None]


def start(warm_start: Any, shape: tuple[int, ...]) -> Floats | None:
    """Return the warm start with a column for each right-hand side, or None if there is none."""
    if warm_start is None:
        return None
    x = checks.floats("warm_start", warm_start.x if isinstance(warm_start, LeastSquaresFit) else warm_start, shape)
    return x[:, None] if x.ndim == 1 else x


def stopping(tol: float, max_iter: int | None, p: int) -> tuple[float, int]:
    """Return the tolerance, and the most steps for one right-hand side. `bvls` documents the default."""
    steps = 10000 + 50 * p if max_iter is None else min(checks.integer("max_iter", max_iter, 1), _MAX_STEPS)
    return checks.number("tol", tol, strict=True), steps
