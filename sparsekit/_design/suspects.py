"""Warnings about tables that can be fitted, but hardly as the caller meant."""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.errors import MissingValueError, listed, warn
from .._core.types import Floats, Mask
from ..constraints import Monotone
from .expressions.expression import Expression
from .factors import FactorColumn, as_text
from .layout import Layout
from .read import IMPUTE

_PLACEHOLDERS = {"", "?", ".", "-", "--", "*", "na", "n/a", "#n/a", "nan", "null"}  # for a missing number

# These were chosen by hand.
_UNEVEN_SPREADS = 100  # the ratio of two spreads at which units decide the model
_NUMBERS_PER_PLACEHOLDER = 2  # a factor is suspect with more distinct numbers than this for each placeholder
_NUMBERS_PER_WORD = 10  # or with this many for each label that is no number


def warn_of_row_order(X: Any, **others: Any) -> None:
    """Warn if pandas objects have the same row labels in different orders, since rows are paired by position."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    given = {"X": X} | others
    indexes = {name: rows.index for name, rows in given.items() if isinstance(rows, pandas.Series | pandas.DataFrame)}
    if len(indexes) < 2:
        return
    first, *rest = indexes
    moved = [name for name in rest if _is_reordering(indexes[name], indexes[first])]
    if moved:
        warn(
            "row order",
            f"the index of {listed(moved)} has the labels of {first}'s in another order, but rows are paired by "
            f"position: pass {moved[0]}.loc[{first}.index] to pair them by label, or {moved[0]}.to_numpy() if the "
            "order is right",
        )


def _is_reordering(index: Any, original: Any) -> bool:
    """Return whether a pandas index has the labels of another, in a different order."""
    if len(index) != len(original) or index.nlevels != original.nlevels or index.equals(original):
        return False
    return bool(index.isin(original).all() and original.isin(index).all())


def warn_of_numbers_as_text(factors: dict[Any, FactorColumn]) -> None:
    """Warn of those factors, given by name, that would be numbers but for a few cells of text."""
    found = []
    for name, factor in factors.items():
        words = _stray_words(factor)
        if words:
            row = np.argmax(np.isin(factor.codes, words))
            cell = factor.labels[factor.codes[row]]
            found.append(f"column {name!r} ({len(factor.labels)} levels, with {cell!r} in row {row})")
    if found:
        warn(
            "numbers as text",
            f"X has numbers that are read as the levels of a factor, because a few cells are text: {listed(found)}. "
            'Convert to numbers, with missing="impute" for such cells, or to a categorical type if a factor is meant',
        )


def _stray_words(factor: FactorColumn) -> list[int]:
    """Return the codes of the labels that are no numbers, or none if the column seems meant as a factor."""
    if factor.declared is not None:
        return []
    words = [code for code, label in enumerate(factor.labels) if not _is_number(label)]
    n_numbers = len(factor.labels) - len(words)
    if n_numbers >= _NUMBERS_PER_WORD * len(words):
        return words
    are_placeholders = all(as_text(factor.labels[code]).strip().lower() in _PLACEHOLDERS for code in words)
    if are_placeholders and n_numbers > _NUMBERS_PER_PLACEHOLDER * len(words):
        return words
    return []


def _is_number(label: Any) -> bool:
    try:
        return math.isfinite(float(label))
    except (TypeError, ValueError, OverflowError):
        return False


def warn_of_units(layout: Layout, spreads: Floats, penalized: Mask) -> None:
    """Warn if the penalised numbers differ greatly in spread. Both arrays have an entry for each encoded column."""
    numeric = layout.numeric
    encoded = layout.starts[numeric]
    counts = penalized[encoded] & (spreads[encoded] > 0)
    places = numeric[counts]
    spreads = spreads[encoded[counts]]
    is_uneven = len(spreads) > 0 and spreads.max() >= _UNEVEN_SPREADS * spreads.min()
    if not is_uneven:
        return
    widest = layout.names[places[spreads.argmax()]]
    narrowest = layout.names[places[spreads.argmin()]]
    if layout.formula is None:
        subject = f"column {widest!r} of X"
        standardize = "True"
    else:
        subject = f"term {widest!r}"
        standardize = '"groups"'
    warn(
        "units",
        f"{subject} has {spreads.max() / spreads.min():,.0f} times the spread of {narrowest!r}, so units decide which "
        f"columns enter: pass standardize={standardize}, or standardize=False to penalise them as they are",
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
    """Return whether a term is a factor, a slope for each level of one, or a whole basis of B-splines."""
    formula = layout.formula
    if formula is None:
        return place in layout.levels
    term = formula.terms[place]
    numbers = formula.numbers(term)
    if formula.factors(term):
        return all(len(variable.names) == 1 for variable in numbers)
    return len(numbers) == 1 and not numbers[0].is_column and Expression(numbers[0].text).is_whole_spline_basis


@contextmanager
def suggesting_imputation() -> Iterator[None]:
    """Add the advice to impute to an error that a matrix raises for a NaN."""
    try:
        yield
    except MissingValueError as error:
        raise ValueError(f"{error}: {IMPUTE}, which takes a data frame or a dense array") from None
