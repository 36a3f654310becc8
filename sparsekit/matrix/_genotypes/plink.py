"""PLINK 1 binary files: the .bed of calls, the .bim of variants and the .fam of samples; and files of scores."""

import codecs
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.errors import import_extra
from ..._core.files import replacing
from ..._core.types import Floats
from .calls import Bytes, line_bytes

Table = dict[str, NDArray[Any]]

_MAGIC, _VARIANT_MAJOR, _SAMPLE_MAJOR = b"\x6c\x1b", b"\x01", b"\x00"
_HEADER = 3
_PROBED = 256  # variants whose last byte is compared with the number of samples
_HEADINGS = {"FID", "IID", "CHR", "CHROM", "CHROMOSOME"}


def file_names(path: str | os.PathLike[str]) -> list[Path]:
    """The .bed, .bim and .fam, given the first or their common prefix."""
    prefix = os.fsdecode(path).removesuffix(".bed")
    return [Path(prefix + suffix) for suffix in (".bed", ".bim", ".fam")]


def _read_text(file: Path) -> str:
    data = file.read_bytes()
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{file}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{file} holds zero bytes, so it is not UTF-8 text; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_fields(file: Path, widths: tuple[int, ...], layout: str) -> tuple[NDArray[Any], list[int]]:
    """The fields of the lines that are not blank, as strings, and those lines' numbers."""
    fields: list[str] = []
    numbers: list[int] = []
    for number, line in enumerate(_read_text(file).split("\n"), 1):
        if not (row := line.split()):
            continue
        if row[0][0] == "#" or (not numbers and row[0].upper() in _HEADINGS):
            raise ValueError(f"{file}, line {number}: the format has no headers or comments; remove this line")
        if len(row) not in widths:
            raise ValueError(f"{file}, line {number}: expected {layout}, between spaces or tabs, not {line[:80]!r}")
        if '"' in line:
            raise ValueError(f"{file}, line {number}: the format has no quotes; write the file without them")
        widths = (len(row),)
        fields += row
        numbers.append(number)
    if not numbers:
        raise ValueError(f"{file} is empty")
    return np.array(fields, object).reshape(len(numbers), -1), numbers


def _position(text: str) -> int | None:
    try:
        value = float(text)  # R writes 100000 as 1e+05
    except ValueError:
        return None
    return int(value) if value.is_integer() and abs(value) < 2**53 else None


def read_bim(file: Path) -> Table:
    """The variants. As in PLINK 2, the column of centimorgans may be absent."""
    fields, numbers = _read_fields(file, (6, 5), "chromosome, ID, centimorgans, position, A1 and A2")
    places = list(map(_position, fields[:, -3]))
    if None in places:
        row = places.index(None)
        raise ValueError(f"{file}, line {numbers[row]}: the position must be a whole number, not {fields[row, -3]!r}")
    if fields.shape[1] == 5 and _position(fields[0, -2]):
        raise ValueError(f"{file}, line {numbers[0]}: expected two alleles after the position")
    chromosome, name, counted, other = (fields[:, column].copy() for column in (0, 1, -2, -1))
    return {"chromosome": chromosome, "id": name, "position": np.array(places), "counted": counted, "other": other}


def read_fam(file: Path) -> Table:
    fields, numbers = _read_fields(file, (6,), "family, ID, father, mother, sex and phenotype")
    if fields[0, 4].lower() in ("sex", "gender", "v5"):
        raise ValueError(f"{file}, line {numbers[0]}: the sex is {fields[0, 4]!r}; the format has no headers")
    return {"family": fields[:, 0].copy(), "id": fields[:, 1].copy()}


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
    return _map(file, n, p)[variants, samples].copy()


def bed_in_chunks(file: Path, n: int, p: int, samples: int, variants: int) -> Any:
    """`map_bed` as a Dask array, whose chunks are read by the workers that need them."""
    da = import_extra("dask.array", "dask")
    chunks = da.core.normalize_chunks((variants, line_bytes(samples)), (p, line_bytes(n)))
    name = f"bed-{da.core.tokenize(str(file.resolve()), file.stat().st_mtime_ns, chunks)}"
    meta = np.empty((0, 0), np.uint8)
    return da.map_blocks(_read_chunk, file.resolve(), n, p, name=name, chunks=chunks, dtype=np.uint8, meta=meta)


def write_scores(file: str | os.PathLike[str], variants: Table, weights: Floats) -> None:
    """A line for each variant with a weight that is not zero: its ID, its counted allele and its weights."""
    used = np.flatnonzero(weights.any(axis=1))
    ids, alleles = ([str(text) for text in variants[field]] for field in ("id", "counted"))
    uses = Counter(ids)
    for j in used:
        if ids[j] == "." or uses[ids[j]] > 1 or len(f"{ids[j]} {alleles[j]}".split()) != 2:
            raise ValueError(
                f"variant {j} needs a unique ID and an allele, without spaces, but has {ids[j]!r} and {alleles[j]!r}: "
                "plink2 --set-all-var-ids gives IDs"
            )
    count = weights.shape[1]
    rows = [["ID", "ALLELE", *(["WEIGHT"] if count == 1 else [f"WEIGHT{k + 1}" for k in range(count)])]]
    rows += [[ids[j], alleles[j], *map(repr, weights[j].tolist())] for j in used]
    with replacing(file) as stream:
        stream.write("".join("\t".join(row) + "\n" for row in rows).encode())
