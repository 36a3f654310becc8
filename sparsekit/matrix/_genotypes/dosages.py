"""Imputed allele counts, which stay in their files."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._core import checks
from ..._core.files import File
from ..._core.types import Floats, Indices, Mask, index_range, slices
from .._base import DEAR_BATCH
from .._dense.array import Dense
from .._structured import split
from . import pgen
from .labelled import Labelled

_CHUNK_ENTRIES = 2**20
_LEAST_LINES = 64  # in a chunk, to repay laying out the other factor of a product


class Dosages(Labelled):
    """Expected allele counts from 0 to 2, of n samples at p variants. A missing one takes its variant's mean.

    It is made by `from_pgen`. Every product reads the files again, a few variants at a time, and only the columns
    that may enter a model are kept.

    Attributes
    ----------
    variants, samples : dict of ndarray
        As in `Genotypes`.
    """

    _batch = DEAR_BATCH
    _files: Sequence[pgen.Pgen]
    _starts: Indices  # each file's first line
    _lines: Indices  # of each column
    _flipped: Mask
    _order: Indices | None = None  # each row's place among the samples that are read, unless that is its own

    def __init__(self, *_: Any) -> None:
        raise TypeError("use Dosages.from_pgen; dosages in an array can be fitted as they are")

    @classmethod
    def from_pgen(cls, path: File | Sequence[File], *, multiallelic: str = "error") -> Self:
        """Open PLINK 2 files, counting ALT. Where a file has no dosage, its hard call is used.

        Parameters
        ----------
        path, multiallelic
            As in `Genotypes.from_pgen`.
        """
        matrix = cls.__new__(cls)
        matrix._files, variants, samples = pgen.open_files(path, multiallelic)
        matrix._starts = np.cumsum([0, *(len(file.variants) for file in matrix._files)])
        matrix.shape = (len(samples["id"]), len(variants["id"]))
        matrix._lines, matrix._flipped = index_range(matrix.shape[1]), np.zeros(matrix.shape[1], bool)
        matrix._label(variants, samples)
        return matrix

    def _select(self, samples: Indices | None, columns: Indices) -> Self:
        view = copy.copy(self)
        view._lines, view._flipped = self._lines[columns], self._flipped[columns]
        view.shape = (self.shape[0] if samples is None else len(samples), len(columns))
        view.groups = None if self.groups is None else np.asarray(self.groups)[columns]
        view.feature_names = self.variants["id"][columns]
        if samples is not None:
            rows = samples if self._order is None else self._order[samples]
            read, order = np.unique(rows, return_inverse=True)
            view._files = [file.of_samples(read) for file in self._files]
            view._order = None if np.array_equal(read, rows) else order
        return view

    def _flip(self, columns: Mask) -> None:
        self._flipped = self._flipped ^ columns

    def _parts(self, count: int) -> Iterator[slice]:
        return slices(count, max(_CHUNK_ENTRIES // max(self.shape[0], 1), _LEAST_LINES))

    def _read(self, indices: Indices) -> NDArray[Any]:
        pieces = list(split(self._lines[indices], self._starts))
        if len(pieces) == 1:
            lines = self._files[pieces[0][0]].read(pieces[0][2], np.float32)
        else:
            lines = np.empty((len(indices), self._files[0].n), np.float32)
            for i, places, own in pieces:
                lines[places] = self._files[i].read(own, np.float32)
        return lines if self._order is None else lines.take(self._order, axis=1)

    def _take(self, indices: Indices) -> NDArray[Any]:
        n, count = self.shape[0], len(indices)
        checks.fits_in_memory(f"a dense {n} x {count} array", 12.0 * n * count, "take some columns at a time")
        lines, flipped = self._read(indices), self._flipped[indices]
        gaps = np.flatnonzero(lines.min(axis=1, initial=0) < 0)
        if len(gaps):  # a stored dosage is a multiple of 2^-14, which float32 holds exactly, but a mean is not
            lines = lines.astype(np.float64)
        for j in gaps:
            missing = np.flatnonzero(lines[j] < 0)
            lines[j, missing] = 0
            lines[j, missing] = lines[j].sum() / max(n - len(missing), 1)
            flipped[j] &= len(missing) < n  # a variant with no calls is 0 for either allele
        lines[flipped] = 2 - lines[flipped]
        return lines.T

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        indices, V = self._or_all(indices), np.asfortranarray(V)
        product = np.empty((len(indices), V.shape[1]))
        for part, block in self._blocks(indices):
            product[part] = Dense(block)._correlate(V)
        return product

    def _check_finite(self, name: str = "X") -> None:
        pass
