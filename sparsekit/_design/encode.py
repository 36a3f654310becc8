"""From a table to a matrix, in which each factor is one-hot and missing values may be filled in."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats, Indices
from ..matrix import Matrix
from ..matrix._convert import as_matrix
from ..matrix._grid import is_dask_array
from ..matrix._operator import Operator, describe
from .assemble import Codes, Column, Nonzeros, assemble
from .layout import Layout
from .read import Factor, Frame, as_text, is_frame
from .suspects import warn_of_numbers_as_text


def as_design(X: Any, *, missing: str = "error", unseen: str = "error", weights: Any = None) -> Matrix:
    """Any X as a matrix. One made from a frame has names, a group for each of the frame's columns, and a layout.

    The means that stand for missing numbers are weighted by ``weights``.
    """
    imputes = checks.choice("missing", missing, ("error", "impute")) == "impute"
    checks.choice("unseen", unseen, ("error", "zero"))
    if not (is_frame(X) or (imputes and _is_array(X))):
        return as_matrix(X)
    if is_frame(X):
        frame = Frame(X, imputes)
        layout, n = Layout(frame.names, {}, unseen=unseen), frame.n_rows
        array = frame.plain_numbers(frame.find(frame.names))
    else:
        array = _with_gaps(X)
        layout, n = Layout(list(range(array.shape[1])), {}, by_name=False), len(array)
    if array is None:
        columns = [frame.column(place) for place in range(len(frame.names))]
        layout = _with_levels(layout, columns)
    else:
        columns = list(array.T) if imputes else []
    if imputes:
        layout = _with_means(layout, columns, checks.weights(weights, n))
    matrix = assemble(n, list(_encoded(columns, layout))) if array is None or layout.gaps else as_matrix(array)
    named = layout.by_name or layout.gaps
    describe(matrix, np.repeat(layout.names, layout.widths), layout.feature_names if named else None, layout)
    return matrix


def layout_of(matrix: Matrix) -> Layout | None:
    return Operator(matrix).layout


def as_fitted_design(X: Any, layout: Layout | None, feature_names: NDArray[Any] | None) -> Matrix:
    """X with the columns of an earlier fit. A frame is matched by name, unless the fit had no names."""
    imputes = layout is not None and layout.means is not None
    if not is_frame(X):
        if layout is None or not imputes or layout.levels:
            return as_matrix(X)
        if _is_array(X):
            return _filled(_with_gaps(X), layout)
        if layout.gaps and as_matrix(X).shape[1] == len(layout.names):
            raise TypeError("X must be a data frame or a dense array, since the fit had missing values")
        return as_matrix(X)
    frame = Frame(X, imputes)
    if layout is None and feature_names is not None:
        layout = Layout(np.asarray(feature_names).tolist(), {})
    places = frame.find(layout.names) if layout is not None and layout.by_name else list(range(len(frame.names)))
    layout = layout or Layout(frame.names, {})
    array = None if layout.levels else frame.plain_numbers(places)
    if array is not None:
        return _filled(array, layout) if imputes else as_matrix(array)
    _check_width(len(places), layout)
    columns = [frame.factor(at) if column in layout.levels else frame.numbers(at) for column, at in enumerate(places)]
    return assemble(frame.n_rows, list(_encoded(columns, layout)))


def _is_array(X: Any) -> bool:
    return not (isinstance(X, Matrix) or sp.issparse(X) or is_dask_array(X))


def _with_gaps(X: Any) -> NDArray[Any]:
    """An array in which NaN marks what is missing."""
    array = checks.real_array("X", X.astype(np.float64).filled(np.nan) if np.ma.is_masked(X) else X)
    if array.ndim != 2:
        raise ValueError(f"X must have two dimensions, but has shape {array.shape}")
    checks.reject("X", array, np.isinf(array), "not be infinite")
    return array


def _check_width(width: int, layout: Layout) -> None:
    if width != len(layout.names):
        raise ValueError(f"X must have {len(layout.names)} columns, as in the fit, but has {width}")


def _filled(array: NDArray[Any], layout: Layout) -> Matrix:
    if array.shape[1] == layout.widths.sum() and (layout.gaps or not np.isnan(array).any()):
        return as_matrix(array)  # it is encoded already
    _check_width(array.shape[1], layout)
    return assemble(len(array), list(_encoded(list(array.T), layout)))


def _with_levels(layout: Layout, columns: list[Any]) -> Layout:
    factors = {place: column for place, column in enumerate(columns) if isinstance(column, Factor)}
    warn_of_numbers_as_text({layout.names[place]: factor for place, factor in factors.items()})
    split = {place: factor.levels() for place, factor in factors.items()}
    return layout._replace(
        levels={place: used for place, (used, _) in split.items()},
        unused={place: unused for place, (_, unused) in split.items() if unused},
    )


def _with_means(layout: Layout, columns: list[Any], weights: Floats) -> Layout:
    means, gaps, shares = np.zeros(len(columns)), [], weights / weights.max(initial=0)
    counted, total = shares > 0, shares.sum()
    for place, column in enumerate(columns):
        if isinstance(column, Nonzeros):
            means[place] = shares[column.rows] @ column.values / total
            continue
        absent = column.codes < 0 if isinstance(column, Factor) else np.isnan(column)
        gaps += [place] * bool(absent.any())
        if not isinstance(column, Factor) and (known := counted & ~absent).any():
            values = column[known].astype(np.float64)
            # Working from the first value keeps a constant column exactly constant.
            means[place] = values[0] + np.average(values - values[0], weights=shares[known])
    return layout._replace(means=means, gaps=tuple(gaps))


def _encoded(columns: list[Any], layout: Layout) -> Iterator[Column]:
    gaps = set(layout.gaps)
    for place, column in enumerate(columns):
        if isinstance(column, Factor):
            width = len(layout.levels[place])
            yield Codes(_codes(column, layout, place, width if place in gaps else -1), width + (place in gaps))
        elif isinstance(column, Nonzeros):
            yield column
            yield from [Nonzeros(column.rows[:0], column.values[:0])] * (place in gaps)
        elif layout.means is None:
            yield column
        else:
            absent = np.isnan(column)
            yield np.where(absent, layout.means[place], column.astype(np.float64, copy=False))
            yield from [absent.astype(np.float64)] * (place in gaps)


def _codes(factor: Factor, layout: Layout, place: int, if_missing: int) -> Indices:
    """Each row's place among the levels of the fit."""
    unseen = -1 if layout.unseen == "zero" else -2
    known = dict.fromkeys((layout.unused or {}).get(place, ()), -1)
    known |= {level: code for code, level in enumerate(layout.levels[place])}
    found = [known.get(label, known.get(as_text(label), known.get(str(label), unseen))) for label in factor.labels]
    codes = np.array([*found, if_missing], np.intp)[factor.codes]
    if (codes == -2).any():
        row = np.argmax(codes == -2)
        raise ValueError(
            f"column {layout.names[place]!r} of X has the level {factor.labels[factor.codes[row]]!r} in row {row}, "
            'which the fit did not see: fit with unseen="zero" to let such a level add nothing'
        )
    return codes
