"""PLINK 2 files, whose compressed records pgenlib decodes a few variants at a time."""

import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core import checks
from ..._core.errors import import_extra
from ..._core.types import Indices, index_range, slices
from . import bits, plink, text
from .calls import Bytes, Calls, record_bytes
from .plink import Table
from .score_file import first_few

_DECODED_BYTES = 2**19  # at one time, so that they are still in cache when they are packed
_BIALLELIC = 2  # alleles of the variants that are read


class Pgen:
    """The ALT counts of some samples, in increasing order, at some of a file's variants. -9 is missing.

    It can be shared by threads, forked and pickled: each process opens the file for itself.
    """

    def __init__(self, file: Path, n: int, n_alleles: Indices, samples: Indices | None = None) -> None:
        """Describe a file of n samples, with ``n_alleles`` for each of its variants. None is all the samples."""
        self.file = file
        self._n = n
        self._n_alleles = n_alleles
        self._samples = samples
        self.n = n if samples is None else len(samples)
        self.variants = np.flatnonzero(n_alleles == _BIALLELIC)
        self._opened: dict[int, tuple[Any, threading.Lock]] = {}  # a reader and its lock, by process

    def __reduce__(self) -> tuple[Any, ...]:
        return Pgen, (self.file, self._n, self._n_alleles, self._samples)

    def of_samples(self, samples: Indices) -> "Pgen":
        """Return a reader of some of these samples, which are given in increasing order."""
        return Pgen(self.file, self._n, self._n_alleles, samples if self._samples is None else self._samples[samples])

    def read(self, records: Indices, dtype: type) -> NDArray[Any]:
        """Return a row for each of ``variants[records]``, of hard calls if the type is int8, and else of dosages."""
        out: NDArray[Any] = np.empty((len(records), self.n), dtype)
        if out.size == 0:
            return out
        reader, lock = self._opened.get(os.getpid()) or self._open()
        read = reader.read_list if dtype is np.int8 else reader.read_dosages_list
        try:
            with lock:
                read(self.variants[records].astype(np.uint32), out)
        except RuntimeError as error:
            raise ValueError(f"{self.file} is truncated or damaged: {error}") from None
        return out

    def _open(self) -> tuple[Any, threading.Lock]:
        """Open the file for this process, and return pgenlib's reader with the lock that guards it."""
        pgenlib = import_extra("pgenlib", "pgen")
        p = len(self._n_alleles)
        offsets = None  # of each variant's alleles, which pgenlib needs only if some variant has more than two
        if len(self.variants) < p:
            offsets = np.append(0, self._n_alleles.cumsum()).astype(np.uintp)
        samples = None if self._samples is None else self._samples.astype(np.uint32)
        try:
            reader = pgenlib.PgenReader(os.fsencode(self.file), self._n, p, samples, offsets)
        except RuntimeError as error:
            cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
            raise ValueError(
                f"{self.file} is not a .pgen file of the {self._n} samples and {p} variants that are listed beside "
                f"it: {' '.join(cause.split())}"
            ) from None
        return self._opened.setdefault(os.getpid(), (reader, threading.Lock()))


class PgenCalls(Calls):
    """The hard calls of a .pgen file, which are decoded and packed each time that they are fetched."""

    def __init__(self, pgen: Pgen) -> None:
        self._pgen = pgen
        self.n = pgen.n
        self.count = len(pgen.variants)

    def fetch(self, records: Indices) -> Bytes:
        packed = np.empty((len(records), record_bytes(self.n)), np.uint8)
        for part in slices(len(records), _DECODED_BYTES // self.n):
            bits.pack_counts(self._pgen.read(records[part], np.int8), packed[part])
        return packed


def _beside(prefix: str, *suffixes: str) -> Path:
    """Return the first of these files that exists, or else the first, for the error to name."""
    files = [Path(prefix + suffix) for suffix in suffixes]
    return next(filter(Path.exists, files), files[0])


def _read_compressed_variants(file: Path) -> Table:
    """Read a .pvar.zst file through pgenlib."""
    entries: list[Any] = []
    try:
        with import_extra("pgenlib", "pgen").PvarReader(os.fsencode(file)) as reader:
            for j in range(reader.get_variant_ct()):
                ref, *alts = (reader.get_allele_code(j, k) for k in range(reader.get_allele_ct(j)))
                chromosome = text.decode(reader.get_variant_chrom(j))
                name = text.decode(reader.get_variant_id(j))
                counted = text.decode(b",".join(alts))
                entries += [chromosome, name, reader.get_variant_pos(j), counted, text.decode(ref)]
    except RuntimeError as error:
        raise ValueError(f"{file} cannot be read: {error}") from None
    return plink.variant_table(entries)


def open_files(paths: Any, multiallelic: str) -> tuple[Sequence[Pgen], Table, Table]:
    """Return a reader for each file, the variants of them all, and the samples that they share."""
    checks.choice("multiallelic", multiallelic, ("error", "skip"))
    import_extra("pgenlib", "pgen")
    prefixes = plink.prefixes(paths, ".pgen")
    files = [Path(prefix + ".pgen").resolve(strict=True) for prefix in prefixes]
    samples = plink.common_samples([_beside(prefix, ".psam", ".fam") for prefix in prefixes])
    readers = []
    tables = []
    for prefix, file in zip(prefixes, files, strict=True):
        pvar = _beside(prefix, ".pvar", ".pvar.zst", ".pvar.gz", ".bim")
        variants = _read_compressed_variants(pvar) if pvar.suffix == ".zst" else plink.read_variants(pvar)
        n_alleles = np.array([_BIALLELIC + alts.count(",") for alts in variants["counted"]], np.intp)
        names = variants["id"][n_alleles > _BIALLELIC].tolist()
        if multiallelic == "error" and names:
            raise ValueError(
                f'{pvar} has {len(names)} multiallelic variants ({first_few(names)}): pass multiallelic="skip" to '
                "leave them out, or split them first with bcftools norm -m-"
            )
        reader = Pgen(file, len(samples["id"]), n_alleles)
        reader.read(index_range(len(reader.variants))[-1:], np.float32)  # finds a truncated file before any work
        readers.append(reader)
        tables.append({field: values[reader.variants] for field, values in variants.items()})
    return readers, plink.join(tables), samples
