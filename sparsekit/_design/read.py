"""The columns of a pandas, Polars or other data frame, as numbers or as labels.

Frames are read through narwhals. A pandas frame of plain numbers is read without it, and so needs no extra.
"""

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
from .assemble import Nonzeros
from .factors import FactorColumn, of_one_kind

IMPUTE = 'fill it in, or fit with missing="impute"'

_REAL_KINDS = "biuf"  # NumPy's codes for truth values, integers and floats
_MOST_NAMED = 5  # of the columns that a frame lacks, in an error

TableColumn = Floats | Nonzeros | FactorColumn


def is_frame(X: Any) -> bool:
    """Return whether X is a data frame. One of Dask's is refused here, before anything asks for its shape."""
    if type(X).__module__.startswith("dask") and hasattr(type(X), "columns"):
        raise TypeError("a Dask data frame cannot be read: pass X.compute(), or X.to_dask_array(lengths=True)")
    return not isinstance(X, Matrix) and (hasattr(type(X), "columns") or hasattr(type(X), "column_names"))


def mean_of_known(column: NDArray[Any], shares: Floats) -> float:
    """Return the mean of the values that are not NaN, weighted by the rows' ``shares``, or 0 if none has weight."""
    known = (shares > 0) & ~np.isnan(column)
    values = column[known].astype(np.float64)
    if len(values) == 0:
        return 0.0
    # Working from the first value keeps a constant column exactly constant.
    return float(values[0] + np.average(values - values[0], weights=shares[known]))


def _is_numpy_real(dtype: Any) -> bool:
    """Return whether a pandas column's type is one of NumPy's for real numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in _REAL_KINDS


def _fits_numpy(dtype: Any) -> bool:
    """Return whether a narwhals type is one of numbers that NumPy has too."""
    return bool(dtype.is_float() or dtype.is_integer()) and not str(dtype).endswith("128")


def _type_name(series: Any) -> str:
    """Return narwhals' name for the type of a series, such as "String" or "Enum"."""
    return type(series.dtype).__name__


class Frame:
    """A frame whose columns are read by their *place*, or position. Only those that are asked for are looked at.

    Reading refuses an infinite value, and also a missing one unless ``allows_missing``.
    """

    def __init__(self, X: Any, allows_missing: bool = False) -> None:
        pandas = sys.modules.get("pandas")
        self.allows_missing = allows_missing
        self._native = X
        self._is_pandas = pandas is not None and isinstance(X, pandas.DataFrame)
        # The keys are narwhals' names for the columns. It refuses repeated names, so pandas' columns are numbered.
        self._keys = range(X.shape[1]) if self._is_pandas else self._table.columns
        self.names = of_one_kind(list(X.columns if self._is_pandas else self._keys))
        self.n_rows = len(X)

    def find(self, names: list[Any]) -> list[int]:
        """Return the place of each of these columns, which must occur exactly once."""
        places = {name: place for place, name in enumerate(self.names)}
        # One string among a frame's names turns them all into strings.
        by_spelling = {str(name): name for name in self.names}
        names = [name if name in places else by_spelling.get(str(name), name) for name in names]
        missing = [name for name in names if name not in places]
        if missing:
            shown = ", ".join(map(repr, missing[:_MOST_NAMED]))
            if len(missing) > _MOST_NAMED:
                shown += f" and {len(missing) - _MOST_NAMED} more"
            raise ValueError(f"X is missing columns that the fit had: {shown}")
        counts = Counter(self.names)
        repeated = [name for name in names if counts[name] > 1]
        if repeated:
            raise ValueError(f"X has more than one column named {repeated[0]!r}")
        return [places[name] for name in names]

    def plain_numbers(self, places: list[int]) -> NDArray[Any] | None:
        """Return these columns as one array, often without a copy, or None unless NumPy has a real type for each."""
        array = self._pandas_array(places) if self._is_pandas else self._narwhals_array(places)
        if array is None:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = np.flatnonzero(~np.isfinite(array.sum(axis=0)))
        for column in suspects:
            self._check_finite(places[column], array[:, column])
        return array

    def number_columns(self, places: list[int]) -> dict[int, Floats]:
        """Return those of these columns that hold plain and finite numbers, read at once, by their places."""
        plain = [place for place in places if self._has_numpy_numbers(place)]
        if not plain:
            return {}
        if self._is_pandas:
            array = self._native.iloc[:, plain].to_numpy(np.float64)
        else:
            array = self._table[[self._keys[place] for place in plain]].to_numpy()
        columns = np.ascontiguousarray(array.T, np.float64)
        finite = np.flatnonzero(np.isfinite(columns).all(axis=1))
        return {plain[column]: columns[column] for column in finite}

    def column(self, place: int) -> TableColumn:
        """Return a column as labels or as numbers, whichever it holds."""
        return self.factor(place) if self.is_factor(place) else self.numbers(place)

    def numbers(self, place: int) -> Floats | Nonzeros:
        """Return a column as numbers, with NaN for those that are missing."""
        sparse = self._sparse_array(place)
        if sparse is not None and sparse.dtype.subtype.kind in _REAL_KINDS:
            omits_zeros = isinstance(sparse.fill_value, numbers.Real | np.bool_) and sparse.fill_value == 0
            if omits_zeros and np.isfinite(sparse.sp_values).all():
                return Nonzeros(sparse.sp_index.indices.astype(np.intp), sparse.sp_values.astype(np.float64))
            array = sparse.to_numpy(np.float64, na_value=np.nan)
        else:
            array = self._dense_numbers(place)
        self._check_finite(place, array)
        return array

    def factor(self, place: int) -> FactorColumn:
        """Return a column of any type as labels."""
        series = self._series(place)
        factor = _pandas_factor(series.to_native()) if self._is_pandas else _narwhals_factor(series)
        self._check_complete(place, factor.codes < 0)
        return factor

    def is_factor(self, place: int) -> bool:
        """Return whether a column holds text or categories."""
        if self._has_numpy_numbers(place):
            return False
        sparse = self._sparse_array(place)
        if sparse is not None:
            return sparse.dtype.subtype.kind not in _REAL_KINDS
        series = self._series(place)
        kind = _type_name(series)
        if kind in ("Object", "Unknown"):
            return any(isinstance(value, str | bytes) for value in series.to_list())
        return kind in ("String", "Binary", "Categorical", "Enum")

    def number_type(self, place: int) -> str:
        """Return "bool", "integer", "float16", "float32" or "float64" for a column of numbers."""
        dtype = self._dtypes[place]
        if self._is_pandas:
            dtype = getattr(dtype, "subtype", dtype)  # of a sparse column
            dtype = getattr(dtype, "numpy_dtype", dtype)  # of a nullable or an Arrow column
            name = dtype.type.__name__
            if name == "object_":
                name = sys.modules["pandas"].api.types.infer_dtype(self._native.iloc[:, place])
        else:
            name = str(dtype).lower()
        if name.startswith(("int", "uint", "longlong", "ulong")):
            return "integer"
        if name.startswith("bool"):
            return "bool"
        return name if name in ("float16", "float32") else "float64"

    def ranking(self, place: int) -> list[Any] | None:
        """Return a factor's categories from the lowest to the highest, or None if they have no order."""
        series = self._series(place)
        if _type_name(series) == "Enum":
            return list(series.dtype.categories)
        native = series.to_native()
        if self._is_pandas and hasattr(native, "cat"):
            return native.cat.categories.tolist() if native.cat.ordered else None
        arrow_type = getattr(native.dtype, "pyarrow_dtype", None) if self._is_pandas else getattr(native, "type", None)
        if getattr(arrow_type, "ordered", False):
            return series.to_arrow().dictionary.to_pylist()
        return None

    @cached_property
    def _table(self) -> Any:
        """The frame as narwhals wraps it."""
        narwhals = import_extra("narwhals.stable.v2", "frames")
        native = self._native.set_axis(self._keys, axis=1) if self._is_pandas else self._native
        table = narwhals.from_native(native, pass_through=True)
        if not isinstance(table, narwhals.DataFrame):
            raise TypeError(f"X must be a data frame in memory, not a {type(native).__name__}: collect it first")
        return table

    @cached_property
    def _dtypes(self) -> list[Any]:
        """The columns' types: pandas' own for a pandas frame, and otherwise narwhals'."""
        return list(self._native.dtypes if self._is_pandas else self._table.schema.values())

    def _series(self, place: int) -> Any:
        return self._table.get_column(self._keys[place])

    def _has_numpy_numbers(self, place: int) -> bool:
        dtype = self._dtypes[place]
        return _is_numpy_real(dtype) if self._is_pandas else _fits_numpy(dtype)

    def _pandas_array(self, places: list[int]) -> NDArray[Any] | None:
        is_whole = places == list(range(len(self.names)))
        chosen = self._native if is_whole else self._native.iloc[:, places]
        dtypes = set(chosen.dtypes)
        if not all(map(_is_numpy_real, dtypes)):
            return None
        return chosen.to_numpy(np.result_type(np.float32, *dtypes))

    def _narwhals_array(self, places: list[int]) -> NDArray[Any] | None:
        if not places or not all(map(self._has_numpy_numbers, places)):
            return None
        return self._table[[self._keys[place] for place in places]].to_numpy()

    def _sparse_array(self, place: int) -> Any:
        """Return a column's array if it is one of pandas' sparse ones, and otherwise None."""
        if self._is_pandas and isinstance(self._dtypes[place], sys.modules["pandas"].SparseDtype):
            return self._native.iloc[:, place].array
        return None

    def _dense_numbers(self, place: int) -> Floats:
        series = self._series(place)
        absent = np.asarray(series.is_null().to_numpy(), bool)
        self._check_complete(place, absent)
        array = np.full(self.n_rows, np.nan)
        if absent.all():  # such a column may have any type
            return array
        problem = f"column {self.names[place]!r} of X has type {series.dtype}"
        if self.is_factor(place):
            raise TypeError(f"{problem}, but the fit had numbers there")
        try:
            array[~absent] = self._as_floats(series.drop_nulls() if absent.any() else series)
        except (TypeError, ValueError):
            raise TypeError(f"{problem}: convert it to numbers, strings or categories") from None
        return array

    def _as_floats(self, series: Any) -> Floats:
        """Return a series without nulls in float64. Raise TypeError or ValueError unless it holds real numbers."""
        if series.dtype.is_temporal() or series.dtype.is_nested():
            raise TypeError("times and lists are not numbers")
        if series.dtype.is_numeric() and not _fits_numpy(series.dtype) and not self._is_pandas:
            series = series.cast(import_extra("narwhals.stable.v2", "frames").Float64)
        values = np.asarray(series.to_numpy())
        return values.astype(np.float64, casting="unsafe" if values.dtype.kind == "O" else "same_kind")

    def _check_complete(self, place: int, absent: Mask) -> None:
        if not self.allows_missing and absent.any():
            row = np.argmax(absent)
            raise ValueError(f"column {self.names[place]!r} of X has a missing value in row {row}: {IMPUTE}")

    def _check_finite(self, place: int, values: NDArray[Any]) -> None:
        self._check_complete(place, np.isnan(values))
        infinite = np.isinf(values)
        if infinite.any():
            raise ValueError(f"column {self.names[place]!r} of X has an infinite value in row {np.argmax(infinite)}")


def _pandas_factor(series: Any) -> FactorColumn:
    codes, distinct = series.factorize()
    declared = series.cat.categories.tolist() if hasattr(series, "cat") else None
    return FactorColumn(distinct.tolist(), codes.astype(np.intp, copy=False), declared)


def _narwhals_factor(series: Any) -> FactorColumn:
    values = series.to_list()
    labels = [label for label in dict.fromkeys(values) if label is not None and label == label]  # NaN is missing too
    code_of = {label: code for code, label in enumerate(labels)}
    codes = np.fromiter((code_of.get(value, -1) for value in values), np.intp, len(values))
    kind = _type_name(series)
    if kind == "Enum":
        return FactorColumn(labels, codes, list(series.dtype.categories))
    if kind == "Categorical":  # it is meant as a factor, but declares no order
        return FactorColumn(labels, codes, [])
    return FactorColumn(labels, codes, None)
