"""Phenotype files, as PLINK defines them and as spreadsheets and R save them."""

import csv
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from ..matrix._genotypes import text

_DELIMITERS = ("\t", ",", ";", "|", " ")  # a space stands for any run of spaces and tabs
_PREAMBLE = 100  # lines among which the header is sought
_FAM_COLUMNS = ["PAT", "MAT", "SEX"]

Line = tuple[int, str]


def heading(name: object) -> object:
    """A column's name, with any spelling of FID and IID made the usual one."""
    plain = name.lstrip("#").strip().upper() if isinstance(name, str) else name
    return plain if plain in ("FID", "IID") else name


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = line.replace("\t", " ").strip(" ") if delimiter == " " else line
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
    names = [str(heading(name.strip())) for name in _split(line.lstrip("# "), delimiter)]
    while names and not names[-1]:
        names.pop()
    return names


def _layouts(file: Path) -> list[tuple[int, str, list[str]]]:
    """The ways to read the file: the header's line or 0, the delimiter, and the columns' names."""
    first = list(islice(text.lines(file), _PREAMBLE))
    for number, line in first:
        layouts = [(number, delimiter, _names(line, delimiter)) for delimiter in _DELIMITERS]
        layouts = [layout for layout in layouts if "IID" in layout[2]]
        if line.startswith("# "):  # a comment, unless it is a header as numpy.savetxt writes one
            layouts = [layout for layout in layouts if layout[2][0] == "IID" or layout[2][:2] == ["FID", "IID"]]
        if layouts and not line.startswith("##"):
            return layouts
    rows = [line for _, line in first if not line.startswith("#")]
    if not rows:
        raise ValueError(f"{file} is empty")
    names = ["FID", "IID", *_FAM_COLUMNS * (file.suffix == ".fam")]
    return [(0, " ", names + [f"PHENO{k + 1}" for k in range(len(_split(rows[0], " ")) - len(names))])]


def _rows(file: Path, header: int, delimiter: str, width: int) -> Iterator[tuple[int, list[str]]]:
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
    """IID, FID if it is there, and the wanted columns, as text; and the line of each row."""
    errors = []
    for header, delimiter, names in _layouts(file):
        try:
            advice = "" if header else ". No line is a header with IID, so it was read as PLINK reads a file with none"
            places = find_columns(str(file), names, wanted, advice)
            columns, numbers = {name: list[str]() for name in places}, []
            for number, fields in _rows(file, header, delimiter, len(names)):
                numbers.append(number)
                for name, place in places.items():
                    columns[name].append(fields[place].strip(" \t"))
            return columns, numbers
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def find_columns(source: str, names: list[str], wanted: list[str], advice: str = "") -> dict[str, int]:
    """The places of IID, of FID if it is there, and of the wanted columns."""
    places = {}
    for name in chain(["IID"], ["FID"] * ("FID" in names), wanted):
        if name not in names:
            listed = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
            raise ValueError(f"{source} has no column {name!r}: its columns are {listed}{advice}")
        if names.count(name) > 1:
            raise ValueError(f"{source} has more than one column named {name!r}")
        places[name] = names.index(name)
    return places
