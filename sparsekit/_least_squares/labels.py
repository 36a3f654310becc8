"""Warnings for pandas arguments whose labels are in different orders, since all are paired by position."""

from typing import Any

from .._design import warn_of_row_order


def warn_of_rows(**arguments: Any) -> None:
    """Compare arguments that have an entry for each row with the first of them that has labels."""
    for value in arguments.values():
        if hasattr(value, "iloc"):
            warn_of_row_order(arguments.pop("X", None), **arguments)
            return


def warn_of_columns(name: str, table: Any, **arguments: Any) -> None:
    """Compare arguments that have an entry for each column of a table with the labels of those columns."""
    if hasattr(table, "iloc") and table.ndim == 2 and any(hasattr(value, "iloc") for value in arguments.values()):
        labelled_by_column = table.iloc[:0].T
        warn_of_row_order(None, **{f"{name}.T": labelled_by_column}, **arguments)
