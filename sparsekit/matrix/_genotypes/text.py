"""The text of PLINK's files, which PLINK itself treats as bytes."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_GZIP_MAGIC = b"\x1f\x8b"
_LINE_ENDS = "\n\x1a"  # the second is the mark with which DOS ends a file


class _Latin1(str):
    """Text that was not UTF-8, and must be written back as it came for PLINK to recognise it."""


def decode(data: bytes) -> str:
    """Return bytes as text, read as Latin-1 if they are not UTF-8."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return _Latin1(data, "latin-1")


def encode(name: Any) -> bytes:
    """Return the bytes of a name, which for one that `decode` gave are those that it was read from."""
    if isinstance(name, bytes):
        return name
    return str(name).encode("latin-1" if isinstance(name, _Latin1) else "utf-8")


def without_bytes(values: Any) -> NDArray[Any]:
    """Return a copy as an array, with text in place of bytes."""
    array = np.array(values)
    if array.dtype.kind == "S" or (array.dtype.kind == "O" and {bytes, np.bytes_} & set(map(type, array.flat))):
        texts = [decode(value) if isinstance(value, bytes) else value for value in array.ravel().tolist()]
        return np.array(texts, object).reshape(array.shape)
    return array


def mend(field: str) -> str:
    """Return a part of one of the `lines`, read as Latin-1 if it is not UTF-8."""
    return field if field.isascii() else decode(field.encode(errors="surrogateescape"))


def words(line: str) -> list[str]:
    """Split one of the `lines` at spaces and tabs, but not at a no-break space."""
    if line.isascii():
        return line.split()
    return [decode(word) for word in line.encode(errors="surrogateescape").split()]


def lines(file: Path) -> Iterator[tuple[int, str]]:
    """Yield the lines of text that are not blank, with their numbers. The file may be compressed by gzip.

    Bytes that are not UTF-8 are escaped, so that `mend` and `words` can read each field on its own.
    """
    with open(file, "rb") as stream:
        compressed = stream.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
    opener: Any = gzip.open if compressed else open
    try:
        with opener(file, "rb") as stream:
            is_utf16 = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        encoding = "utf-16" if is_utf16 else "utf-8-sig"
        errors = "strict" if is_utf16 else "surrogateescape"
        with opener(file, "rt", encoding=encoding, errors=errors) as stream:
            for number, line in enumerate(stream, 1):
                if "\0" in line:
                    raise ValueError(f"{file} holds zero bytes, so it is not plain text: save it as text in UTF-8")
                content = line.rstrip(_LINE_ENDS)
                if content.strip(" \t\f\v"):
                    yield number, content
    except (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{file} is damaged: {error}") from None
