"""Arrays with strings in some columns, such as a pipeline makes of a frame with factors."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import import_extra


def text_columns(X: Any) -> tuple[int, ...]:
    """Return the columns of a table of objects or strings that cannot be read as numbers. Any other X has none."""
    is_numeric = isinstance(X, np.ndarray) and X.dtype.kind not in "OUST"
    if is_numeric or not isinstance(X, np.ndarray | list | tuple):
        return ()
    cells = np.asarray(X, dtype=object)
    if cells.ndim != 2:
        return ()
    return tuple(place for place, column in enumerate(cells.T) if _holds_text(column))


def as_frame(X: Any, factors: Collection[int]) -> Any:
    """Return a frame in which the columns at the places ``factors`` hold strings, and the others numbers."""
    pandas = import_extra("pandas", "formula")
    columns = {}
    for place, cells in enumerate(np.asarray(X, dtype=object).T):
        column = pandas.Series(cells, dtype=object)
        if place in factors:
            columns[place] = column.map(str, na_action="ignore")
        elif _holds_text(cells):
            raise TypeError(f"column {place} of X holds text, but the fit had numbers there")
        else:
            columns[place] = column.where(column.notna(), np.nan).astype(np.float64)
    return pandas.DataFrame(columns)


def _holds_text(column: NDArray[Any]) -> bool:
    try:
        column.astype(np.float64)
    except (TypeError, ValueError):
        return any(map(_is_text, column))
    return False


def _is_text(cell: Any) -> bool:
    """Return whether a cell can only be a label. Dates, complex numbers and pandas' NA are not labels."""
    if not isinstance(cell, str | bytes):
        return isinstance(cell, dict)  # scikit-learn requires this of an estimator that takes strings
    try:
        float(cell)
    except ValueError:
        return True
    return False
