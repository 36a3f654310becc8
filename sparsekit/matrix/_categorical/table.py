"""A table of continuous and categorical features."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import checks
from ..._core.files import check_mapping
from ..._core.labels import encode_labels
from ..._core.types import Floats, Indices
from .._structured import positions

N_LEVELS = 2  # the column of `FeatureTable.features` that has each feature's number of levels


def _columns_of(X: Any) -> tuple[list[str] | None, list[NDArray[Any]], int]:
    """Return the names of X's columns if it has any, the columns, and the number of rows."""
    if hasattr(X, "columns") and hasattr(X, "to_numpy"):  # a pandas or Polars frame
        names = list(X.columns)
        if len(set(names)) < len(names):
            raise ValueError("X must not have two columns of the same name")
        return [str(name) for name in names], [X[name].to_numpy() for name in names], len(X)
    # Lists become objects, or else NumPy would turn the numbers beside any text into text.
    array = np.asarray(X, object) if isinstance(X, list | tuple) else np.asanyarray(X)
    check_mapping(array)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must be an array or frame with one or two dimensions, but has shape {array.shape}")
    columns = list(array.T) if array.ndim == 2 else [array]
    return None, columns, len(array)


def _holds_numbers(column: NDArray[Any]) -> bool:
    if column.dtype.kind == "O":
        return not any(isinstance(value, str) for value in column)
    return column.dtype.kind in "biuf"


class FeatureTable:
    """The d features of n rows, each as a level and a value for each row, in the form that `Crossings` takes.

    A continuous feature has one level, and a categorical one has the value 1. Feature d is the constant 1.

    Attributes
    ----------
    codes : ndarray of shape (categorical features + 1, n)
        The levels. Row 0 is all zeros, and serves every continuous feature.
    values : ndarray of shape (continuous features + 1, n)
        Row 0 is all ones, and serves every categorical feature.
    features : ndarray of shape (d + 1, 3)
        Each feature's row in ``codes``, its row in ``values``, and its number of levels.
    levels : dict
        The levels of each categorical feature, by its index.
    """

    def __init__(self, X: Any, categorical: Any, levels: Mapping[Any, ArrayLike] | None) -> None:
        names, columns, self.n = _columns_of(X)
        self.d = len(columns)
        self.named = names is not None
        if self.n == 0 or self.d == 0:
            raise ValueError(f"X must have at least one row and one column, but has shape {(self.n, self.d)}")
        self.names = names or [f"x{j}" for j in range(self.d)]
        given_levels = self._by_index(levels)
        if categorical is None:
            chosen = {j for j, column in enumerate(columns) if not _holds_numbers(column)}
        else:
            chosen = set(self.find("categorical", categorical).tolist())
        chosen |= given_levels.keys()

        self.levels: dict[int, NDArray[Any]] = {}
        self.codes = np.zeros((len(chosen) + 1, self.n), np.intc)
        self.values: Floats = np.ones((self.d - len(chosen) + 1, self.n))
        self.features: Indices = np.empty((self.d + 1, 3), np.intp)
        self.features[self.d] = (0, 0, 1)
        codes_row = 0
        values_row = 0
        for j, column in enumerate(columns):
            name = f"X[{self.names[j]!r}]" if self.named else f"X[:, {j}]"
            if j in chosen:
                codes_row += 1
                self.levels[j], self.codes[codes_row] = _encode(name, column, given_levels.get(j))
                self.features[j] = (codes_row, 0, len(self.levels[j]))
            else:
                values_row += 1
                self.values[values_row] = checks.floats(name, column)
                self.features[j] = (0, values_row, 1)

    def _by_index(self, levels: Mapping[Any, ArrayLike] | None) -> dict[int, ArrayLike]:
        """Return the caller's levels, keyed by the indices of their columns."""
        if levels is not None and not isinstance(levels, Mapping):
            raise TypeError(f"levels must map columns to their levels, not be a {type(levels).__name__}")
        if not levels:
            return {}
        return dict(zip(self.find("levels", list(levels)).tolist(), levels.values(), strict=True))

    def find(self, argument: str, columns: Any) -> Indices:
        """Return the indices of columns that are given by name, or as `positions` takes them."""
        if isinstance(columns, slice) or np.ndim(columns) != 1 or not any(isinstance(c, str) for c in columns):
            return positions(argument, columns, self.d)
        places = {name: j for j, name in enumerate(self.names)}
        unknown = [column for column in columns if column not in places]
        if unknown:
            raise ValueError(f"{argument} names {unknown[0]!r}, which is not a column of X")
        return np.array([places[column] for column in columns], np.intp)

    def labels(self, j: int) -> list[str]:
        """Return a name for each level of feature j."""
        if j not in self.levels:
            return [self.names[j]]
        return [f"{self.names[j]}={level}" for level in self.levels[j]]


def _encode(name: str, column: NDArray[Any], levels: ArrayLike | None) -> tuple[NDArray[Any], Indices]:
    """Return a column's levels, which by default are those present, and each row's place among them."""
    seen, codes = encode_labels(name, column)
    if levels is None:
        return seen, codes
    known = np.array(levels)
    if known.ndim != 1 or len(set(known.tolist())) != len(known):
        raise ValueError(f"the levels of {name} must be a sequence without repeats, not {levels!r}")
    places = {level: place for place, level in enumerate(known.tolist())}
    codes = np.array([places.get(level, -1) for level in seen.tolist()], np.intp)[codes]
    checks.reject(name, column, codes < 0, "hold only its given levels")
    return known, codes
