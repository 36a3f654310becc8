"""The columns of a pandas, Polars or other data frame, as numbers or as labels."""

import numbers
import sys
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import import_extra
from .._core.types import Floats, Mask
from ..matrix import Matrix


def is_frame(X: Any) -> bool:
    return not isinstance(X, Matrix) and (hasattr(type(X), "columns") or hasattr(type(X), "column_names"))


def of_one_kind(labels: list[Any]) -> list[Any]:
    """Labels that can be sorted and saved: as they are if all are numbers, and otherwise as strings."""
    return labels if all(isinstance(label, numbers.Real) for label in labels) else list(map(str, labels))


class Frame:
    """A frame whose columns are read by position. Only those asked for are looked at."""

    def __init__(self, X: Any) -> None:
        pandas = sys.modules.get("pandas")
        self._native, self._is_pandas = X, pandas is not None and isinstance(X, pandas.DataFrame)
        self._keys = range(X.shape[1]) if self._is_pandas else self._table.columns
        self.names = of_one_kind(list(X.columns if self._is_pandas else self._keys))
        self.n_rows = len(X)

    @cached_property
    def _table(self) -> Any:
        narwhals = import_extra("narwhals.stable.v2", "frames")
        # narwhals refuses repeated names, even among columns that are not used.
        native = self._native.set_axis(self._keys, axis=1) if self._is_pandas else self._native
        table = narwhals.from_native(native, pass_through=True)
        if not isinstance(table, narwhals.DataFrame):
            raise TypeError(f"X must be a data frame in memory, not a {type(native).__name__}: collect it first")
        return table

    def find(self, names: list[Any]) -> list[int]:
        """The position of each of these columns."""
        counts, places = Counter(self.names), {name: place for place, name in enumerate(self.names)}
        if missing := [name for name in names if name not in places]:
            more = f" and {len(missing) - 5} more" if len(missing) > 5 else ""
            raise ValueError(f"X is missing columns that the fit had: {', '.join(map(repr, missing[:5]))}{more}")
        if repeated := [name for name in names if counts[name] > 1]:
            raise ValueError(f"X has more than one column named {repeated[0]!r}")
        return [places[name] for name in names]

    def plain_numbers(self, places: list[int]) -> NDArray[Any] | None:
        """These columns at once, often without a copy, if all of them hold numbers that NumPy has a type for."""
        if self._is_pandas:
            chosen = self._native if places == list(range(len(self.names))) else self._native.iloc[:, places]
            dtypes = set(chosen.dtypes)
            if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
                return None
            array = chosen.to_numpy(np.result_type(np.float32, *dtypes))
        else:
            schema, keys = self._table.schema, [self._keys[place] for place in places]
            if not (keys and all(schema[key].is_float() or schema[key].is_integer() for key in keys)):
                return None
            array = self._table[keys].to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = np.flatnonzero(~np.isfinite(array.sum(axis=0)))
        for column in suspects:
            self._check_finite(places[column], array[:, column])
        return array

    def is_factor(self, place: int) -> bool:
        series = self._column(place)
        kind = type(series.dtype).__name__
        if kind == "Object":
            return any(isinstance(value, str) for value in series.to_list())
        return kind in ("String", "Categorical", "Enum")

    def numbers(self, place: int) -> Floats:
        series = self._complete(place)
        problem = f"column {self.names[place]!r} of X has type {series.dtype}"
        if self.is_factor(place):
            raise TypeError(f"{problem}, but the fit had numbers there")
        try:
            if series.dtype.is_temporal() or series.dtype.is_nested():
                raise TypeError
            array = np.asarray(series.to_numpy())
            array = array.astype(np.float64, casting="unsafe" if array.dtype.kind == "O" else "same_kind", copy=False)
        except (TypeError, ValueError):
            raise TypeError(f"{problem}: convert it to numbers, strings or categories") from None
        self._check_finite(place, array)
        return array

    def labels(self, place: int) -> list[Any]:
        return self._complete(place).to_list()

    def levels(self, place: int) -> list[Any]:
        """The values that occur, in the order that the column's type declares, or else sorted."""
        series = self._complete(place)
        present, kind = set(series.unique().to_list()), type(series.dtype).__name__
        if kind == "Enum" or (kind == "Categorical" and self._is_pandas):
            declared = series.dtype.categories if kind == "Enum" else series.to_native().cat.categories.tolist()
            return of_one_kind([level for level in declared if level in present])
        return sorted(set(of_one_kind(list(present))))

    def _column(self, place: int) -> Any:
        return self._table.get_column(self._keys[place])

    def _complete(self, place: int) -> Any:
        series = self._column(place)
        self._reject(place, np.asarray(series.is_null().to_numpy(), bool), "a missing value")
        return series

    def _check_finite(self, place: int, values: NDArray[Any]) -> None:
        self._reject(place, np.isnan(values), "a missing value (NaN)")
        self._reject(place, np.isinf(values), "an infinite value")

    def _reject(self, place: int, bad: Mask, what: str) -> None:
        if bad.any():
            raise ValueError(f"column {self.names[place]!r} of X has {what} in row {np.argmax(bad)}")
