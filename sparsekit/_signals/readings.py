"""Checks of the arguments that both kinds of deconvolution take."""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats

_LARGEST = 1e300  # differences of readings must not overflow


def readings(y: Any) -> Floats:
    """Return y as a C-ordered float64 copy, with NaN for what is missing."""
    masked = np.ma.isMaskedArray(y)
    values = np.array(checks.real_array("y", np.ma.getdata(y) if masked else y), dtype=np.float64, order="C")
    if masked:
        values[np.ma.getmaskarray(y)] = np.nan
    too_large = (values > _LARGEST) | (values < -_LARGEST)
    checks.reject("y", values, too_large, "be finite and under 1e300, or NaN where it is missing")
    return values


def number_or_auto(name: str, value: Any, low: float = 0.0, *, strict: bool = False) -> float:
    """Return a number that is at least ``low``, or above it if ``strict``. Return NaN for "auto"."""
    if not isinstance(value, str):
        return checks.number(name, value, max(low, -_LARGEST), strict=strict)
    if value != "auto":
        raise ValueError(f"{name} must be a number or 'auto', not {value!r}")
    return math.nan


def check_identified(free_baseline: bool, unpenalised: bool) -> None:
    """Refuse a free baseline without a penalty."""
    if free_baseline and unpenalised:
        raise ValueError(
            "baseline='auto' is not identified with sparsity=0, since steady activity can replace any baseline: "
            "give a baseline, or a sparsity that is positive or 'auto'"
        )
