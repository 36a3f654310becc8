"""The columns of a table of phenotypes, as IDs, numbers, categories or case-control status."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Floats, Mask
from .._design import is_frame
from ..matrix._internal import text
from . import phenotype_file

_MISSING = {"", ".", "NA", "N/A", "#N/A", "<NA>", "NAT", "NONE", "NULL", "--"}
_LOCAL_NUMBER = re.compile(r"[-+\N{MINUS SIGN}(]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%)]?", re.IGNORECASE)
_PLINK_MISSING = -9
_MANY_CATEGORIES = 20  # more than this, with fewer than two rows each, are surely not categories
_STATUS = {
    **dict.fromkeys(["case", "affected", "true", "yes"], 1.0),
    **dict.fromkeys(["control", "unaffected", "false", "no"], 0.0),
}


def as_label(value: Any) -> str:
    """Return an ID or a level as text. A frame may hold 7 as 7.0, and R writes quotes that PLINK does not remove."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    label = text.decode(value) if isinstance(value, bytes) else str(value)
    return label[1:-1] if len(label) > 2 and label[0] == label[-1] == '"' else label


def _as_number(value: Any) -> float | None:
    """Return a cell as a number, which is NaN if it is missing, or None if the cell is text."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return np.nan if as_label(value).strip().upper() in _MISSING else None
    if isinstance(value, str) and "_" in value:  # which Python would take for a separator of digits
        return None
    return np.nan if number == _PLINK_MISSING else number


class Categories(NamedTuple):
    """A categorical column: its levels, and each row's place among them."""

    levels: list[str]
    codes: Floats  # NaN if missing


class Phenotypes:
    """Some columns of a data frame, a mapping of columns or a file. NA and -9 are missing in each."""

    def __init__(self, table: Any, wanted: list[Any]) -> None:
        self._lines: list[int] | None = None
        self._declared: set[Any] = set()  # categorical by their type
        self._columns: dict[Any, list[Any]]
        if isinstance(table, str | os.PathLike):
            self.source = os.fsdecode(table)
            self._columns, self._lines = phenotype_file.read(Path(table), wanted)
        elif is_frame(table) or isinstance(table, Mapping):
            self.source = "table"
            self._read_frame(table, wanted)
        else:
            raise TypeError(f"table must be a data frame or the path of a phenotype file, not {type(table).__name__}")
        self.ids = list(map(as_label, self._columns["IID"]))
        self.families = list(map(as_label, self._columns["FID"])) if "FID" in self._columns else None
        absent = [name.upper() in ("", "NAN", "NONE", "<NA>") for name in self.ids]
        self._reject("IID", np.array(absent, bool), "every row needs an ID")

    def _read_frame(self, table: Any, wanted: list[Any]) -> None:
        if hasattr(table, "collect"):
            raise TypeError(f"table must be a data frame in memory, not a {type(table).__name__}: collect it first")
        if hasattr(table, "reset_index"):
            held = [name for name in table.index.names if phenotype_file.heading(name) in ("FID", "IID")]
            if held:
                table = table.reset_index([name for name in held if name not in table.columns])
        keys = list(table if isinstance(table, Mapping) else getattr(table, "column_names", None) or table.columns)
        names: list[Any] = list(map(phenotype_file.heading, keys))
        self._columns = {}
        for name, place in phenotype_file.find_columns("table", names, wanted).items():
            column = table[keys[place]]
            self._columns[name] = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
            if len(self._columns[name]) != len(self._columns["IID"]):
                raise ValueError(f"column {name!r} of table must have one value for each IID")
            kind = str(column.dtype if hasattr(column, "dtype") else getattr(column, "type", ""))
            if kind.lower().startswith(("categor", "enum", "dictionary")):
                self._declared.add(name)

    def where(self, row: int) -> str:
        """Return the place of a row as the caller would look for it."""
        return f"row {row}" if self._lines is None else f"line {self._lines[row]}"

    def _reject(self, name: Any, bad: Mask, advice: str) -> None:
        """Raise at the first row of a column that is ``bad``."""
        if bad.any():
            row = int(np.argmax(bad))
            value = self._columns[name][row]
            raise ValueError(f"{self.source}, {self.where(row)}: column {name!r} has {str(value)!r}, but {advice}")

    def _parse(self, name: Any) -> tuple[Floats, Mask]:
        """Return a column's numbers, with NaN for text and for missing values, and where the text is."""
        parsed = list(map(_as_number, self._columns[name]))
        values = np.array(parsed, float)
        self._reject(name, np.isinf(values), "its values must be finite")
        return values, np.array([value is None for value in parsed], bool)

    def numbers(self, name: Any) -> Floats:
        """Return a column that must hold numbers, with NaN where they are missing."""
        values, is_text = self._parse(name)
        self._reject(name, is_text, "it must hold plain numbers such as -1234.5, or NA where they are missing")
        return values

    def covariate(self, name: Any) -> Floats | Categories:
        """Return a column as numbers, or as categories if it has text or a categorical type."""
        values, is_text = self._parse(name)
        if name not in self._declared and not is_text.any():
            return values
        present = is_text | ~np.isnan(values)
        labels = np.array(list(map(as_label, self._columns[name])), object)
        levels, codes = np.unique(labels[present], return_inverse=True)
        if name not in self._declared:
            if not np.isnan(values).all() or all(map(_LOCAL_NUMBER.fullmatch, levels)):
                advice = "write plain numbers such as -1234.5 and NA, or start every category with a letter"
                self._reject(name, is_text, f"it seems to hold numbers: {advice}")
            if len(levels) > max(len(codes) / 2, _MANY_CATEGORIES):
                self._reject(name, is_text, f"its {len(levels)} values are too many for categories: make it numeric")
        values[present] = codes
        return Categories(levels.tolist(), values)

    def status(self, name: Any, zero_may_be_missing: bool = True) -> Floats:
        """Return 1 for a case and 0 for a control. If any value is 2, PLINK's coding holds: 2, 1, and 0 for missing."""
        values, is_text = self._parse(name)
        advice = "cases and controls must be coded 2 and 1, 1 and 0, true and false, or case and control"
        for row in np.flatnonzero(is_text):
            values[row] = _STATUS.get(as_label(self._columns[name][row]).lower(), -1)
        self._reject(name, ~np.isin(values, (0, 1, 2)) & ~np.isnan(values), advice)
        if not (values == 2).any():
            return values
        self._reject(name, is_text if zero_may_be_missing else is_text | (values == 0), f"it also has 2: {advice}")
        return np.where(values == 0, np.nan, values - 1)
