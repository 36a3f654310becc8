"""Phenotype files, as PLINK defines them and as spreadsheets and R save them."""

import csv
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..matrix._internal import text

_DELIMITERS = ("\t", ",", ";", "|", " ")  # a space stands for any run of spaces and tabs
_PREAMBLE = 100  # lines among which the header is sought
_MOST_LISTED = 20  # names in an error
_FAM_COLUMNS = ["PAT", "MAT", "SEX"]


class _Reading(NamedTuple):
    """One way to read a file. ``header`` is the number of the header's line, or 0 if there is none."""

    header: int
    delimiter: str
    names: list[str]


def heading(name: object) -> object:
    """Return a column's name, with any spelling of FID and IID made the usual one."""
    plain = name.lstrip("#").strip().upper() if isinstance(name, str) else name
    return plain if plain in ("FID", "IID") else name


def _split(line: str, delimiter: str) -> list[str]:
    """Return the fields of a line, of which any may be in quotes."""
    if '"' in line:
        if delimiter == " ":
            line = line.replace("\t", " ").strip(" ")
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    elif delimiter == " ":
        return text.words(line)
    else:
        fields = line.split(delimiter)
    return fields if line.isascii() else list(map(text.mend, fields))


def _names(line: str, delimiter: str) -> list[str]:
    """Return a line read as a header, without any empty names at its end."""
    names = [str(heading(name.strip())) for name in _split(line.lstrip("# "), delimiter)]
    while names and not names[-1]:
        names.pop()
    return names


def _readings(file: Path) -> list[_Reading]:
    """Return the ways in which the file could be read, with the likeliest first."""
    first = list(islice(text.lines(file), _PREAMBLE))
    for number, line in first:
        readings = [_Reading(number, delimiter, _names(line, delimiter)) for delimiter in _DELIMITERS]
        readings = [each for each in readings if "IID" in each.names]
        if line.startswith("# "):  # a comment, unless it is a header as numpy.savetxt writes one
            readings = [each for each in readings if each.names[0] == "IID" or each.names[:2] == ["FID", "IID"]]
        if readings and not line.startswith("##"):
            return readings
    rows = [line for _, line in first if not line.startswith("#")]
    if not rows:
        raise ValueError(f"{file} is empty")
    names = ["FID", "IID"]
    if file.suffix == ".fam":
        names += _FAM_COLUMNS
    n_phenotypes = len(_split(rows[0], " ")) - len(names)
    return [_Reading(0, " ", names + [f"PHENO{k + 1}" for k in range(n_phenotypes)])]


def _rows(file: Path, header: int, delimiter: str, width: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line below the header that is neither a comment nor empty."""
    for number, line in text.lines(file):
        if number > header and not line.startswith("#") and line.strip('\t,;|" '):
            fields = _split(line, delimiter)
            if len(fields) < width or (len(fields) > width and "".join(fields[width:]).strip()):
                raise ValueError(
                    f"{file}, line {number}: expected {width} fields, but found {len(fields)} in {line[:80]!r}. "
                    "Write NA for a missing value, and put text with spaces in quotes"
                )
            yield number, fields


def read(file: Path, wanted: list[str]) -> tuple[dict[str, list[str]], list[int]]:
    """Return the text of IID, of any FID and of the wanted columns, and the number of each row's line."""
    errors = []
    for header, delimiter, names in _readings(file):
        try:
            advice = "" if header else ". No line is a header with IID, so it was read as PLINK reads a file with none"
            places = find_columns(str(file), names, wanted, advice)
            columns = {name: list[str]() for name in places}
            numbers = []
            for number, fields in _rows(file, header, delimiter, len(names)):
                numbers.append(number)
                for name, place in places.items():
                    columns[name].append(fields[place].strip(" \t"))
            return columns, numbers
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def find_columns(source: str, names: list[str], wanted: list[str], advice: str = "") -> dict[str, int]:
    """Return the places of IID, of FID if it is there, and of the wanted columns."""
    places = {}
    identifiers = ["IID", "FID"] if "FID" in names else ["IID"]
    for name in [*identifiers, *wanted]:
        if name not in names:
            listed = ", ".join(map(repr, names[:_MOST_LISTED]))
            if len(names) > _MOST_LISTED:
                listed += ", ..."
            raise ValueError(f"{source} has no column {name!r}: its columns are {listed}{advice}")
        if names.count(name) > 1:
            raise ValueError(f"{source} has more than one column named {name!r}")
        places[name] = names.index(name)
    return places
