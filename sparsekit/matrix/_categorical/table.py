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


def _columns_of(X: Any) -> tuple[list[str] | None, list[NDArray[Any]], int]:
    """The names, the columns, and the number of rows."""
    if hasattr(X, "columns") and hasattr(X, "to_numpy"):  # a pandas or Polars frame
        names = list(X.columns)
        if len(set(names)) < len(names):
            raise ValueError("X must not have two columns of the same name")
        return [str(name) for name in names], [X[name].to_numpy() for name in names], len(X)
    array = X if isinstance(X, np.ndarray) else np.asarray(X, object if isinstance(X, list | tuple) else None)
    check_mapping(array)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must be an array or frame with one or two dimensions, but has shape {array.shape}")
    return None, list(array.T) if array.ndim == 2 else [array], len(array)


def _holds_numbers(column: NDArray[Any]) -> bool:
    return column.dtype.kind in "biuf" or (column.dtype.kind == "O" and not any(isinstance(x, str) for x in column))


class FeatureTable:
    """Each feature as a level and a value for each row, in the form that `Crossings` takes.

    A continuous feature has one level, and a categorical one has the value 1. The last feature is the constant 1.
    """

    def __init__(self, X: Any, categorical: Any, levels: Mapping[Any, ArrayLike] | None) -> None:
        names, columns, self.n = _columns_of(X)
        self.d, self.named = len(columns), names is not None
        if self.n == 0 or self.d == 0:
            raise ValueError(f"X must have at least one row and one column, but has shape {(self.n, self.d)}")
        self.names = names or [f"x{j}" for j in range(self.d)]
        if levels is not None and not isinstance(levels, Mapping):
            raise TypeError(f"levels must map columns to their levels, not be a {type(levels).__name__}")
        given = dict(zip(self.find("levels", list(levels)).tolist(), levels.values(), strict=True)) if levels else {}
        if categorical is None:
            chosen = {j for j, column in enumerate(columns) if not _holds_numbers(column)}
        else:
            chosen = set(self.find("categorical", categorical).tolist())
        chosen |= given.keys()
        self.levels: dict[int, NDArray[Any]] = {}
        self.codes = np.zeros((len(chosen) + 1, self.n), np.intc)
        self.values: Floats = np.ones((self.d - len(chosen) + 1, self.n))
        self.features: Indices = np.tile([0, 0, 1], (self.d + 1, 1)).astype(np.intp)
        for j, column in enumerate(columns):
            name = f"X[{self.names[j]!r}]" if self.named else f"X[:, {j}]"
            if j in chosen:
                self.levels[j], self.codes[len(self.levels)] = _encode(name, column, given.get(j))
                self.features[j] = len(self.levels), 0, len(self.levels[j])
            else:
                self.features[j, 1] = j + 1 - len(self.levels)
                self.values[self.features[j, 1]] = checks.floats(name, column)

    def find(self, argument: str, columns: Any) -> Indices:
        """Columns given by name, or as `positions` takes them."""
        if isinstance(columns, slice) or np.ndim(columns) != 1 or not any(isinstance(c, str) for c in columns):
            return positions(argument, columns, self.d)
        places = {name: j for j, name in enumerate(self.names)}
        if unknown := [column for column in columns if column not in places]:
            raise ValueError(f"{argument} names {unknown[0]!r}, which is not a column of X")
        return np.array([places[column] for column in columns], np.intp)

    def labels(self, j: int) -> list[str]:
        """A name for each level of a feature."""
        return [f"{self.names[j]}={level}" for level in self.levels[j]] if j in self.levels else [self.names[j]]


def _encode(name: str, column: NDArray[Any], levels: ArrayLike | None) -> tuple[NDArray[Any], Indices]:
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
