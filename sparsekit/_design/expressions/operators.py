"""What the operators of an expression do to columns.

Arithmetic is in float64, so that integers do not overflow and truth values add up. Text, ordered categories, bits and
comparisons of short floats follow pandas.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._core.errors import import_extra
from .column_types import SHORT_FLOATS

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
LOGICAL: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_BITWISE: dict[type, Callable[..., Any]] = {ast.BitAnd: np.bitwise_and, ast.BitOr: np.bitwise_or, ast.Invert: np.invert}
ORDERINGS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
OPERATORS = {*ARITHMETIC, *LOGICAL, *ORDERINGS, ast.Eq, ast.NotEq}

EXACT_INTEGERS = 2**53  # float64 holds every integer below this


def on_numbers(function: Callable[..., Any], *values: Any, **options: Any) -> Any:
    """Apply a function in float64, unless all the columns that it is given are short floats."""
    if isinstance(function, np.ufunc) and len(values) > function.nin:  # NumPy would write its result into the next
        raise TypeError(f"{function.__name__} takes {function.nin} argument(s), but was given {len(values)}")
    dtypes = {value.dtype.name for value in values if isinstance(value, np.ndarray) and value.ndim}
    dtype = np.result_type(*dtypes) if dtypes and dtypes.issubset(SHORT_FLOATS) else np.dtype(np.float64)
    return function(*(None if value is None else np.asarray(value, dtype) for value in values), **options)


def _is_text(value: Any) -> bool:
    """Return whether a value is a string or a column of them, any or all of which may be missing."""
    array = np.asarray(value)
    if array.dtype.kind == "O":
        return all(each is None or isinstance(each, str) for each in array.flat)
    return array.dtype.kind == "U"


def _as_series(value: Any) -> Any:
    """Return a column as a series, since pandas passes over missing labels at which NumPy would stop."""
    if np.ndim(value) != 1:
        return value
    return import_extra("pandas", "formula").Series(value, dtype=object, copy=True)  # pandas 2 needs it writable


def arithmetic(symbol: type, left: Any, right: Any) -> Any:
    """Apply a binary operator. Two texts are joined by ``+``."""
    if symbol is ast.Add and _is_text(left) and _is_text(right):
        joined = _as_series(left) + _as_series(right)
        return joined if isinstance(joined, str) else joined.to_numpy(object, na_value=None)
    if symbol is ast.Mult and (_is_text(left) or _is_text(right)):
        raise TypeError("text cannot be multiplied: convert the column to numbers, or write a:b for an interaction")
    return on_numbers(ARITHMETIC[symbol], left, right)


def bits(symbol: type, operands: list[Any], are_integers: list[bool]) -> Any:
    """Apply ``&``, ``|`` or ``~``: to integers bit by bit, and to anything else as truth values."""
    arrays = [np.asarray(operand, np.float64) for operand in operands]
    for array, is_integer in zip(arrays, are_integers, strict=True):
        if not is_integer and ((array < 0) | (array > 1)).any():
            raise TypeError("&, | and ~ take integers or truth values: put each comparison in parentheses")
    if not any(are_integers):
        return LOGICAL[symbol](*arrays)
    result = _BITWISE[symbol](*(array.round().astype(np.int64) for array in arrays))
    return result if all(are_integers) else result != 0


def compare(symbol: type, left: Any, right: Any) -> Any:
    """Apply a comparison. An ordering of a pandas Categorical follows its categories."""
    if symbol is ast.Eq:
        return np.asarray(left) == right
    if symbol is ast.NotEq:
        return np.asarray(left) != right
    if _is_categorical(left) or _is_categorical(right):
        return _order_categories(symbol, left, right)
    if _is_text(left) and _is_text(right):
        return np.asarray(ORDERINGS[symbol](_as_series(left), _as_series(right)))
    return ORDERINGS[symbol](left, right)


def _is_categorical(value: Any) -> bool:
    return hasattr(value, "categories")


def _order_categories(symbol: type, left: Any, right: Any) -> Any:
    """Apply an ordering to two sides, of which one at least is a pandas Categorical."""
    for column, other in ((left, right), (right, left)):
        if not _is_categorical(column):
            continue
        if not column.ordered:
            raise TypeError("the categories have no order: make the column an ordered category, or use np.isin")
        if np.ndim(other) == 0 and other not in column.categories:
            # Only categories that are rising numbers can be compared with a value between them.
            if _is_text(column.categories) or not column.categories.is_monotonic_increasing:
                raise ValueError(f"{other!r} is not among the categories, {column.categories.tolist()}")
            return ORDERINGS[symbol](np.asarray(left, np.float64), np.asarray(right, np.float64))
    return ORDERINGS[symbol](left, right)
