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
from .calls import CALLS_IN_BYTE, Bytes, record_bytes

Table = dict[str, NDArray[Any]]  # of variants or samples, with an array for each field

VARIANT_FIELDS = ("chromosome", "id", "position", "counted", "other")

# A .bed file starts with the magic number and then its order.
_MAGIC = b"\x6c\x1b"
_VARIANT_MAJOR = b"\x01"
_SAMPLE_MAJOR = b"\x00"
_HEADER = 3  # bytes
_PROBED = 256  # variants whose last byte is compared with the number of samples; chosen by hand

# Where each kind of file has the VARIANT_FIELDS.
_PVAR_COLUMNS = ("CHROM", "ID", "POS", "ALT", "REF")
_BIM_PLACES = [0, 1, 3, 4, 5]
_SHORT_BIM_PLACES = [0, 1, 2, 3, 4]  # without centimorgans

_HEADINGS = {"FID", "IID", "CHR", "CHROM", "CHROMOSOME"}  # first words that give away a header without its #
_SEX_HEADINGS = ("sex", "gender", "v5")  # likewise, in a .fam file's column of sexes
_SEX_PLACE = 4  # in a .fam file, where it is the last field that must be present
_MOST_NUMBERED_ALLELE = 4  # some files write A, C, G and T as 1 to 4
_EXACT_INTEGERS = 2**53  # float64 holds every whole number below this
_QUOTED = 80  # characters of a bad line in a message


def prefixes(paths: Any, suffix: str) -> list[str]:
    """Return the prefix of one set of files or of several, each given by it or by its file with this suffix."""
    listed = [paths] if isinstance(paths, str | bytes | os.PathLike) else paths
    # A set has no order, so its columns would differ from run to run.
    if not isinstance(listed, Iterable) or isinstance(listed, set | frozenset):
        raise TypeError(f"path must be a path or a list of paths, not {type(paths).__name__}")
    found = [os.fsdecode(path).removesuffix(suffix) for path in listed]
    if not found:
        raise ValueError("path must name at least one file")
    repeated = [prefix for prefix, uses in Counter(map(os.path.abspath, found)).items() if uses > 1]
    if repeated:
        raise ValueError(f"path names {repeated[0]}{suffix} more than once")
    return found


def _numbered_words(file: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that has any."""
    for number, line in text.lines(file):
        row = text.words(line)
        if row:
            yield number, row


def _rows(file: Path, heading: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """Return the names in the leading comment that has this heading, if any, and the numbered rows after comments."""
    header: list[str] = []
    rows = _numbered_words(file)
    for number, row in rows:
        if row[0].upper() in _HEADINGS:
            raise ValueError(f"{file}, line {number}: the format has no headers unless they start with #")
        if row[0][0] != "#":
            return header, chain([(number, row)], rows)
        names = " ".join(row)[1:].upper().split()
        if heading in names[:2] and row[0] != "#":
            header = names
    raise ValueError(f"{file} is empty")


def _malformed(file: Path, number: int, row: list[str], layout: str) -> ValueError:
    """Return the error for a row that does not have the fields of ``layout``."""
    if row[0][0] == "#":
        return ValueError(f"{file}, line {number}: comments must come before the first entry")
    found = " ".join(row)[:_QUOTED]
    return ValueError(f"{file}, line {number}: expected {layout}, between spaces or tabs, not {found!r}")


def _whole_number(field: str) -> int | None:
    """Return the whole number that a field spells, or None if it spells none."""
    try:
        value = float(field)  # R writes 100000 as 1e+05
    except ValueError:
        return None
    return int(value) if value.is_integer() and abs(value) < _EXACT_INTEGERS else None


def variant_table(entries: list[Any]) -> Table:
    """Make a table from one flat list, which has the `VARIANT_FIELDS` of one variant after another."""
    table = {}
    for k, field in enumerate(VARIANT_FIELDS):
        table[field] = np.array(entries[k :: len(VARIANT_FIELDS)], int if field == "position" else object)
    return table


def read_variants(file: Path) -> Table:
    """Read a .bim, whose column of centimorgans may be absent, or a .pvar, whose header names the columns."""
    header, rows = _rows(file, "CHROM")
    places = None
    layout = "chromosome, ID, centimorgans, position, A1 and A2"
    if set(_PVAR_COLUMNS) <= set(header):
        places = [header.index(name) for name in _PVAR_COLUMNS]
        layout = ", ".join(header)
    entries: list[Any] = []
    for number, row in rows:
        if places is None:  # the first row decides
            places = _SHORT_BIM_PLACES if len(row) == len(_SHORT_BIM_PLACES) else _BIM_PLACES
        if len(row) <= max(places) or row[0][0] == "#":
            raise _malformed(file, number, row, layout)
        chromosome, name, place, counted, other = [row[k] for k in places]
        position = _whole_number(place)
        if position is None:
            raise ValueError(f"{file}, line {number}: the position must be a whole number, not {place!r}")
        # A large number in an allele's place means that a field too many or too few has shifted it.
        if counted[0].isdigit() and (_whole_number(counted) or 0) > _MOST_NUMBERED_ALLELE:
            raise ValueError(f"{file}, line {number}: expected two alleles after the position, not {counted!r}")
        entries += (chromosome, name, position, counted, other)
    return variant_table(entries)


def read_samples(file: Path) -> Table:
    """Read a .fam with any number of phenotypes, or a .psam. If that lists no families, all are of the family "0"."""
    header, rows = _rows(file, "IID")
    has_family = header[:1] != ["IID"]
    id_place = 1 if has_family else 0
    least_width = id_place + 1 if header else _SEX_PLACE + 1
    width = None
    families = []
    ids = []
    for number, row in rows:
        if width is None:
            if not header and len(row) > _SEX_PLACE and row[_SEX_PLACE].lower() in _SEX_HEADINGS:
                raise ValueError(f"{file}, line {number}: the sex is {row[_SEX_PLACE]!r}; a header must start with #")
            # Every line has as many fields as the first, or else an ID with a space in it would be cut short unseen.
            width = max(len(row), least_width)
        if len(row) != width or row[0][0] == "#":
            layout = ", ".join(header) or "family, ID, father, mother, sex and phenotypes"
            raise _malformed(file, number, row, f"{layout} ({width} fields)")
        families.append(row[0] if has_family else "0")
        ids.append(row[id_place])
    return {"family": np.array(families, object), "id": np.array(ids, object)}


def _full_names(samples: Table) -> Iterator[tuple[str, str]]:
    return zip(samples["family"], samples["id"], strict=True)


def _quoted(sample: tuple[str, str] | None) -> str:
    return "absent" if sample is None else repr(" ".join(sample))


def common_samples(files: list[Path]) -> Table:
    """Return the samples of these files, which must all list the same ones in the same order."""
    samples = read_samples(files[0])
    content = files[0].read_bytes()
    for file in files[1:]:
        if file.read_bytes() == content:
            continue
        pairs = zip_longest(_full_names(samples), _full_names(read_samples(file)))
        for place, (first, second) in enumerate(pairs, 1):
            if first != second:
                raise ValueError(
                    f"{files[0]} and {file} must list the same samples in the same order, but sample {place} is "
                    f"{_quoted(first)} in the first and {_quoted(second)} in the second: "
                    "plink2 --keep and --indiv-sort align them"
                )
    return samples


def join(tables: list[Table]) -> Table:
    """Return the rows of tables with the same fields, one table after another."""
    return {field: np.concatenate([table[field] for table in tables]) for field in tables[0]}


def check_bed_header(file: Path) -> None:
    """Raise ValueError unless the file starts as a variant-major .bed file does."""
    with open(file, "rb") as stream:
        header = stream.read(_HEADER)
    if len(header) < _HEADER and _MAGIC.startswith(header):
        raise ValueError(f"{file} is truncated: it ends within the {_HEADER} bytes of its header")
    if header == _MAGIC + _SAMPLE_MAJOR:
        raise ValueError(f"{file} is sample-major: rewrite it by variant with plink2 --make-bed")
    if header != _MAGIC + _VARIANT_MAJOR:
        raise ValueError(f"{file} is not a PLINK 1 .bed file: it starts with {header.hex(' ')}, not 6c 1b 01")


def _map(file: Path, n: int, p: int) -> Bytes:
    """Map the records of a .bed file, which must have the size that n samples and p variants take."""
    size = file.stat().st_size
    expected = _HEADER + p * record_bytes(n)
    if size != expected:
        fault = "is truncated or does not match" if size < expected else "does not match"
        raise ValueError(
            f"{file} {fault} its .fam and .bim: their {n} samples and {p} variants take {expected} bytes, "
            f"but it has {size}"
        )
    return np.asarray(np.memmap(file, np.uint8, "r", _HEADER, (p, record_bytes(n))))


def map_bed(file: Path, n: int, p: int) -> Bytes:
    """Return the packed calls of n samples, with a row for each of p variants, mapped from the file."""
    packed = _map(file, n, p)
    # A .fam that lost a line or two can still match the size. Calls in what should be padding give it away.
    calls_in_last_byte = n % CALLS_IN_BYTE
    if calls_in_last_byte:
        padding = packed[:_PROBED, -1] >> (2 * calls_in_last_byte)
        if len(np.unique(padding)) > 1:
            raise ValueError(f"{file} does not match its .fam: it has calls for more than {n} samples")
    return packed


def _read_chunk(file: Path, n: int, p: int, block_info: Any) -> Bytes:
    variants, samples = (slice(*ends) for ends in block_info[None]["array-location"])
    return _map(file, n, p)[variants, samples]


def beds_in_chunks(files: list[Path], n: int, counts: list[int], *, samples: int, variants: int) -> Any:
    """Return the files' records as one Dask array, whose chunks are mapped by the workers that need them.

    ``counts`` has each file's number of variants, and a chunk has so many ``samples`` and ``variants``.
    """
    da = import_extra("dask.array", "dask")
    meta = np.empty((0, 0), np.uint8)
    arrays = []
    for file, p in zip(map(Path.resolve, files), counts, strict=True):
        chunks = da.core.normalize_chunks((variants, record_bytes(samples)), (p, record_bytes(n)))
        name = f"bed-{da.core.tokenize(str(file), file.stat().st_mtime_ns, chunks)}"
        arrays.append(da.map_blocks(_read_chunk, file, n, p, name=name, chunks=chunks, dtype=np.uint8, meta=meta))
    return da.concatenate(arrays)
