"""From a table without a formula to a matrix, in which each factor is one-hot and missing values may be filled in.

The functions that learn return a new layout with the matrix. Those that encode follow the layout of a fit.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats
from ..matrix import Matrix
from ..matrix._internal import as_matrix
from .assemble import Codes, Encoded, Nonzeros, assemble
from .factors import FactorColumn
from .layout import Layout
from .read import Frame, TableColumn, mean_of_known
from .suspects import warn_of_numbers_as_text


def learn_frame(frame: Frame, unseen: str, weights: Any) -> tuple[Layout, Matrix]:
    """Return a frame's layout and its matrix. The ``weights`` are those of the means, if the frame allows gaps."""
    layout = Layout(frame.names, {}, unseen=unseen)
    array = frame.plain_numbers(frame.find(frame.names))
    if array is not None:
        if frame.allows_missing:
            return _learn_gaps_of_array(array, layout, weights)
        return layout, as_matrix(array)
    columns = [frame.column(place) for place in range(len(frame.names))]
    layout = _with_levels(layout, columns)
    if frame.allows_missing:
        layout = _with_means(layout, columns, checks.weights(weights, frame.n_rows))
    return layout, _encode(frame.n_rows, columns, layout)


def learn_array(X: Any, weights: Any) -> tuple[Layout, Matrix]:
    """Return the layout and the matrix of a dense array whose missing values are to be filled in."""
    array = array_with_gaps(X)
    layout = Layout(list(range(array.shape[1])), {}, by_name=False)
    return _learn_gaps_of_array(array, layout, weights)


def encode_frame(frame: Frame, layout: Layout) -> Matrix:
    """Return a frame's rows with the encoded columns of a fit."""
    places = frame.find(layout.names) if layout.by_name else list(range(len(frame.names)))
    array = None if layout.levels else frame.plain_numbers(places)
    if array is not None:
        return encode_array(array, layout) if layout.imputes else as_matrix(array)
    _check_width(len(places), layout)
    columns = [
        frame.factor(place) if fitted_place in layout.levels else frame.numbers(place)
        for fitted_place, place in enumerate(places)
    ]
    return _encode(frame.n_rows, columns, layout)


def encode_array(array: NDArray[Any], layout: Layout) -> Matrix:
    """Return an array's rows with the encoded columns of a fit that filled in missing values, and had no factors."""
    is_encoded = array.shape[1] == layout.widths.sum() and (layout.gaps or not np.isnan(array).any())
    if is_encoded:
        return as_matrix(array)
    _check_width(array.shape[1], layout)
    return _encode(len(array), list(array.T), layout)


def array_with_gaps(X: Any) -> NDArray[Any]:
    """Return X as a checked array of two dimensions, in which NaN marks what is missing or masked."""
    if np.ma.is_masked(X):
        X = X.astype(np.float64).filled(np.nan)
    array = checks.real_array("X", X)
    if array.ndim != 2:
        raise ValueError(f"X must have two dimensions, but has shape {array.shape}")
    checks.reject("X", array, np.isinf(array), "not be infinite")
    return array


def _check_width(width: int, layout: Layout) -> None:
    if width != len(layout.names):
        raise ValueError(f"X must have {len(layout.names)} columns, as in the fit, but has {width}")


def _learn_gaps_of_array(array: NDArray[Any], layout: Layout, weights: Any) -> tuple[Layout, Matrix]:
    """Return the layout with an array's means and gaps, and the matrix. An array without gaps is not copied."""
    columns = list(array.T)
    layout = _with_means(layout, columns, checks.weights(weights, len(array)))
    if layout.gaps:
        return layout, _encode(len(array), columns, layout)
    return layout, as_matrix(array)


def _with_levels(layout: Layout, columns: Sequence[TableColumn]) -> Layout:
    """Return the layout with the levels of those columns that are factors."""
    factors = {place: column for place, column in enumerate(columns) if isinstance(column, FactorColumn)}
    warn_of_numbers_as_text({layout.names[place]: factor for place, factor in factors.items()})
    levels = {}
    unused = {}
    for place, factor in factors.items():
        levels[place], only_declared = factor.levels()
        if only_declared:
            unused[place] = only_declared
    return layout._replace(levels=levels, unused=unused)


def _with_means(layout: Layout, columns: Sequence[TableColumn], weights: Floats) -> Layout:
    """Return the layout with each column's weighted mean, and the places of the columns that have gaps."""
    shares = weights / weights.max(initial=0)
    means = np.zeros(len(columns))
    gaps = []
    for place, column in enumerate(columns):
        if isinstance(column, FactorColumn):
            has_gaps = column.has_gaps
        elif isinstance(column, Nonzeros):
            has_gaps = False  # a sparse column with gaps is read as a dense one
            means[place] = shares[column.rows] @ column.values / shares.sum()
        else:
            has_gaps = bool(np.isnan(column).any())
            means[place] = mean_of_known(column, shares)
        if has_gaps:
            gaps.append(place)
    return layout._replace(means=means, gaps=tuple(gaps))


def _encode(n: int, columns: Sequence[TableColumn], layout: Layout) -> Matrix:
    return assemble(n, list(_encoded_columns(columns, layout)))


def _encoded_columns(columns: Sequence[TableColumn], layout: Layout) -> Iterator[Encoded]:
    """Yield each column as the layout encodes it, and after a number that had gaps in the fit, their indicator."""
    gaps = set(layout.gaps)
    for place, column in enumerate(columns):
        if isinstance(column, FactorColumn):
            yield _encoded_factor(column, place, layout, has_missing_level=place in gaps)
        elif isinstance(column, Nonzeros):
            yield column
            if place in gaps:
                yield Nonzeros(np.empty(0, np.intp), np.empty(0))
        elif layout.means is None:
            yield column
        else:
            absent = np.isnan(column)
            yield np.where(absent, layout.means[place], column.astype(np.float64, copy=False))
            if place in gaps:
                yield absent.astype(np.float64)


def _encoded_factor(factor: FactorColumn, place: int, layout: Layout, has_missing_level: bool) -> Codes:
    levels = layout.levels[place]
    unused = layout.unused.get(place, []) if layout.unused else []
    codes = factor.codes_among(
        levels, unused=unused, has_missing_level=has_missing_level, unseen=layout.unseen, name=layout.names[place]
    )
    return Codes(codes, len(levels) + 1 if has_missing_level else len(levels))
