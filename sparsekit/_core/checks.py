"""Input checks shared by the front ends. Each error names the argument, the cause and the first bad position."""

import ctypes
import math
import numbers
import os
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .files import check_mapping
from .types import Floats, Mask

_ALWAYS_FITS = 2**24  # bytes; looking up the limit for less would only slow a tiny fit


def reject(name: str, values: NDArray[Any], bad: Mask, requirement: str) -> None:
    """Raise at the first entry where ``bad`` holds, as "name must <requirement>, but name[i] is v"."""
    if np.count_nonzero(bad):
        at = np.unravel_index(np.argmax(bad), bad.shape)
        where = f"{name}[{', '.join(map(str, at))}]" if at else "it"
        raise ValueError(f"{name} must {requirement}, but {where} is {values[at]}")


def without_128_bit_integers(values: Any) -> Any:
    """Return a Polars series or frame with float64 for the integers that NumPy lacks, and anything else as it is."""
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(values, (polars.Series, polars.DataFrame)):
        return values
    too_long = ("Int128", "UInt128")  # by name, since older versions of Polars lack them
    if isinstance(values, polars.Series):
        return values.cast(polars.Float64) if str(values.dtype) in too_long else values
    return values.cast({name: polars.Float64 for name, dtype in values.schema.items() if str(dtype) in too_long})


def real_array(name: str, values: Any, advice: str = "") -> NDArray[Any]:
    """Return ``values`` as an array of a real dtype, copied only if it is not one already."""
    if type(values) is not np.ndarray:
        if np.ma.is_masked(values):
            reject(name, values, np.ma.getmaskarray(values), "have no masked entries")
        values = without_128_bit_integers(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}{advice}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}{advice}")
    if array.base is not None:
        check_mapping(array)
    return array


def not_a_name(name: str, values: Any) -> None:
    """Refuse the name of a frame's column, where its values belong."""
    if isinstance(values, str):
        raise TypeError(
            f"{name} must be the values themselves, not a column's name: pass frame[{values!r}], and leave that "
            "column out of X"
        )


def matches(found: tuple[int, ...], shape: tuple[int | None, ...]) -> bool:
    """Return whether an array's shape is ``shape``, in which None is any length."""
    return len(found) == len(shape) and all(want in (None, got) for want, got in zip(shape, found, strict=True))


def floats(name: str, values: Any, shape: tuple[int | None, ...] | None = None, *, infinite: bool = False) -> Floats:
    """Return a C-ordered float64 copy with no NaN, and finite unless ``infinite``. None in ``shape`` is any length."""
    array = np.array(real_array(name, values), dtype=np.float64, order="C")
    if shape is not None and not matches(array.shape, shape):
        raise ValueError(f"{name} must have shape {str(shape).replace('None', 'any')}, but has shape {array.shape}")
    if infinite:
        reject(name, array, np.isnan(array), "not be NaN")
    else:
        reject(name, array, ~np.isfinite(array), "be finite (no NaN or infinity)")
    return array


def weights(values: Any, n: int, name: str = "weights") -> Floats:
    """Return the weights of n rows, which are not rescaled, or ones for None."""
    if values is None:
        return np.ones(n)
    not_a_name(name, values)
    array = floats(name, values, (n,))
    reject(name, array, array < 0, "not be negative")
    if n and not array.any():
        raise ValueError(f"{name} must not all be zero")
    return array


def offset(values: Any, shape: tuple[int, ...]) -> Floats:
    """Return an offset in a linear predictor's shape. One number serves all rows, and one a row all responses."""
    not_a_name("offset", values)
    array = floats("offset", values)
    if array.ndim == 0:
        return np.full(shape, array)
    if array.shape == shape[:1] and len(shape) == 2:
        return array[:, None].repeat(shape[1], axis=1)
    return floats("offset", array, shape)


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """Return a finite number in [low, high], or in (low, high] if ``strict``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (strict and result == low):
        limits = f"above {low:g}" if strict else f"at least {low:g}"
        if high < math.inf:
            limits += f" and at most {high:g}"
        raise ValueError(f"{name} must be a finite number {limits}, but is {value}")
    return result


def integer(name: str, value: Any, low: int = 0) -> int:
    """Return an integer that is at least ``low``. A Boolean is refused."""
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, but is {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return True or False. Anything that is merely truthy is refused."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return a value that is one of the options."""
    is_plain = value is None or isinstance(value, str | numbers.Real)  # an array could not be looked up
    if not is_plain or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def memory_limit() -> float:
    """Return the bytes that this process may use: the least of physical memory and its cgroup's and own caps."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX, which begins with its own size
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            return math.inf
        return status[1]  # ullTotalPhys
    import resource

    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)  # negative if there is no cap
    limits = [physical, address_space]
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            limits.append(int(file.read()))
    except (OSError, ValueError):  # there is no cgroup, or its cap is "max"
        pass
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(what: str, n_bytes: float, advice: str) -> None:
    """Refuse an allocation that cannot succeed, before the system starts to swap or kills the process."""
    if n_bytes <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if n_bytes > limit:
        raise MemoryError(f"{what} needs {n_bytes / 1e9:.3g} GB, and the limit is {limit / 1e9:.3g} GB: {advice}")
