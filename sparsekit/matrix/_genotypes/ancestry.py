"""Phased genotypes, split by the local ancestry of each haplotype.

A haplotype's label is 0 without the allele, and otherwise 1 plus its ancestry. Each bit of the labels has a plane
of its own, in which a sample's two haplotypes lie side by side, so a plane has the shape of a record of calls.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import checks, threads
from ..._core.files import File, check_mapping, replacing
from ..._core.types import Indices, index_range, slices
from .._structured import positions
from . import bits
from .calls import Bytes, Calls, record_bytes
from .packed import FETCH_BYTES, Packed

_HEADER = struct.Struct("<32s4Q")  # signature, version, samples, variants, ancestries
_SIGNATURE = b"sparsekit phased ancestry".ljust(32, b"\0")
_VERSION = 1
_MOST_ANCESTRIES = 255  # so that a label fits in a byte
_ENCODED_CALLS = 2**20  # samples times variants at one time; chosen by hand


class _EncodedVariants(NamedTuple):
    n: int  # samples
    planes: Bytes  # of shape (variants, bits in a label, bytes in a record)


class _Planes(Calls):
    """Records that are made from the planes on demand. Record ``j * n_ancestries + a`` is variant j in ancestry a."""

    def __init__(self, planes: Bytes, n: int, n_ancestries: int) -> None:
        self.planes = planes
        self.n = n
        self.n_ancestries = n_ancestries
        self.count = len(planes) * n_ancestries

    def __getstate__(self) -> object:
        check_mapping(self.planes)
        return super().__getstate__()

    def fetch(self, records: Indices) -> Bytes:
        check_mapping(self.planes)
        variants, ancestries = np.divmod(records, self.n_ancestries)
        packed = np.empty((len(records), record_bytes(self.n)), np.uint8)
        bits.match_planes(self.planes, variants, ancestries + 1, packed, threads.count())
        return packed


def _checked_count(n_ancestries: int) -> int:
    count = checks.integer("n_ancestries", n_ancestries, 1)
    if count > _MOST_ANCESTRIES:
        raise ValueError(f"n_ancestries must be at most {_MOST_ANCESTRIES}, but is {count}")
    return count


def _checked_codes(name: str, values: NDArray[Any], limit: int, first: int) -> Bytes:
    """Return whole numbers below ``limit`` as bytes. For messages, they start at the caller's variant ``first``."""
    with np.errstate(invalid="ignore"):
        codes = values.astype(np.uint8)
    bad = (codes != values) | (codes >= limit)
    if bad.any():
        i, j, h = np.argwhere(bad)[0]
        where = f"{name}[{i}, {first + j}, {h}]"
        raise ValueError(f"{name} must be whole numbers from 0 to {limit - 1}, but {where} is {values[i, j, h]}")
    return codes


def _encode(chunks: Iterable[tuple[ArrayLike, ArrayLike]], n_ancestries: int) -> Iterator[_EncodedVariants]:
    """Check chunks of haplotypes and ancestries, and yield their planes a few variants at a time, at least once."""
    n = None
    done = 0
    masks = (1 << np.arange(n_ancestries.bit_length())).astype(np.uint8)
    for haplotypes, ancestries in chunks:
        alleles = checks.real_array("haplotypes", haplotypes)
        origins = checks.real_array("ancestries", ancestries)
        if alleles.ndim != 3 or alleles.shape[2] != 2 or n not in (None, len(alleles)):
            raise ValueError(f"haplotypes must have shape ({n or 'n'}, variants, 2), but has shape {alleles.shape}")
        if origins.shape != alleles.shape:
            raise ValueError(f"ancestries must have the shape of haplotypes, {alleles.shape}, not {origins.shape}")
        n = len(alleles)
        for part in slices(max(alleles.shape[1], 1), _ENCODED_CALLS // max(n, 1)):
            labels = _checked_codes("haplotypes", alleles[:, part], 2, done)
            labels *= _checked_codes("ancestries", origins[:, part], n_ancestries, done) + 1
            by_variant = labels.transpose(1, 0, 2).reshape(labels.shape[1], 1, 2 * n)
            done += len(by_variant)
            yield _EncodedVariants(n, np.packbits(by_variant & masks[:, None], axis=2, bitorder="little"))
    if n is None:
        raise ValueError("chunks must hold at least one pair of haplotypes and ancestries")


def _collect(pieces: Iterable[_EncodedVariants], n_ancestries: int) -> _Planes:
    """Join the pieces in memory."""
    body = bytearray()  # it grows in place, so the planes are never held twice
    samples = 0
    variants = 0
    for piece in pieces:
        checks.fits_in_memory("the packed haplotypes", len(body) + piece.planes.size, "pass a file to from_chunks")
        body += piece.planes.tobytes()
        samples = piece.n
        variants += len(piece.planes)
    planes = np.frombuffer(body, np.uint8).reshape(variants, n_ancestries.bit_length(), record_bytes(samples))
    return _Planes(planes, samples, n_ancestries)


def _write(file: File, pieces: Iterable[_EncodedVariants], n_ancestries: int) -> None:
    """Write the pieces as they come, and then the header before them."""
    samples = 0
    variants = 0
    with replacing(file) as stream:
        stream.seek(_HEADER.size)
        for piece in pieces:
            stream.write(piece.planes.tobytes())
            samples = piece.n
            variants += len(piece.planes)
        stream.seek(0)
        stream.write(_HEADER.pack(_SIGNATURE, _VERSION, samples, variants, n_ancestries))


def _map(file: File) -> _Planes:
    """Check a file that `_write` made, and map its planes into memory."""
    with open(file, "rb") as stream:
        header = stream.read(_HEADER.size)
        size = os.fstat(stream.fileno()).st_size
    if len(header) < _HEADER.size or not header.startswith(_SIGNATURE):
        raise ValueError(f"{file} is not a file of phased ancestry")
    _, version, n, variants, n_ancestries = _HEADER.unpack(header)
    if version != _VERSION:
        raise ValueError(f"{file} has format version {version}, and this sparsekit reads version {_VERSION}")
    shape = (variants, n_ancestries.bit_length(), record_bytes(n))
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
        """Become the matrix of these planes."""
        self._hold(planes)
        self._planes = planes.planes
        self.n_ancestries = planes.n_ancestries
        self.groups = self._lines // self.n_ancestries
        # No call is missing, so no mean is needed to fill one.
        self._means[:] = 0
        self._gaps[:] = False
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
        _write(file, self._own_planes(), self.n_ancestries)

    def _own_planes(self) -> Iterator[_EncodedVariants]:
        """Yield the planes of these samples and variants alone, a few variants at a time."""
        n = self.shape[0]
        variants = self._lines[:: self.n_ancestries] // self.n_ancestries
        for part in slices(len(variants), FETCH_BYTES // max(self._calls.n, 1)):
            check_mapping(self._planes)
            planes = self._planes[variants[part]]
            if self._samples is not None:
                count, depth, size = planes.shape
                taken = bits.take_calls(planes.reshape(-1, size), self._samples)
                planes = taken.reshape(count, depth, record_bytes(n))
            yield _EncodedVariants(n, planes)

    def subset(self, *, samples: Any = None, variants: Any = None) -> Self:
        """Return a view of some samples and variants, each given by indices, a Boolean mask or a slice."""
        A = self.n_ancestries
        chosen = positions("variants", slice(None) if variants is None else variants, self.shape[1] // A)
        rows = None if samples is None else positions("samples", samples, self.shape[0])
        view = self._select(rows, (A * chosen[:, None] + index_range(A)).ravel())
        view.groups = index_range(len(chosen)).repeat(A)
        return view
