"""From a table to a matrix, in which each factor is one-hot and missing values may be filled in."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.errors import unreported, warn
from .._core.types import Floats
from ..matrix import Matrix
from ..matrix._convert import as_matrix
from ..matrix._grid import is_dask_array
from ..matrix._operator import Operator, describe
from .assemble import Codes, Column, Nonzeros, assemble
from .expand import expand, learn
from .formula import Formula, parse
from .layout import Layout
from .read import Factor, Frame, is_frame, mean_of_known
from .suspects import warn_of_numbers_as_text


def as_design(
    X: Any, *, formula: Any = None, missing: str = "error", unseen: str = "error", weights: Any = None
) -> Matrix:
    """Any X as a matrix. One made from a frame has names, a group for each of the frame's columns, and a layout.

    The means that stand for missing numbers are weighted by ``weights``. With a ``formula``, the groups are its terms.
    That of an earlier matrix's layout is learnt again from these rows.
    """
    imputes = checks.choice("missing", missing, ("error", "impute")) == "impute"
    checks.choice("unseen", unseen, ("error", "zero"))
    if formula is not None and not (isinstance(X, Matrix) and formula_of(X) is not None):
        return _from_formula(X, formula, imputes, unseen, weights)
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


def _from_formula(X: Any, formula: Any, imputes: bool, unseen: str, weights: Any) -> Matrix:
    if not is_frame(X):
        raise TypeError(f"formula needs X to be a data frame, not a {type(X).__name__}")
    frame = Frame(X, imputes)
    if not frame.n_rows:
        raise ValueError("X must have at least one row")
    weights = checks.weights(weights, frame.n_rows)
    if isinstance(formula, Formula):
        with unreported():  # the fit to all the rows has said what there is to say
            formula, matrix = learn(formula, frame, weights, probes=False)
    else:
        with unreported() as held:  # so that each topic comes once, however many terms raise it
            formula = parse(formula, list(map(str, frame.names)), frame.n_rows)
            formula, matrix = learn(formula, frame, weights, probes=True)
        for topic, complaint in held.items():
            warn(topic, *complaint)
    layout = Layout.of_formula(formula, imputes, unseen)
    describe(matrix, np.repeat(layout.names, layout.widths), layout.feature_names, layout)
    return matrix


def formula_of(matrix: Matrix) -> Formula | None:
    layout = layout_of(matrix)
    return None if layout is None else layout.formula


def layout_of(matrix: Matrix) -> Layout | None:
    return Operator(matrix).layout


def as_fitted_design(X: Any, layout: Layout | None, feature_names: NDArray[Any] | None) -> Matrix:
    """X with the columns of an earlier fit. A frame is matched by name, unless the fit had no names."""
    imputes = layout is not None and layout.means is not None
    if layout is not None and layout.formula is not None and not isinstance(X, Matrix):
        if not is_frame(X):
            raise TypeError(f"X must be a data frame, since the fit had a formula, not a {type(X).__name__}")
        return expand(layout.formula, Frame(X, imputes), layout.unseen)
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
    for place, column in enumerate(columns):
        if isinstance(column, Nonzeros):
            means[place] = shares[column.rows] @ column.values / shares.sum()
            continue
        gaps += [place] * bool((column.codes < 0 if isinstance(column, Factor) else np.isnan(column)).any())
        if not isinstance(column, Factor):
            means[place] = mean_of_known(column, shares)
    return layout._replace(means=means, gaps=tuple(gaps))


def _encoded(columns: list[Any], layout: Layout) -> Iterator[Column]:
    gaps = set(layout.gaps)
    for place, column in enumerate(columns):
        if isinstance(column, Factor):
            levels, unused = layout.levels[place], (layout.unused or {}).get(place, [])
            codes = column.among(
                layout.names[place], levels, unused, layout.unseen, len(levels) if place in gaps else -1
            )
            yield Codes(codes, len(levels) + (place in gaps))
        elif isinstance(column, Nonzeros):
            yield column
            yield from [Nonzeros(column.rows[:0], column.values[:0])] * (place in gaps)
        elif layout.means is None:
            yield column
        else:
            absent = np.isnan(column)
            yield np.where(absent, layout.means[place], column.astype(np.float64, copy=False))
            yield from [absent.astype(np.float64)] * (place in gaps)
