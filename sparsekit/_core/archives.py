"""The file format of saved fits: one .npz of plain arrays and a JSON header, with no pickle.

The header names the kind of result, and holds the format's version and the *metadata*, which are plain values. Every
other *field* is an array: one member of the zip file if it is dense, and four if it is sparse. A file may be damaged or
made by anyone, so the reader checks each size before it allocates, and each type, shape and index before it returns.
"""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from . import checks
from .files import File, replacing
from .types import Floats, Indices, Mask

VERSION = 1

Shape = tuple[int | None, ...]
T = TypeVar("T")

_HEADER = "sparsekit"  # the name of the member that holds the header
_NPY_HEADERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}
# A member can be at most this many times larger than its bytes in the file. Other compressions are refused.
_LARGEST_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}
# zipfile, zlib, json and NumPy's header parser raise these on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


def _path(file: File) -> str:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"file must be a path, not {type(file).__name__}")
    return os.fsdecode(file)


def _members(name: str, value: Any) -> dict[str, NDArray[Any]]:
    """Return the plain arrays that stand for one field, by the names of their members."""
    if sp.issparse(value):
        rows = sp.csr_array(value)
        parts = {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": np.array(rows.shape)}
        return {f"{name}.{part}": array for part, array in parts.items()}
    array = np.asarray(value)
    if array.dtype.kind in "OT":  # Python objects and strings of any length would need a pickle
        plain = np.array(array.tolist())
        if plain.dtype.kind == "O" or plain.tolist() != array.tolist():
            raise TypeError(f"{name} cannot be saved: it must hold only numbers or only strings")
        array = plain
    return {name: array}


def write(file: File, kind: str, arrays: Mapping[str, Any], metadata: Mapping[str, Any] | None = None) -> None:
    """Save dense or sparse ``arrays``, leaving out those that are None. The file appears whole or not at all."""
    path = _path(file)
    header = json.dumps({"kind": kind, "version": VERSION, "metadata": dict(metadata or {})}, default=np.generic.item)
    members = {_HEADER: np.frombuffer(header.encode(), np.uint8)}
    for name, value in arrays.items():
        if value is not None:
            members |= _members(name, value)
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as bundle:
        for name, array in members.items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


class Archive:
    """An open file's fields. Every accessor checks what it returns; None in a ``shape`` is any length.

    Attributes
    ----------
    kind
        The name of the class of the result that was saved.
    version
        The version of the format in which it was saved.
    """

    def __init__(self, path: str, bundle: zipfile.ZipFile, n_bytes: int) -> None:
        self._path = path
        self._bundle = bundle
        self._n_bytes = n_bytes
        self._names = set(bundle.namelist())
        self.kind, self.version, self._metadata = self._read_header()

    def _read_header(self) -> tuple[str, int, dict[str, Any]]:
        """Return the kind, the version and the metadata."""
        if _HEADER not in self:
            raise self.error("it was not saved by sparsekit")
        text = self.array(_HEADER, "u", (None,)).tobytes()
        try:
            header = json.loads(text)
            kind = header["kind"]
            version = header["version"]
            metadata = header.get("metadata")
        except (KeyError, *_DAMAGE):
            raise self.error("its header is damaged") from None
        if type(version) is int and version > VERSION:
            raise self.error(f"it has format version {version} and this sparsekit reads up to {VERSION}: upgrade")
        if not (type(kind) is str and type(version) is int and version >= 1 and type(metadata) is dict):
            raise self.error("its header is damaged")
        return kind, version, metadata

    def error(self, cause: str) -> ValueError:
        """Return the error, for the caller to raise, that says why this file cannot be loaded."""
        return _unreadable(self._path, cause)

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._names or f"{name}.indptr.npy" in self._names

    def value(self, name: str, kind: type[T]) -> T:
        """Return an entry of the metadata, which must be of exactly this type."""
        if name not in self._metadata:
            raise self.error(f"the field '{name}' is missing")
        value = self._metadata[name]
        if type(value) is not kind:
            raise self.error(f"the field '{name}' must be of type {kind.__name__}, not {type(value).__name__}")
        return value

    def optional_value(self, name: str, kind: type[T]) -> T | None:
        """Return an entry of the metadata, or None if it is missing or null."""
        return None if self._metadata.get(name) is None else self.value(name, kind)

    def array(self, name: str, kinds: str, shape: Shape | None = None) -> NDArray[Any]:
        """Return an array whose dtype is of one of the NumPy ``kinds``, such as "biufU" for labels."""
        if f"{name}.npy" not in self._names:
            raise self.error(f"the field '{name}' is missing")
        try:
            array = self._decode(self._bundle.getinfo(f"{name}.npy"))
        except _DAMAGE as error:
            raise self.error(f"the field '{name}' is damaged ({error})") from None
        if array.dtype.kind not in kinds:
            raise self.error(f"the field '{name}' cannot be of type {array.dtype}")
        self._check_shape(name, array.shape, shape)
        return array

    def floats(self, name: str, shape: Shape | None = None, *, finite: bool = True) -> Floats:
        """Return an array of float64, which may hold NaN or infinity only if ``finite`` is False."""
        array = self.array(name, "f", shape).astype(np.float64, copy=False)
        if finite and not np.isfinite(array).all():
            raise self.error(f"the field '{name}' holds NaN or infinity")
        return array

    def indices(self, name: str, shape: Shape | None = None, *, below: int = np.iinfo(np.intp).max) -> Indices:
        """Return an array of indices that are at least 0 and less than ``below``."""
        array = self.array(name, "iu", shape)
        if array.size and not 0 <= int(array.min()) <= int(array.max()) < below:
            raise self.error(f"the field '{name}' holds an index out of range")
        return array.astype(np.intp, copy=False)

    def mask(self, name: str, shape: Shape | None = None) -> Mask:
        return self.array(name, "b", shape)

    def sparse(self, name: str, shape: Shape = (None, None)) -> sp.csr_array:
        """Return a sparse array with finite entries, whose indices and row pointers are safe to follow."""
        n_rows, n_columns = map(int, self.indices(f"{name}.shape", (2,)))
        self._check_shape(name, (n_rows, n_columns), shape)
        data = self.floats(f"{name}.data", (None,))
        indices = self.indices(f"{name}.indices", data.shape, below=n_columns)
        indptr = self.indices(f"{name}.indptr", (n_rows + 1,))
        if indptr[0] != 0 or indptr[-1] != len(data) or (np.diff(indptr) < 0).any():
            raise self.error(f"the field '{name}' has row pointers out of order")
        return sp.csr_array((data, indices, indptr), shape=(n_rows, n_columns))

    def _check_shape(self, name: str, found: tuple[int, ...], shape: Shape | None) -> None:
        if shape is not None and not checks.matches(found, shape):
            raise self.error(f"the field '{name}' must have shape {str(shape).replace('None', 'any')}, not {found}")

    def _decode(self, member: zipfile.ZipInfo) -> NDArray[Any]:
        """Return the array in one member, once its claimed size is known to be possible."""
        largest = self._n_bytes * _LARGEST_EXPANSION.get(member.compress_type, 0)
        if max(member.file_size, member.compress_size) > largest:
            raise ValueError("it claims more data than the file can hold")
        n_bytes = 2.0 * member.file_size  # the member's content, and the array that is copied from it
        checks.fits_in_memory(f"loading {self._path!r}", n_bytes, "use a larger machine")
        with self._bundle.open(member) as source:
            content = source.read(member.file_size)
        return _parse_npy(content)


def _parse_npy(content: bytes) -> NDArray[Any]:
    """Return the array in a .npy file. Unlike `numpy.load`, this allocates nothing on the word of its header."""
    stream = io.BytesIO(content)
    read_header = _NPY_HEADERS.get(np.lib.format.read_magic(stream))
    if read_header is None:
        raise ValueError("unknown array format")
    shape, is_fortran, dtype = read_header(stream)
    if dtype.hasobject or not dtype.itemsize:
        raise ValueError("it does not hold plain values")
    start = stream.tell()
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(content) - start:
        raise ValueError(f"its shape {shape} does not match its size")
    array = np.frombuffer(content, dtype, offset=start).reshape(shape, order="F" if is_fortran else "C")
    return array.astype(dtype.newbyteorder("="), order="C")


def _unreadable(path: str, cause: str) -> ValueError:
    return ValueError(f"cannot load {path!r}: {cause}")


@contextmanager
def read(file: File) -> Iterator[Archive]:
    """Open a saved file. Anything wrong with its content is a ValueError that names it."""
    path = _path(file)
    if os.path.exists(path) and not os.path.isfile(path):
        raise _unreadable(path, "it is not a regular file")
    with open(path, "rb") as stream:
        try:
            bundle = zipfile.ZipFile(stream)
        except _DAMAGE:
            raise _unreadable(path, "it is truncated, damaged or not saved by sparsekit") from None
        with bundle:
            yield Archive(path, bundle, os.fstat(stream.fileno()).st_size)
