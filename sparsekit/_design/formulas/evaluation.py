"""The values of a formula's variable on some rows, and the checks that they are what the caller meant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.errors import import_extra, warn
from ..._core.types import Floats, Indices
from ..expressions.expression import Expression
from ..expressions.functions import Labels
from ..expressions.transforms import Memory
from .records import Source, Variable
from .scope import with_modules

Numbers = dict[str, Floats]  # by the suffix of each column's name
SourceValues = Mapping[str, NDArray[Any]]  # by the source's name

# These were chosen by hand.
_SAMPLE_ROWS = 64
_MOST_PROBED_COLUMNS = 4  # of the sources, and of the result, whose extreme rows are evaluated alone
_ROUNDING = 1e-5  # relative; vector and scalar code may round a float32 differently


def evaluate(
    variable: Variable, columns: SourceValues, sources: Mapping[str, Source], learning: bool = False
) -> Numbers | Labels:
    """Return a variable's values, which may not be finite. Its state changes only while ``learning``.

    In the columns of an expression, NaN marks a missing number. It takes the source's mean, except where the expression
    deals with it.
    """
    if variable.is_column:
        return {"": columns[variable.text]}
    unfilled = _with_missing_numbers(columns)
    filled = _filled(columns, unfilled, sources)
    types = {name: sources[name].column_type for name in variable.sources}
    memory = Memory(variable.state, learning)
    try:
        with np.errstate(all="ignore"):
            result = Expression(variable.text).evaluate(
                filled, unfilled=unfilled, types=types, memory=memory, scope=with_modules(variable.scope)
            )
        return _as_numbers_or_labels(result, len(columns[variable.sources[0]]))
    except (ArithmeticError, AttributeError, LookupError, NameError, RecursionError, TypeError, ValueError) as error:
        raise ValueError(f"formula's {variable.text} cannot be evaluated: {error}") from error


def _with_missing_numbers(columns: SourceValues) -> SourceValues:
    """Return those of the columns that hold a NaN."""
    return {name: column for name, column in columns.items() if column.dtype.kind == "f" and np.isnan(column).any()}


def _filled(columns: SourceValues, unfilled: SourceValues, sources: Mapping[str, Source]) -> SourceValues:
    """Return the columns, with the mean in place of each NaN of the ``unfilled`` ones."""
    filled = dict(columns)
    for name, column in unfilled.items():
        filled[name] = np.where(np.isnan(column), sources[name].mean, column)
    return filled


def _as_numbers_or_labels(result: Any, n: int) -> Numbers | Labels:
    """Return whatever an expression gave in one of two forms, once it is seen to have n rows."""
    values = _converted(result)
    columns = [values.values] if isinstance(values, Labels) else values.values()
    if {column.shape for column in columns} != {(n,)}:
        raise ValueError(f"it must give a value for each of the {n} rows")
    return values


def _converted(result: Any) -> Numbers | Labels:
    # formulaic wraps the results of its transforms, to give them a kind and names.
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, Labels):
        return result._replace(values=np.asarray(result.values))
    if str(getattr(result, "dtype", "")) == "category":
        categorical = getattr(result, "cat", result)
        return Labels(np.asarray(result, object), categorical.categories.tolist())
    if isinstance(result, Mapping) or hasattr(result, "columns"):
        return {f"[{key}]": np.asarray(result[key], np.float64) for key in result}
    array = np.asarray(result)
    if array.ndim == 2:
        keys = getattr(metadata, "column_names", None) or range(array.shape[1])
        return {f"[{key}]": column for key, column in zip(keys, array.T.astype(np.float64), strict=True)}
    if (metadata is not None and metadata.kind.value == "categorical") or _holds_text(array):
        return Labels(array, None)
    return {"": array.astype(np.float64, copy=False)}


def _holds_text(array: NDArray[Any]) -> bool:
    if array.dtype.kind == "O":
        return any(isinstance(value, str) for value in array.flat)
    return array.dtype.kind in "UST"


def warn_if_rows_interact(
    variable: Variable, columns: SourceValues, sources: Mapping[str, Source], found: Numbers | Labels
) -> None:
    """Warn if a few rows, evaluated apart from the others, do not get the values ``found`` among all the rows."""
    # Of the listed functions, only these two can take one column as a table in which to look up another.
    if variable.scope is None and "isin" not in variable.text and "digitize" not in variable.text:
        return
    for rows in _probes(columns, sources, found):
        try:
            apart = evaluate(variable, {name: column[rows] for name, column in columns.items()}, sources)
            is_same = _agree(apart, found, rows)
        except Exception:  # the caller's function may fail in any way, and a harmless one may need two rows
            is_same = len(rows) == 1
        if not is_same:
            warn(
                "rows interact",
                f"formula's {variable.text} gives a row a value that depends on the other rows, so predictions will "
                "change with the batch, and folds will see each other: use center, scale or a spline, which remember "
                "the fit, or write fixed numbers, as in np.digitize(x, [1, 2]), or compute it as a column of X",
            )
            return


def _probes(columns: SourceValues, sources: Mapping[str, Source], found: Numbers | Labels) -> list[Indices]:
    """Return a shuffled sample of the rows, and then single rows: the ends, and those that hold extremes."""
    n = len(next(iter(columns.values())))
    sample = np.random.default_rng(0).choice(n, min(_SAMPLE_ROWS, (n + 1) // 2), replace=False)
    unfilled = _with_missing_numbers(columns)
    for column in unfilled.values():  # what replaces a missing number may depend on the other rows too
        first_gap = np.isnan(column).argmax()
        if first_gap not in sample:
            sample = np.append(sample, first_gap)
    inputs = [column for column in _filled(columns, unfilled, sources).values() if column.dtype.kind == "f"]
    outputs = [] if isinstance(found, Labels) else list(found.values())
    singles = {0, n - 1, int(sample[0])}
    for column in inputs[:_MOST_PROBED_COLUMNS] + outputs[:_MOST_PROBED_COLUMNS]:
        singles |= {int(column.argmin()), int(column.argmax())}
    return [sample, *(np.array([row]) for row in sorted(singles))]


def _agree(apart: Numbers | Labels, found: Numbers | Labels, rows: Indices) -> bool:
    """Return whether the values of some ``rows``, evaluated ``apart``, are those ``found`` among all the rows."""
    if isinstance(found, Labels):
        known = import_extra("pandas", "formula").notna(found.values[rows])
        if not isinstance(apart, Labels):
            return not known.any()
        pairs = zip(apart.values[known].tolist(), found.values[rows][known].tolist(), strict=True)
        return all(one == other or str(one) == str(other) for one, other in pairs)
    if isinstance(apart, Labels) or len(apart) != len(found):
        return False
    for alone, among_all in zip(apart.values(), found.values(), strict=True):
        # The spread is the yardstick, since a large constant would hide a shift.
        spread = np.ptp(among_all)
        slack = _ROUNDING * spread + 4 * np.finfo(np.float32).eps * np.abs(among_all[rows])
        if not (np.abs(alone - among_all[rows]) <= slack).all():
            return False
    return True


def warn_if_gaps_are_hidden(
    variable: Variable, columns: SourceValues, sources: Mapping[str, Source], found: Numbers | Labels
) -> None:
    """Warn if an expression would deal with a missing number, but at a place where it is given the mean.

    That happens inside a function of the caller's, for one. It shows when the expression is given NaN there, and
    returns a value of its own. A comparison does so too, but it treats NaN as it does a very low or a very high number.
    """
    unfilled = _with_missing_numbers(columns)
    if isinstance(found, Labels) or not unfilled:
        return
    if variable.scope is None and not Expression(variable.text).compares_with_itself:
        return
    with_mean = np.column_stack(list(found.values()))
    slack = _ROUNDING * np.ptp(with_mean, axis=0)
    for name, column in unfilled.items():
        source = sources[name]
        far = 2 * np.abs(source.quantiles or 0.0).max() + 1  # beyond every value of the fit
        with_nan, with_low, with_high = (
            _numbers_or_nan(variable, columns, {**sources, name: source._replace(mean=filler)}, with_mean.shape)
            for filler in (np.nan, -far, far)
        )
        has_own_value = np.isnan(column) & np.isfinite(with_nan).all(axis=1)
        has_own_value &= ~(np.abs(with_nan - with_mean) <= slack).all(axis=1)
        has_own_value &= (with_nan != with_low).any(axis=1) & (with_nan != with_high).any(axis=1)
        if has_own_value.any():
            warn(
                "hidden gaps",
                f"formula's {variable.text} would deal with the missing values of {name!r}, but is given the column's "
                "mean in their place: write isna, or fillna with a fixed value, in the formula itself, or compute it "
                "as a column of X",
            )
            return


def _numbers_or_nan(
    variable: Variable, columns: SourceValues, sources: Mapping[str, Source], shape: tuple[int, ...]
) -> Floats:
    """Return a variable's numbers side by side, or NaN throughout if it does not give that ``shape`` of them."""
    try:
        result = evaluate(variable, columns, sources)
    except Exception:  # the caller's function may fail in any way on a value that it was not written for
        return np.full(shape, np.nan)
    if isinstance(result, Labels) or len(result) != shape[1]:
        return np.full(shape, np.nan)
    return np.column_stack(list(result.values()))
