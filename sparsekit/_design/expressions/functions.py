"""The functions that an expression may call without the caller's defining them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import import_extra
from .operators import on_numbers
from .transforms import STATEFUL

# NumPy's functions whose arguments are all numbers, and those that also take labels or an integer.
_NUMERIC = (
    *("abs", "sign", "sqrt", "cbrt", "square", "power", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "tanh", "arcsinh", "floor", "ceil", "minimum", "maximum", "clip", "digitize"),
)
_MIXED = ("round", "where", "isin")
_WITHOUT_PREFIX = ("abs", "exp", "exp2", "log", "log2", "log10")

# The listed functions and constants, which are all that a saved file may name.
FUNCTIONS = (*STATEFUL, "C", "I", "Q", *_WITHOUT_PREFIX, *(f"np.{name}" for name in (*_NUMERIC, *_MIXED)))
CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}


class Labels(NamedTuple):
    """What ``C`` returns: values that are labels even if they are numbers."""

    values: Any
    levels: list[Any] | None


def _as_labels(values: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if contrasts is not None:
        raise ValueError("C takes no contrasts, since every level has a column and the penalty treats them alike")
    return Labels(values, None if levels is None else np.asarray(levels).tolist())


def _identity(values: Any) -> Any:
    return values


def listed_function(name: str) -> Callable[..., Any]:
    """Return one of the listed functions that learn nothing from the rows."""
    if name == "C":
        return _as_labels
    if name == "I":
        return _identity
    numpy_name = name.removeprefix("np.")
    function = getattr(np, numpy_name)
    return partial(on_numbers, function) if numpy_name in _NUMERIC else function


def predefined() -> dict[str, Any]:
    """Return the names that an expression may use without the caller's defining them."""
    ours = {"C": _as_labels, "abs": np.abs, "pd": import_extra("pandas", "formula")}
    return dict(import_extra("formulaic.transforms", "formula").TRANSFORMS) | ours
