"""The columns of a pandas, Polars or other data frame, as numbers or as labels."""

import numbers
import sys
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.errors import import_extra
from .._core.types import Floats, Indices, Mask
from ..matrix import Matrix
from .assemble import Nonzeros

IMPUTE = 'fill it in, or fit with missing="impute"'


def is_frame(X: Any) -> bool:
    """Whether X is a data frame. One of Dask's is refused here, before anything asks for its shape."""
    if type(X).__module__.startswith("dask") and hasattr(type(X), "columns"):
        raise TypeError("a Dask data frame cannot be read: pass X.compute(), or X.to_dask_array(lengths=True)")
    return not isinstance(X, Matrix) and (hasattr(type(X), "columns") or hasattr(type(X), "column_names"))


def as_text(label: Any) -> str:
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def of_one_kind(labels: list[Any]) -> list[Any]:
    """Labels that can be sorted and saved: as they are if all are numbers, and otherwise as strings."""
    return labels if all(isinstance(label, numbers.Real) for label in labels) else list(map(as_text, labels))


def mean_of_known(column: NDArray[Any], shares: Floats) -> float:
    """The weighted mean of what is not NaN, or 0 if there is none."""
    known = (shares > 0) & ~np.isnan(column)
    values = column[known].astype(np.float64)
    # Working from the first value keeps a constant column exactly constant.
    return float(values[0] + np.average(values - values[0], weights=shares[known])) if len(values) else 0.0


def _fits_numpy(dtype: Any) -> bool:
    """Whether a narwhals type is one of numbers that NumPy has too."""
    return bool(dtype.is_float() or dtype.is_integer()) and not str(dtype).endswith("128")


class Factor(NamedTuple):
    """The labels that occur, each row's place among them or -1 if it is missing, and those that the type declares."""

    labels: list[Any]
    codes: Indices
    declared: list[Any] | None

    def levels(self) -> tuple[list[Any], list[Any]]:
        """Those that occur, in the declared order or else sorted, and those that are only declared."""
        if not self.declared:
            return sorted(set(of_one_kind(self.labels))), []
        present = set(self.labels)
        used, unused = ([label for label in self.declared if (label in present) == side] for side in (True, False))
        return of_one_kind(used), of_one_kind(unused)

    def among(self, name: Any, levels: list[Any], unused: list[Any], unseen: str, if_missing: int) -> Indices:
        """Each row's place among the levels of a fit, or -1 where it adds nothing."""
        other = -1 if unseen == "zero" else -2
        known = dict.fromkeys(unused, -1) | {level: code for code, level in enumerate(levels)}
        found = [known.get(label, known.get(as_text(label), known.get(str(label), other))) for label in self.labels]
        codes = np.array([*found, if_missing], np.intp)[self.codes]
        if (codes == -2).any():
            row = np.argmax(codes == -2)
            raise ValueError(
                f"column {name!r} of X has the level {self.labels[self.codes[row]]!r} in row {row}, "
                'which the fit did not see: fit with unseen="zero" to let such a level add nothing'
            )
        return codes


class Frame:
    """A frame whose columns are read by position. Only those asked for are looked at."""

    def __init__(self, X: Any, allows_missing: bool = False) -> None:
        self.allows_missing = allows_missing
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
        # One string among a frame's names turns them all into strings.
        spelt = {str(name): name for name in self.names}
        names = [name if name in places else spelt.get(str(name), name) for name in names]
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
            if not (keys and all(_fits_numpy(schema[key]) for key in keys)):
                return None
            array = self._table[keys].to_numpy()
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = np.flatnonzero(~np.isfinite(array.sum(axis=0)))
        for column in suspects:
            self._check_finite(places[column], array[:, column])
        return array

    def column(self, place: int) -> Floats | Nonzeros | Factor:
        return self.factor(place) if self.is_factor(place) else self.numbers(place)

    def numbers(self, place: int) -> Floats | Nonzeros:
        """With NaN for what is missing."""
        if (sparse := self._sparse(place)) is not None and sparse.dtype.subtype.kind in "biuf":
            fill = sparse.fill_value
            if isinstance(fill, numbers.Real | np.bool_) and fill == 0 and np.isfinite(sparse.sp_values).all():
                return Nonzeros(sparse.sp_index.indices.astype(np.intp), sparse.sp_values.astype(np.float64))
            array = sparse.to_numpy(np.float64, na_value=np.nan)
        else:
            array = self._dense_numbers(place)
        self._check_finite(place, array)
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
        block = np.ascontiguousarray(array.T, np.float64)
        finite = np.flatnonzero(np.isfinite(block).all(axis=1))
        return {plain[row]: block[row] for row in finite}

    def factor(self, place: int) -> Factor:
        series, declared = self._column(place), None
        kind = type(series.dtype).__name__
        if self._is_pandas:
            native = series.to_native()
            codes, distinct = native.factorize()
            labels = distinct.tolist()
            declared = native.cat.categories.tolist() if hasattr(native, "cat") else None
        else:
            values = series.to_list()
            labels = [label for label in dict.fromkeys(values) if label is not None and label == label]
            places = {label: code for code, label in enumerate(labels)}
            codes = np.fromiter((places.get(value, -1) for value in values), np.intp, len(values))
            declared = list(series.dtype.categories) if kind == "Enum" else [] if kind == "Categorical" else None
        self._check_complete(place, codes < 0)
        return Factor(labels, codes.astype(np.intp, copy=False), declared)

    def number_type(self, place: int) -> str:
        """Return "bool", "integer", "float16", "float32" or "float64" for a column of numbers."""
        if self._is_pandas:
            dtype = getattr(self._dtypes[place], "subtype", self._dtypes[place])
            dtype = getattr(dtype, "numpy_dtype", dtype)
            name = dtype.type.__name__
            if name == "object_":
                name = sys.modules["pandas"].api.types.infer_dtype(self._native.iloc[:, place])
        else:
            name = str(self._dtypes[place]).lower()
        if name.startswith(("int", "uint", "longlong", "ulong")):
            return "integer"
        if name.startswith("bool"):
            return "bool"
        return name if name in ("float16", "float32") else "float64"

    def ranking(self, place: int) -> list[Any] | None:
        """Return a factor's categories from the lowest to the highest, or None if they have no order."""
        series = self._column(place)
        if type(series.dtype).__name__ == "Enum":
            return list(series.dtype.categories)
        native = series.to_native()
        if self._is_pandas and hasattr(native, "cat"):
            return native.cat.categories.tolist() if native.cat.ordered else None
        arrow_type = getattr(native.dtype, "pyarrow_dtype", None) if self._is_pandas else getattr(native, "type", None)
        if getattr(arrow_type, "ordered", False):
            return series.to_arrow().dictionary.to_pylist()
        return None

    def is_factor(self, place: int) -> bool:
        if self._has_numpy_numbers(place):
            return False
        if (sparse := self._sparse(place)) is not None:
            return sparse.dtype.subtype.kind not in "biuf"
        series = self._column(place)
        kind = type(series.dtype).__name__
        if kind in ("Object", "Unknown"):
            return any(isinstance(value, str | bytes) for value in series.to_list())
        return kind in ("String", "Binary", "Categorical", "Enum")

    def _dense_numbers(self, place: int) -> Floats:
        series = self._column(place)
        absent, array = np.asarray(series.is_null().to_numpy(), bool), np.full(self.n_rows, np.nan)
        self._check_complete(place, absent)
        if absent.all():  # such a column may have any type
            return array
        problem = f"column {self.names[place]!r} of X has type {series.dtype}"
        if self.is_factor(place):
            raise TypeError(f"{problem}, but the fit had numbers there")
        try:
            if series.dtype.is_temporal() or series.dtype.is_nested():
                raise TypeError
            if series.dtype.is_numeric() and not _fits_numpy(series.dtype) and not self._is_pandas:
                series = series.cast(import_extra("narwhals.stable.v2", "frames").Float64)
            known = np.asarray((series.drop_nulls() if absent.any() else series).to_numpy())
            array[~absent] = known.astype(np.float64, casting="unsafe" if known.dtype.kind == "O" else "same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"{problem}: convert it to numbers, strings or categories") from None
        return array

    @cached_property
    def _dtypes(self) -> list[Any]:
        return list(self._native.dtypes if self._is_pandas else self._table.schema.values())

    def _has_numpy_numbers(self, place: int) -> bool:
        dtype = self._dtypes[place]
        if self._is_pandas:
            return isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        return _fits_numpy(dtype)

    def _sparse(self, place: int) -> Any:
        """The column's array if it is one of pandas' sparse ones, and otherwise None."""
        is_sparse = self._is_pandas and isinstance(self._dtypes[place], sys.modules["pandas"].SparseDtype)
        return self._native.iloc[:, place].array if is_sparse else None

    def _column(self, place: int) -> Any:
        return self._table.get_column(self._keys[place])

    def _check_complete(self, place: int, absent: Mask) -> None:
        if not self.allows_missing and absent.any():
            row = np.argmax(absent)
            raise ValueError(f"column {self.names[place]!r} of X has a missing value in row {row}: {IMPUTE}")

    def _check_finite(self, place: int, values: NDArray[Any]) -> None:
        self._check_complete(place, np.isnan(values))
        if (infinite := np.isinf(values)).any():
            raise ValueError(f"column {self.names[place]!r} of X has an infinite value in row {np.argmax(infinite)}")
