"""Warnings about tables that can be fitted, but hardly as the caller meant."""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.errors import listed, warn
from .._core.types import Floats, Mask
from ..constraints import Monotone
from .expressions import Expression
from .layout import Layout
from .read import IMPUTE, Factor, as_text

_UNEVEN = 100  # the ratio of two spreads at which units decide the model
_PLACEHOLDERS = {"", "?", ".", "-", "--", "*", "na", "n/a", "#n/a", "nan", "null"}


def warn_of_row_order(X: Any, **others: Any) -> None:
    """Rows are paired by position, which is a mistake if two pandas objects have the same labels in another order."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    given = {"X": X} | others
    indexes = {name: rows.index for name, rows in given.items() if isinstance(rows, pandas.Series | pandas.DataFrame)}
    if len(indexes) < 2:
        return
    (first, index), *rest = indexes.items()
    moved = [
        name
        for name, other in rest
        if len(other) == len(index)
        and other.nlevels == index.nlevels
        and not other.equals(index)
        and other.isin(index).all()
        and index.isin(other).all()
    ]
    if moved:
        warn(
            "row order",
            f"the index of {listed(moved)} has the labels of {first}'s in another order, but rows are paired by "
            f"position: pass {moved[0]}.loc[{first}.index] to pair them by label, or {moved[0]}.to_numpy() if the "
            "order is right",
        )


def warn_of_numbers_as_text(factors: dict[Any, Factor]) -> None:
    found = []
    for name, factor in factors.items():
        if factor.declared is not None:
            continue
        odd = [code for code, label in enumerate(factor.labels) if not _is_number(label)]
        count = len(factor.labels) - len(odd)
        if odd and count > 2 * len(odd):
            marks_gaps = all(as_text(factor.labels[code]).strip().lower() in _PLACEHOLDERS for code in odd)
            if marks_gaps or count >= 10 * len(odd):
                row = np.argmax(np.isin(factor.codes, odd))
                cell = factor.labels[factor.codes[row]]
                found.append(f"column {name!r} ({len(factor.labels)} levels, with {cell!r} in row {row})")
    if found:
        warn(
            "numbers as text",
            f"X has numbers that are read as the levels of a factor, because a few cells are text: {listed(found)}. "
            'Convert to numbers, with missing="impute" for such cells, or to a categorical type if a factor is meant',
        )


def _is_number(label: Any) -> bool:
    try:
        return math.isfinite(float(label))
    except (TypeError, ValueError, OverflowError):
        return False


def warn_of_units(layout: Layout, spreads: Floats, penalized: Mask) -> None:
    """``spreads`` and ``penalized`` have an entry for each encoded column."""
    numeric = layout.numeric
    columns = (layout.widths.cumsum() - layout.widths)[numeric]
    counted = penalized[columns] & (spreads[columns] > 0)
    numeric, spreads = numeric[counted], spreads[columns[counted]]
    if len(spreads) and spreads.max() >= _UNEVEN * spreads.min():
        wide, narrow = (layout.names[numeric[at]] for at in (spreads.argmax(), spreads.argmin()))
        subject, cure = (f"term {wide!r}", '"groups"') if layout.formula else (f"column {wide!r} of X", "True")
        warn(
            "units",
            f"{subject} has {spreads.max() / spreads.min():,.0f} times the spread of {narrow!r}, so units "
            f"decide which columns enter: pass standardize={cure}, or standardize=False to penalise them as they are",
        )


def warn_of_monotone_numbers(layout: Layout, labels: dict[int, Any], constraints: Any) -> None:
    """Warn where ordered coefficients do not give a monotone effect. ``labels`` has the terms that are whole groups."""
    found = []
    for place, label in labels.items():
        constraint = constraints.get(label) if isinstance(constraints, Mapping) else constraints
        if isinstance(constraint, Monotone) and not _follows_its_coefficients(layout, place):
            found.append(repr(layout.names[place]))
    if found:
        warn(
            "monotone",
            f"Monotone orders a group's coefficients, which does not make the effect of {listed(found)} monotone: "
            'for a monotone curve, put it on a term such as "bs(x, df=6, include_intercept=True)", and for a single '
            "slope use NonNegative(), or Box(upper=0) if it must fall",
        )


def _follows_its_coefficients(layout: Layout, place: int) -> bool:
    """Whether a term is a factor, a slope for each level of one, or a whole basis of B-splines."""
    if layout.formula is None:
        return place in layout.levels
    factors, numbers = layout.formula.split(layout.formula.terms[place])
    if factors:
        return all(len(variable.names) == 1 for variable in numbers)
    return len(numbers) == 1 and not numbers[0].is_column and Expression(numbers[0].text).is_whole_spline_basis


@contextmanager
def suggesting_imputation() -> Iterator[None]:
    """Add the way on to a matrix's complaint about a NaN."""
    try:
        yield
    except ValueError as error:
        if not str(error).endswith("] is nan"):
            raise
        raise ValueError(f"{error}: {IMPUTE}, which takes a data frame or a dense array") from None
