"""Phased genotypes, split by the local ancestry of each haplotype.

A haplotype's label is 0 without the allele, and otherwise 1 plus its ancestry. Each bit of the labels has a plane
of its own, in which a sample's two haplotypes lie side by side, so a plane has the shape of a line of calls.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import checks, threads
from ..._core.files import File, check_mapping, replacing
from ..._core.types import Indices, index_range, slices
from .._arrays import whole_array
from .._structured import positions
from . import bits
from .calls import Bytes, Calls, line_bytes
from .packed import Packed

_HEADER = struct.Struct("<32s4Q")  # signature, version, samples, variants, ancestries
_SIGNATURE, _VERSION = b"sparsekit phased ancestry".ljust(32, b"\0"), 1
_MOST_ANCESTRIES = 255


class _Planes(Calls):
    def __init__(self, planes: Bytes, n: int, n_ancestries: int) -> None:
        self.planes, self.n, self.n_ancestries, self.count = planes, n, n_ancestries, len(planes) * n_ancestries

    def __getstate__(self) -> dict[str, Any]:
        check_mapping(self.planes)
        return vars(self)

    def fetch(self, lines: Indices) -> Bytes:
        check_mapping(self.planes)
        out = np.empty((len(lines), line_bytes(self.n)), np.uint8)
        bits.match_planes(self.planes, lines // self.n_ancestries, lines % self.n_ancestries + 1, out, threads.count())
        return out


def _checked_count(n_ancestries: int) -> int:
    count = checks.integer("n_ancestries", n_ancestries, 1)
    if count > _MOST_ANCESTRIES:
        raise ValueError(f"n_ancestries must be at most {_MOST_ANCESTRIES}, but is {count}")
    return count


def _checked_codes(name: str, values: NDArray[Any], limit: int, first: int) -> Bytes:
    """Whole numbers below ``limit`` as bytes, variant by variant. They start at the caller's variant ``first``."""
    with np.errstate(invalid="ignore"):
        codes = values.astype(np.uint8)
    if (bad := (codes != values) | (codes >= limit)).any():
        i, j, h = np.argwhere(bad)[0]
        where = f"{name}[{i}, {first + j}, {h}]"
        raise ValueError(f"{name} must be whole numbers from 0 to {limit - 1}, but {where} is {values[i, j, h]}")
    return codes


def _encode(chunks: Iterable[tuple[ArrayLike, ArrayLike]], n_ancestries: int) -> Iterator[tuple[int, Bytes]]:
    """The number of samples and the planes, for a few variants at a time."""
    n, done, masks = None, 0, (1 << np.arange(n_ancestries.bit_length())).astype(np.uint8)
    for haplotypes, ancestries in chunks:
        alleles, origins = whole_array("haplotypes", haplotypes), whole_array("ancestries", ancestries)
        if alleles.ndim != 3 or alleles.shape[2] != 2 or n not in (None, len(alleles)):
            raise ValueError(f"haplotypes must have shape ({n or 'n'}, variants, 2), but has shape {alleles.shape}")
        if origins.shape != alleles.shape:
            raise ValueError(f"ancestries must have the shape of haplotypes, {alleles.shape}, not {origins.shape}")
        n = len(alleles)
        for part in slices(max(alleles.shape[1], 1), 2**20 // max(n, 1)):
            labels = _checked_codes("haplotypes", alleles[:, part], 2, done)
            labels *= _checked_codes("ancestries", origins[:, part], n_ancestries, done) + 1
            lines = labels.transpose(1, 0, 2).reshape(labels.shape[1], 1, 2 * n)
            done += len(lines)
            yield n, np.packbits(lines & masks[:, None], axis=2, bitorder="little")
    if n is None:
        raise ValueError("chunks must hold at least one pair of haplotypes and ancestries")


def _collect(pieces: Iterable[tuple[int, Bytes]], n_ancestries: int) -> _Planes:
    body, variants = bytearray(), 0  # grows in place, so the planes are never held twice
    for n, planes in pieces:
        checks.fits_in_memory("the packed haplotypes", len(body) + planes.size, "pass a file to from_chunks")
        body += planes.tobytes()
        variants += len(planes)
        shape = (n, *planes.shape[1:])
    return _Planes(np.frombuffer(body, np.uint8).reshape(variants, *shape[1:]), shape[0], n_ancestries)


def _write(file: File, pieces: Iterable[tuple[int, Bytes]], n_ancestries: int) -> None:
    samples = variants = 0
    with replacing(file) as stream:
        stream.seek(_HEADER.size)
        for n, planes in pieces:
            stream.write(planes.tobytes())
            samples, variants = n, variants + len(planes)
        stream.seek(0)
        stream.write(_HEADER.pack(_SIGNATURE, _VERSION, samples, variants, n_ancestries))


def _map(file: File) -> _Planes:
    with open(file, "rb") as stream:
        header, size = stream.read(_HEADER.size), os.fstat(stream.fileno()).st_size
    if len(header) < _HEADER.size or not header.startswith(_SIGNATURE):
        raise ValueError(f"{file} is not a file of phased ancestry")
    _, version, n, variants, n_ancestries = _HEADER.unpack(header)
    if version != _VERSION:
        raise ValueError(f"{file} has format version {version}, and this sparsekit reads version {_VERSION}")
    shape = (variants, n_ancestries.bit_length(), line_bytes(n))
    expected = _HEADER.size + shape[0] * shape[1] * shape[2]
    if size != expected or size == _HEADER.size or n_ancestries > _MOST_ANCESTRIES:
        raise ValueError(
            f"{file} is truncated, empty or damaged: its {n} samples, {variants} variants and {n_ancestries} "
            f"ancestries take {expected} bytes, and it has {size}"
        )
    return _Planes(np.asarray(np.memmap(file, np.uint8, "r", _HEADER.size, shape)), n, n_ancestries)


class PhasedAncestry(Packed):
    """Allele counts by local ancestry, with a group of columns for each variant.

    Column ``j * n_ancestries + a`` is the number of a sample's two haplotypes that carry the allele at variant j
    and have ancestry a there. A haplotype takes 2 bits for up to 3 ancestries, 3 bits for up to 7, and so on.

    Parameters
    ----------
    haplotypes : array_like of shape (n, variants, 2)
        0 or 1, with none missing.
    ancestries : array_like of shape (n, variants, 2)
        From 0 to ``n_ancestries - 1``.
    n_ancestries : int

    Attributes
    ----------
    n_ancestries : int
    """

    def __init__(self, haplotypes: ArrayLike, ancestries: ArrayLike, n_ancestries: int) -> None:
        count = _checked_count(n_ancestries)
        self._adopt(_collect(_encode([(haplotypes, ancestries)], count), count))

    def _adopt(self, planes: _Planes) -> Self:
        self._hold(planes)
        self._planes, self.n_ancestries = planes.planes, planes.n_ancestries
        self.groups = self._lines // self.n_ancestries
        self._means[:], self._gaps[:] = 0, False
        return self

    @classmethod
    def from_chunks(
        cls, chunks: Iterable[tuple[ArrayLike, ArrayLike]], n_ancestries: int, *, file: File | None = None
    ) -> Self:
        """Build the matrix from a few variants at a time.

        Parameters
        ----------
        chunks : iterable of (haplotypes, ancestries)
            Each pair has shape (n, some variants, 2).
        n_ancestries : int
        file : str or path, optional
            Write each chunk here as it comes, and map the result, so that memory holds one chunk.
        """
        count = _checked_count(n_ancestries)
        if file is None:
            return cls.__new__(cls)._adopt(_collect(_encode(chunks, count), count))
        _write(file, _encode(chunks, count), count)
        return cls.from_file(file)

    @classmethod
    def from_file(cls, file: File) -> Self:
        """Map a file that `save` or `from_chunks` wrote into memory."""
        matrix = cls.__new__(cls)._adopt(_map(file))
        matrix._note_file(matrix._planes.nbytes)
        return matrix

    def save(self, file: File) -> None:
        """Write these samples and variants to a file for `from_file`."""
        n, variants = self.shape[0], self._lines[:: self.n_ancestries] // self.n_ancestries

        def planes_of(part: slice) -> Bytes:
            check_mapping(self._planes)
            planes = self._planes[variants[part]]
            if self._samples is None:
                return planes
            lines = bits.take_calls(planes.reshape(-1, planes.shape[2]), self._samples)
            return lines.reshape(*planes.shape[:2], line_bytes(n))

        parts = slices(len(variants), 2**26 // max(self._calls.n, 1))
        _write(file, ((n, planes_of(part)) for part in parts), self.n_ancestries)

    def subset(self, *, samples: Any = None, variants: Any = None) -> Self:
        """Return a view of some samples and variants, each given by indices, a Boolean mask or a slice."""
        A = self.n_ancestries
        chosen = positions("variants", slice(None) if variants is None else variants, self.shape[1] // A)
        rows = None if samples is None else positions("samples", samples, self.shape[0])
        view = self._select(rows, (A * chosen[:, None] + index_range(A)).ravel())
        view.groups = index_range(len(chosen)).repeat(A)
        return view
