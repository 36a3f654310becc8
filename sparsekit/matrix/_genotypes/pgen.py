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
from .calls import Bytes, Calls, line_bytes
from .plink import Table
from .score_file import some

_DECODED_BYTES = 2**19  # at one time, so that they are still in cache when they are packed


class Pgen:
    """The ALT counts of some samples, in increasing order, at some of a file's variants. -9 is missing.

    It can be shared by threads, forked and pickled: each process opens the file for itself.
    """

    def __init__(self, file: Path, n: int, n_alleles: Indices, samples: Indices | None = None) -> None:
        self.file, self._n, self._n_alleles, self._samples = file, n, n_alleles, samples
        self.n, self.variants = n if samples is None else len(samples), np.flatnonzero(n_alleles == 2)
        self._opened: dict[int, tuple[Any, threading.Lock]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Pgen, (self.file, self._n, self._n_alleles, self._samples)

    def of_samples(self, samples: Indices) -> "Pgen":
        return Pgen(self.file, self._n, self._n_alleles, samples if self._samples is None else self._samples[samples])

    def read(self, lines: Indices, dtype: type) -> NDArray[Any]:
        """A line for each of these variants: hard calls if the type is int8, and otherwise dosages."""
        out: NDArray[Any] = np.empty((len(lines), self.n), dtype)
        if out.size:
            reader, lock = self._opened.get(os.getpid()) or self._open()
            read = reader.read_list if dtype is np.int8 else reader.read_dosages_list
            try:
                with lock:
                    read(self.variants[lines].astype(np.uint32), out)
            except RuntimeError as error:
                raise ValueError(f"{self.file} is truncated or damaged: {error}") from None
        return out

    def _open(self) -> tuple[Any, threading.Lock]:
        pgenlib, p = import_extra("pgenlib", "pgen"), len(self._n_alleles)
        offsets = None if len(self.variants) == p else np.append(0, self._n_alleles.cumsum()).astype(np.uintp)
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
    def __init__(self, pgen: Pgen) -> None:
        self._pgen, self.n, self.count = pgen, pgen.n, len(pgen.variants)

    def fetch(self, lines: Indices) -> Bytes:
        packed = np.empty((len(lines), line_bytes(self.n)), np.uint8)
        for part in slices(len(lines), _DECODED_BYTES // self.n):
            bits.pack_counts(self._pgen.read(lines[part], np.int8), packed[part])
        return packed


def _beside(prefix: str, *suffixes: str) -> Path:
    files = [Path(prefix + suffix) for suffix in suffixes]
    return next(filter(Path.exists, files), files[0])


def _read_compressed_variants(file: Path) -> Table:
    entries: list[Any] = []
    try:
        with import_extra("pgenlib", "pgen").PvarReader(os.fsencode(file)) as reader:
            for j in range(reader.get_variant_ct()):
                ref, *alts = (reader.get_allele_code(j, k) for k in range(reader.get_allele_ct(j)))
                names = reader.get_variant_chrom(j), reader.get_variant_id(j), b",".join(alts), ref
                chromosome, name, counted, other = map(text.decode, names)
                entries += chromosome, name, reader.get_variant_pos(j), counted, other
    except RuntimeError as error:
        raise ValueError(f"{file} cannot be read: {error}") from None
    return plink.variant_table(entries)


def open_files(paths: Any, multiallelic: str) -> tuple[Sequence[Pgen], Table, Table]:
    """A reader for each file, with the variants of all and the samples that they share."""
    checks.choice("multiallelic", multiallelic, ("error", "skip"))
    import_extra("pgenlib", "pgen")
    prefixes, readers, tables = plink.prefixes(paths, ".pgen"), [], []
    files = [Path(prefix + ".pgen").resolve(strict=True) for prefix in prefixes]
    samples = plink.common_samples([_beside(prefix, ".psam", ".fam") for prefix in prefixes])
    for prefix, file in zip(prefixes, files, strict=True):
        pvar = _beside(prefix, ".pvar", ".pvar.zst", ".pvar.gz", ".bim")
        variants = _read_compressed_variants(pvar) if pvar.suffix == ".zst" else plink.read_variants(pvar)
        n_alleles = np.array([alts.count(",") + 2 for alts in variants["counted"]], np.intp)
        if multiallelic == "error" and (names := variants["id"][n_alleles > 2].tolist()):
            raise ValueError(
                f'{pvar} has {len(names)} multiallelic variants ({some(names)}): pass multiallelic="skip" to leave '
                "them out, or split them first with bcftools norm -m-"
            )
        reader = Pgen(file, len(samples["id"]), n_alleles)
        reader.read(index_range(len(reader.variants))[-1:], np.float32)  # finds a truncated file before any work
        readers.append(reader)
        tables.append({field: values[reader.variants] for field, values in variants.items()})
    return readers, plink.join(tables), samples
