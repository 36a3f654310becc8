"""PLINK's files: the .bed of calls, the .bim or .pvar of variants, and the .fam or .psam of samples."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.errors import import_extra
from . import text
from .calls import Bytes, line_bytes

Table = dict[str, NDArray[Any]]

_MAGIC, _VARIANT_MAJOR, _SAMPLE_MAJOR = b"\x6c\x1b", b"\x01", b"\x00"
_HEADER = 3
_PROBED = 256  # variants whose last byte is compared with the number of samples
_HEADINGS = {"FID", "IID", "CHR", "CHROM", "CHROMOSOME"}
VARIANT_FIELDS = ("chromosome", "id", "position", "counted", "other")
_PVAR_COLUMNS = ("CHROM", "ID", "POS", "ALT", "REF")


def prefixes(paths: Any, suffix: str) -> list[str]:
    """Of one set of files or several, each given by its prefix or by its file with this suffix."""
    listed = [paths] if isinstance(paths, str | bytes | os.PathLike) else paths
    # A set has no order, so its columns would differ from run to run.
    if not isinstance(listed, Iterable) or isinstance(listed, set | frozenset):
        raise TypeError(f"path must be a path or a list of paths, not {type(paths).__name__}")
    found = [os.fsdecode(path).removesuffix(suffix) for path in listed]
    if not found:
        raise ValueError("path must name at least one file")
    if repeated := [prefix for prefix, uses in Counter(map(os.path.abspath, found)).items() if uses > 1]:
        raise ValueError(f"path names {repeated[0]}{suffix} more than once")
    return found


def _rows(file: Path, heading: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The names in the leading comment that has this heading, if any, and the numbered rows after the comments."""
    header: list[str] = []
    rows = ((number, row) for number, line in text.lines(file) if (row := text.words(line)))
    for number, row in rows:
        if row[0].upper() in _HEADINGS:
            raise ValueError(f"{file}, line {number}: the format has no headers unless they start with #")
        if row[0][0] != "#":
            return header, chain([(number, row)], rows)
        names = " ".join(row)[1:].upper().split()
        header = names if heading in names[:2] and row[0] != "#" else header
    raise ValueError(f"{file} is empty")


def _malformed(file: Path, number: int, row: list[str], layout: str) -> ValueError:
    if row[0][0] == "#":
        return ValueError(f"{file}, line {number}: comments must come before the first entry")
    return ValueError(f"{file}, line {number}: expected {layout}, between spaces or tabs, not {' '.join(row)[:80]!r}")


def _whole_number(field: str) -> int | None:
    try:
        value = float(field)  # R writes 100000 as 1e+05
    except ValueError:
        return None
    return int(value) if value.is_integer() and abs(value) < 2**53 else None


def variant_table(entries: list[Any]) -> Table:
    """From the chromosome, ID, position, counted allele and other allele of one variant after another."""
    return {
        field: np.array(entries[k::5], int if field == "position" else object) for k, field in enumerate(VARIANT_FIELDS)
    }


def read_variants(file: Path) -> Table:
    """A .bim, whose column of centimorgans may be absent, or a .pvar, whose header names the columns."""
    header, rows = _rows(file, "CHROM")
    layout, entries = "chromosome, ID, centimorgans, position, A1 and A2", list[Any]()
    places = [header.index(name) for name in _PVAR_COLUMNS] if set(_PVAR_COLUMNS) <= set(header) else []
    layout = ", ".join(header) if places else layout
    for number, row in rows:
        places = places or ([0, 1, 2, 3, 4] if len(row) == 5 else [0, 1, 3, 4, 5])
        if len(row) <= max(places) or row[0][0] == "#":
            raise _malformed(file, number, row, layout)
        chromosome, name, place, counted, other = [row[k] for k in places]
        if (position := _whole_number(place)) is None:
            raise ValueError(f"{file}, line {number}: the position must be a whole number, not {place!r}")
        if counted[0].isdigit() and (_whole_number(counted) or 0) > 4:  # a field too many or too few has shifted it
            raise ValueError(f"{file}, line {number}: expected two alleles after the position, not {counted!r}")
        entries += chromosome, name, position, counted, other
    return variant_table(entries)


def read_samples(file: Path) -> Table:
    """A .fam with any number of phenotypes, or a .psam, whose samples may all be of the family "0"."""
    header, rows = _rows(file, "IID")
    has_family, width, families, ids = header[:1] != ["IID"], 0, [], []
    for number, row in rows:
        if not width and not header and row[4:] and row[4].lower() in ("sex", "gender", "v5"):
            raise ValueError(f"{file}, line {number}: the sex is {row[4]!r}; a header must start with #")
        # Every line has as many fields as the first, or else an ID with a space in it would be cut short unseen.
        width = width or max(len(row), 1 + has_family if header else 5)
        if len(row) != width or row[0][0] == "#":
            layout = ", ".join(header) or "family, ID, father, mother, sex and phenotypes"
            raise _malformed(file, number, row, f"{layout} ({width} fields)")
        families.append(row[0] if has_family else "0")
        ids.append(row[has_family])
    return {"family": np.array(families, object), "id": np.array(ids, object)}


def common_samples(files: list[Path]) -> Table:
    """The samples that all these files list, in the same order."""
    samples, content = read_samples(files[0]), files[0].read_bytes()
    for file in files[1:]:
        if file.read_bytes() == content:
            continue
        first, second = ([*zip(*table.values(), strict=True)] for table in (samples, read_samples(file)))
        for place, pair in enumerate(zip_longest(first, second), 1):
            if pair[0] != pair[1]:
                here, there = ("absent" if sample is None else repr(" ".join(sample)) for sample in pair)
                raise ValueError(
                    f"{files[0]} and {file} must list the same samples in the same order, but sample {place} is "
                    f"{here} in the first and {there} in the second: plink2 --keep and --indiv-sort align them"
                )
    return samples


def join(tables: list[Table]) -> Table:
    return {field: np.concatenate([table[field] for table in tables]) for field in tables[0]}


def check_bed_header(file: Path) -> None:
    with open(file, "rb") as stream:
        header = stream.read(_HEADER)
    if len(header) < _HEADER and _MAGIC.startswith(header):
        raise ValueError(f"{file} is truncated: it ends within the {_HEADER} bytes of its header")
    if header == _MAGIC + _SAMPLE_MAJOR:
        raise ValueError(f"{file} is sample-major: rewrite it by variant with plink2 --make-bed")
    if header != _MAGIC + _VARIANT_MAJOR:
        raise ValueError(f"{file} is not a PLINK 1 .bed file: it starts with {header.hex(' ')}, not 6c 1b 01")


def _map(file: Path, n: int, p: int) -> Bytes:
    size, expected = file.stat().st_size, _HEADER + p * line_bytes(n)
    if size != expected:
        raise ValueError(
            f"{file} {'is truncated or ' * (size < expected)}does not match its .fam and .bim: their {n} samples and "
            f"{p} variants take {expected} bytes, but it has {size}"
        )
    return np.asarray(np.memmap(file, np.uint8, "r", _HEADER, (p, line_bytes(n))))


def map_bed(file: Path, n: int, p: int) -> Bytes:
    """The calls of n samples, with a row for each of p variants."""
    lines = _map(file, n, p)
    # A .fam that lost a line or two can still match the size. Calls in what should be padding give it away.
    if n % 4 and len(np.unique(lines[:_PROBED, -1] >> 2 * (n % 4))) > 1:
        raise ValueError(f"{file} does not match its .fam: it has calls for more than {n} samples")
    return lines


def _read_chunk(file: Path, n: int, p: int, block_info: Any) -> Bytes:
    variants, samples = (slice(*ends) for ends in block_info[None]["array-location"])
    return _map(file, n, p)[variants, samples]


def beds_in_chunks(files: list[Path], n: int, counts: list[int], samples: int, variants: int) -> Any:
    """`map_bed` for each file, as one Dask array whose chunks are mapped by the workers that need them."""
    da, meta, arrays = import_extra("dask.array", "dask"), np.empty((0, 0), np.uint8), []
    for file, p in zip(map(Path.resolve, files), counts, strict=True):
        chunks = da.core.normalize_chunks((variants, line_bytes(samples)), (p, line_bytes(n)))
        name = f"bed-{da.core.tokenize(str(file), file.stat().st_mtime_ns, chunks)}"
        arrays.append(da.map_blocks(_read_chunk, file, n, p, name=name, chunks=chunks, dtype=np.uint8, meta=meta))
    return da.concatenate(arrays)
