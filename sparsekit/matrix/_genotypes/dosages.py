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
from .._structured import split, take_labels
from . import pgen
from .labelled import Labelled

# These were chosen by hand.
_CHUNK_ENTRIES = 2**20  # that are read at one time
_LEAST_VARIANTS = 64  # in a chunk, to repay laying out the other factor of a product

_DECODED_BYTES = 12.0  # of one dosage, as a float32 and as a float64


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
    _starts: Indices  # the number of each file's first variant, counting through all the files
    _lines: Indices  # the number of each column's variant; saved pickles fix this name
    _flipped: Mask  # whether each column counts REF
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
        matrix._lines = index_range(matrix.shape[1])
        matrix._flipped = np.zeros(matrix.shape[1], bool)
        matrix._label(variants, samples)
        return matrix

    def _select(self, samples: Indices | None, columns: Indices) -> Self:
        view = copy.copy(self)
        view._lines = self._lines[columns]
        view._flipped = self._flipped[columns]
        view.shape = (self.shape[0] if samples is None else len(samples), len(columns))
        view.groups = take_labels(self.groups, columns)
        view.feature_names = self.variants["id"][columns]
        if samples is not None:
            # A file gives each sample once and in its own order, so the rows are arranged after reading.
            rows = samples if self._order is None else self._order[samples]
            read, order = np.unique(rows, return_inverse=True)
            view._files = [file.of_samples(read) for file in self._files]
            view._order = None if np.array_equal(read, rows) else order
        return view

    def _flip(self, columns: Mask) -> None:
        self._flipped = self._flipped ^ columns

    def _parts(self, count: int) -> Iterator[slice]:
        return slices(count, max(_CHUNK_ENTRIES // max(self.shape[0], 1), _LEAST_VARIANTS))

    def _read(self, indices: Indices) -> NDArray[np.float32]:
        """Return these columns' ALT dosages as rows. A missing one is negative."""
        pieces = list(split(self._lines[indices], self._starts))
        if len(pieces) == 1:  # they are then in order, which saves a copy
            i, _, own = pieces[0]
            dosages = self._files[i].read(own, np.float32)
        else:
            dosages = np.empty((len(indices), self._files[0].n), np.float32)
            for i, places, own in pieces:
                dosages[places] = self._files[i].read(own, np.float32)
        return dosages if self._order is None else dosages.take(self._order, axis=1)

    def _take(self, indices: Indices) -> NDArray[Any]:
        n = self.shape[0]
        count = len(indices)
        checks.fits_in_memory(f"a dense {n} x {count} array", _DECODED_BYTES * n * count, "take some columns at a time")
        dosages: NDArray[Any] = self._read(indices)
        flipped = self._flipped[indices]
        with_gaps = np.flatnonzero(dosages.min(axis=1, initial=0) < 0)
        if len(with_gaps):  # a stored dosage is a multiple of 2^-14, which float32 holds exactly, but a mean is not
            dosages = dosages.astype(np.float64)
        for j in with_gaps:
            missing = np.flatnonzero(dosages[j] < 0)
            dosages[j, missing] = 0
            if len(missing) < n:
                dosages[j, missing] = dosages[j].sum() / (n - len(missing))
            else:  # a variant with no calls is 0 for either allele
                flipped[j] = False
        dosages[flipped] = 2 - dosages[flipped]
        return dosages.T

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        indices = self._or_all(indices)
        V = np.asfortranarray(V)  # once, and not for each block
        product = np.empty((len(indices), V.shape[1]))
        for part, block in self._blocks(indices):
            product[part] = Dense(block)._correlate(V)
        return product

    def _check_finite(self, name: str = "X") -> None:
        """Do nothing, since dosages are finite."""
