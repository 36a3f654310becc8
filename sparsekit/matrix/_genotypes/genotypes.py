"""Genotypes in two bits for each call."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._core import checks
from ..._core.files import File
from ..._core.types import index_range, slices
from .._grid import chunk_starts, is_dask_array
from . import pgen, plink
from .calls import CALLS_IN_BYTE, MISSING, ArrayCalls, Bytes, Calls, DaskCalls, joined, pack, record_bytes
from .labelled import Labelled
from .packed import FETCH_BYTES, Packed

_ENCODED_CALLS = 2**21  # at one time; chosen by hand


def _encode(calls: NDArray[Any], corner: tuple[int, int] = (0, 0)) -> Bytes:
    """Pack counts of shape (samples, variants), which lie at ``corner`` of the caller's array."""
    n, p = calls.shape
    checks.fits_in_memory(
        f"packing {n} x {p} calls", n * p / CALLS_IN_BYTE, "write a .bed file and use Genotypes.from_bed"
    )
    packed = np.empty((p, record_bytes(n)), np.uint8)
    for part in slices(p, _ENCODED_CALLS // max(n, 1)):
        block = calls[:, part].T
        none = block == 0
        one = block == 1
        two = block == 2
        bad = (block > 0) & ~one & ~two
        if bad.any():
            j, i = np.argwhere(bad)[0]
            where = f"calls[{corner[0] + i}, {corner[1] + part.start + j}]"
            raise ValueError(f"calls must be 0, 1, 2, or negative or NaN if missing, but {where} is {block[j, i]}")
        # The codes for none, one and two lie 2 above, 1 above and 1 below that for a missing call.
        packed[part] = pack(MISSING + 2 * none.view(np.uint8) + one - two)
    return packed


def _unmasked(calls: Any) -> NDArray[Any]:
    """Return calls as a plain array, in which a masked call is a missing one."""
    if not np.ma.isMaskedArray(calls):
        return checks.real_array("calls", calls)
    return np.where(np.ma.getmaskarray(calls), np.int8(-1), checks.real_array("calls", calls.data))


def _encode_chunk(chunk: NDArray[Any], block_info: Any) -> Bytes:
    (row, _), (column, _) = block_info[0]["array-location"]
    return _encode(_unmasked(chunk), (row, column)).T


def _encode_in_chunks(calls: Any) -> Any:
    """Return a Dask array of the records of a Dask array of counts."""
    # Each band of rows is extended to end with a whole byte.
    row_starts = chunk_starts("calls", calls)[0]
    byte_starts = (row_starts + CALLS_IN_BYTE - 1) // CALLS_IN_BYTE
    bounds = np.unique(np.minimum(CALLS_IN_BYTE * byte_starts, calls.shape[0]))
    heights = np.diff(bounds).tolist() or [0]
    calls = calls.rechunk({0: tuple(heights)})
    packed_chunks = (tuple(map(record_bytes, heights)), calls.chunks[1])
    return calls.map_blocks(_encode_chunk, chunks=packed_chunks, meta=np.empty((0, 0), np.uint8)).T


def _chunk_size(size: int, whole: int) -> int:
    """Check one of the ``chunks`` of `Genotypes.from_bed`, where -1 stands for the whole axis."""
    return whole if size == -1 else checks.integer("chunks", size, 1)


class Genotypes(Packed, Labelled):
    """Allele counts of n samples at p variants, in two bits each. A missing call takes its variant's mean.

    Parameters
    ----------
    calls : array_like or Dask array of shape (n, p)
        0, 1 or 2; negative, NaN or masked if missing.
    variants, samples : mapping, optional
        Arrays with an entry for each variant or sample, as in the attributes.

    Attributes
    ----------
    variants : dict of ndarray
        From a .bim or .pvar: "chromosome", "id", "position", and the alleles "counted" and "other". The IDs are the
        ``feature_names``.
    samples : dict of ndarray
        From a .fam or .psam: "family" and "id".
    """

    def __init__(
        self,
        calls: Any,
        *,
        variants: Mapping[str, ArrayLike] | None = None,
        samples: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if is_dask_array(calls):
            checks.real_array("calls", np.empty(0, calls.dtype))
            self._adopt(DaskCalls(_encode_in_chunks(calls), calls.shape[0]), variants, samples)
            return
        array = _unmasked(calls)
        if array.ndim != 2:
            raise ValueError(f"calls must have two dimensions, but has shape {array.shape}")
        self._adopt(ArrayCalls(_encode(array), len(array)), variants, samples)

    def _adopt(self, calls: Calls, variants: Any, samples: Any) -> Self:
        """Become the matrix of these calls, with these labels."""
        self._hold(calls)
        self._label(variants, samples)
        if isinstance(calls, DaskCalls):
            self._expect_dear_passes()
        return self

    @classmethod
    def from_packed(
        cls,
        packed: Any,
        n_samples: int,
        *,
        variants: Mapping[str, ArrayLike] | None = None,
        samples: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """Use calls that are packed as in the body of a .bed file, in place.

        Parameters
        ----------
        packed : uint8 array, memory map or Dask array of shape (p, ceil(n_samples / 4))
        n_samples : int
        variants, samples : mapping, optional
        """
        n = checks.integer("n_samples", n_samples)
        chunked = is_dask_array(packed)
        array = packed if chunked else np.asarray(packed)
        if array.dtype != np.uint8:
            raise TypeError(f"packed must hold uint8, not {array.dtype}")
        if array.shape[1:] != (record_bytes(n),):
            raise ValueError(f"packed must have shape (p, {record_bytes(n)}) for {n} samples, but has {array.shape}")
        calls = DaskCalls(array, n) if chunked else ArrayCalls(array, n)
        matrix = cls.__new__(cls)._adopt(calls, variants, samples)
        matrix._note_file(len(array) * record_bytes(n))
        return matrix

    @classmethod
    def from_bed(
        cls, path: File | Sequence[File], *, count: str | ArrayLike = "A1", chunks: tuple[int, int] | None = None
    ) -> Self:
        """Map PLINK 1 .bed files into memory, with names from the .bim and .fam beside each.

        Parameters
        ----------
        path : str or path, or a list of them
            The .bed file, or the prefix of the three. Several files give their variants in turn, and must list the
            same samples in the same order. They must not change while the matrix is in use.
        count : {"A1", "A2"} or array_like of shape (p,)
            The allele to count: the .bim's fifth column, its sixth, or the one named for each variant.
        chunks : (int, int), optional
            Read the file through Dask instead, in chunks of this many samples and variants; -1 is all. The workers
            must see the file at the same path.
        """
        if chunks is not None and np.shape(chunks) != (2,):
            raise ValueError(f"chunks must be a number of samples and a number of variants, not {chunks!r}")
        prefixes = plink.prefixes(path, ".bed")
        beds = [Path(prefix + ".bed") for prefix in prefixes]
        for bed in beds:
            plink.check_bed_header(bed)
        samples = plink.common_samples([Path(prefix + ".fam") for prefix in prefixes])
        tables = [plink.read_variants(Path(prefix + ".bim")) for prefix in prefixes]
        n = len(samples["id"])
        variants = plink.join(tables)
        maps = [plink.map_bed(bed, n, len(table["id"])) for bed, table in zip(beds, tables, strict=True)]
        if chunks is None:
            calls = joined([ArrayCalls(packed, n) for packed in maps])
        else:
            height, width = chunks
            height = _chunk_size(height, n)
            width = _chunk_size(width, len(variants["id"]))
            counts = [len(packed) for packed in maps]
            calls = DaskCalls(plink.beds_in_chunks(beds, n, counts, samples=height, variants=width), n)
        matrix = cls.__new__(cls)._adopt(calls, variants, samples)
        matrix._note_file(calls.count * record_bytes(n))
        if not isinstance(count, str):
            return matrix._counting(count)
        if checks.choice("count", count, ("A1", "A2")) == "A2":
            matrix._counting({"counted": variants["other"], "other": variants["counted"]})
        return matrix

    @classmethod
    def from_pgen(cls, path: File | Sequence[File], *, multiallelic: str = "error") -> Self:
        """Open the hard calls of PLINK 2 files, counting ALT. It needs the extra ``pgen``.

        Every product decodes the files again, a few variants at a time; `copy` decodes them once, into memory.

        Parameters
        ----------
        path : str or path, or a list of them
            The .pgen file or its prefix, as in `from_bed`. Beside it are a .psam or .fam, and a .pvar, .pvar.zst or
            .bim.
        multiallelic : {"error", "skip"}
            Whether variants with several ALT alleles are refused by name, or left out.
        """
        files, variants, samples = pgen.open_files(path, multiallelic)
        matrix = cls.__new__(cls)._adopt(joined([pgen.PgenCalls(file) for file in files]), variants, samples)
        matrix._expect_dear_passes()
        return matrix

    def copy(self) -> Self:
        """Return these samples and variants, packed on their own in this process's memory."""
        n, p = self.shape
        checks.fits_in_memory(f"a copy of {n} x {p} calls", n * p / CALLS_IN_BYTE, "use this matrix as it is")
        packed = np.empty((p, record_bytes(n)), np.uint8)
        for part in slices(p, FETCH_BYTES // max(packed.shape[1], 1)):
            packed[part] = self._copy_records(index_range(part.start, part.stop))
        matrix = self.from_packed(packed, n, variants=self.variants, samples=self.samples)
        matrix.groups = self.groups
        matrix.feature_names = self.feature_names
        return matrix

    def persist(self) -> Self:
        """Return this matrix with its Dask chunks kept in the workers' memory, so that passes read no file."""
        if not isinstance(self._calls, DaskCalls):
            raise ValueError("persist needs genotypes in Dask chunks: pass chunks to from_bed")
        matrix = copy.copy(self)
        array = self._calls.array  # its chunks may be mere views of a file
        matrix._calls = DaskCalls(array.map_blocks(np.copy, dtype=np.uint8).persist(), self._calls.n)
        return matrix
