"""The text of PLINK's files, which PLINK itself treats as bytes."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


class _Latin1(str):
    """Text that was not UTF-8, and must be written back as it came for PLINK to recognise it."""


def decode(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _Latin1(data, "latin-1")


def encode(name: Any) -> bytes:
    if isinstance(name, bytes):
        return name
    return str(name).encode("latin-1" if isinstance(name, _Latin1) else "utf-8")


def without_bytes(values: Any) -> NDArray[Any]:
    """A copy as an array, with text in place of bytes."""
    array = np.array(values)
    if array.dtype.kind == "S" or (array.dtype.kind == "O" and {bytes, np.bytes_} & set(map(type, array.flat))):
        texts = [decode(value) if isinstance(value, bytes) else value for value in array.ravel().tolist()]
        return np.array(texts, object).reshape(array.shape)
    return array


def mend(field: str) -> str:
    """A part of one of the `lines`, read as Latin-1 if it is not UTF-8."""
    return field if field.isascii() else decode(field.encode(errors="surrogateescape"))


def words(line: str) -> list[str]:
    """One of the `lines`, split at spaces and tabs but not at a no-break space."""
    return line.split() if line.isascii() else list(map(decode, line.encode(errors="surrogateescape").split()))


def lines(file: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers. The file may be compressed by gzip."""
    with open(file, "rb") as stream:
        compressed = stream.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if compressed else open
    try:
        with opener(file, "rb") as stream:
            wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        errors = "strict" if wide else "surrogateescape"
        with opener(file, "rt", encoding="utf-16" if wide else "utf-8-sig", errors=errors) as stream:
            for number, line in enumerate(stream, 1):
                if "\0" in line:
                    raise ValueError(f"{file} holds zero bytes, so it is not plain text: save it as text in UTF-8")
                if (line := line.rstrip("\n\x1a")).strip(" \t\f\v"):
                    yield number, line
    except (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{file} is damaged: {error}") from None
