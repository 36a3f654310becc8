"""The types of a formula's columns, by which an expression gives what it would in pandas."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._core.errors import import_extra

SHORT_FLOATS = ("float16", "float32")


class ColumnType(NamedTuple):
    """What a column was before it was read as float64 numbers or as labels.

    ``dtype`` is "bool", "integer", "float16", "float32", "float64", "text", "category" or "ordered". It is None in a
    fit that was saved without types, whose expressions keep the meaning that they were fitted with.
    """

    dtype: str | None = None
    categories: list[Any] | None = None


def are_known(types: Mapping[str, ColumnType]) -> bool:
    """Return whether the fit recorded the types of all these columns."""
    return all(column_type.dtype is not None for column_type in types.values())


def as_categories(labels: Any, column_type: ColumnType) -> Any:
    """Return labels as a pandas Categorical, in the order that the fit's column declared."""
    pandas = import_extra("pandas", "formula")
    categories = pandas.Index(column_type.categories)
    codes = categories.get_indexer(labels)
    unknown = (codes < 0) & pandas.notna(labels)
    if unknown.any():
        raise ValueError(f"{labels[unknown][0]!r} is not among the categories of the fit, so it has no rank")
    return pandas.Categorical.from_codes(codes, categories, ordered=column_type.dtype == "ordered")
