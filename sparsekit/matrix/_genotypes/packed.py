"""Matrices of allele counts, multiplied while they are packed."""

import copy
from itertools import combinations
from typing import Self

import numpy as np

from ..._core import checks, threads
from ..._core.types import Floats, Indices, Mask, index_range, slices
from .._base import claim_memory
from .._columns import Columns
from .._scaling import Scaling
from .._structured import Structured, take_labels
from . import bits
from .calls import CALLS_IN_BYTE, MISSING, N_CODES, NO_COPIES, ONE_COPY, TWO_COPIES, Bytes, Calls, pack, record_bytes

_COPIES = np.array([2.0, 0.0, 1.0, 0.0])  # for each code
_OPPOSITE = np.array([NO_COPIES, MISSING, ONE_COPY, TWO_COPIES], np.uint8)  # each code, counting the other allele
_CODES = ((np.arange(256)[:, None] >> (2 * np.arange(CALLS_IN_BYTE))) & 3).astype(np.uint8)  # the four in each byte
_FLIPPED = pack(_OPPOSITE[_CODES]).ravel()  # each byte, counting the other allele

# These bound the memory of a step, or the time for which Ctrl-C must wait. They were chosen by hand.
FETCH_BYTES = 2**26  # of records that are copied at one time
_COMBINE_WORK = 2**30  # calls times results in one compiled call
_LEAST_RESULTS = 4  # that are counted in that work, since the records are copied however few there are

_DECODED_CALL_BYTES = 10.0  # a float64, its code, and whether it is missing
_LEAST_MASS = 1e-300  # stands for the total weight of no rows, to avoid dividing by zero


class Packed(Structured):
    """Allele counts in records of two-bit calls. A missing call takes its column's mean, found when first needed.

    Attributes
    ----------
    _calls : Calls
        The stored records, which views share.
    _lines : ndarray of shape (p,)
        The number of each column's record. Saved pickles fix this name.
    _samples : ndarray of shape (n,) or None
        The stored sample behind each row, unless they are the same.
    _flipped : ndarray of shape (p,)
        Whether a column counts the other allele, and so is 2 minus its record.
    _means : ndarray of shape (p,)
        Each column's mean over its calls, or NaN if that is not yet known.
    _gaps : ndarray of shape (p,)
        Whether a column may have missing calls.
    """

    _packed = True

    def _hold(self, calls: Calls) -> None:
        """Become the matrix of all these calls."""
        self._calls = calls
        self.shape = (calls.n, calls.count)
        self._lines = index_range(calls.count)
        self._samples: Indices | None = None
        self._flipped: Mask = np.zeros(calls.count, bool)
        self._forget_means()

    def _note_file(self, n_bytes: int) -> None:
        """Expect dear passes if the system may be unable to keep a mapped file of this size in memory."""
        if n_bytes > checks.memory_limit() / 2:
            self._expect_dear_passes()

    def _forget_means(self) -> None:
        self._means = np.full(self.shape[1], np.nan)
        self._gaps = np.ones(self.shape[1], bool)

    def _flip(self, columns: Mask) -> None:
        """Count the other allele in these columns."""
        self._flipped = self._flipped ^ columns
        self._forget_means()

    def _select(self, samples: Indices | None, columns: Indices) -> Self:
        """Return a view of some rows and columns. None stands for all the rows."""
        view = copy.copy(self)
        view.shape = (self.shape[0] if samples is None else len(samples), len(columns))
        view.groups = take_labels(self.groups, columns)
        view.feature_names = take_labels(self.feature_names, columns)
        view._lines = self._lines[columns]
        view._flipped = self._flipped[columns]
        view._means = self._means[columns]
        view._gaps = self._gaps[columns]
        if samples is not None:
            view._samples = samples if self._samples is None else self._samples[samples]
            view._means[view._gaps] = np.nan  # a mean is used only to fill gaps, so the others may stay stale
        return view

    def _over_stored_samples(self, vectors: Floats) -> Floats:
        """Turn (k, n) vectors over these rows into vectors over all the stored samples, adding up repeats."""
        if self._samples is None:
            return np.ascontiguousarray(vectors)
        stored = np.empty((len(vectors), self._calls.n))
        for out, vector in zip(stored, vectors, strict=True):
            out[:] = np.bincount(self._samples, vector, minlength=self._calls.n)
        return stored

    def _tally(self, indices: Indices, weights: Floats | None = None) -> Floats:
        """Return the total weight of each code in these columns, with shape (columns, 4). By default weights are 1.

        The same reading of the records also sets the columns' means and gaps.
        """
        n = self.shape[0]
        vectors = np.ones((1, n)) if weights is None else np.vstack([np.ones(n), weights])
        masses = self._calls.tally(self._lines[indices], self._over_stored_samples(vectors))
        flipped = self._flipped[indices]
        masses[flipped] = masses[flipped][..., _OPPOSITE]
        counts = masses[:, 0]
        n_called = np.maximum(n - counts[:, MISSING], 1)
        self._means[indices] = (2 * counts[:, TWO_COPIES] + counts[:, ONE_COPY]) / n_called
        self._gaps[indices] = counts[:, MISSING] > 0
        return masses[:, -1]

    def _fills(self, indices: Indices) -> Floats:
        """Return what a missing call stands for in these columns. It is 0 where none is, which saves kernels work."""
        unknown = indices[np.isnan(self._means[indices])]
        if len(unknown):
            self._tally(unknown)
        return np.where(self._gaps[indices], self._means[indices], 0.0)

    def _copy_records(self, indices: Indices) -> Bytes:
        """Return these columns as new records, which have only these samples and count the right alleles."""
        if self._samples is None:
            packed = self._calls.fetch(self._lines[indices])
        else:
            packed = np.empty((len(indices), record_bytes(self.shape[0])), np.uint8)
            for part in slices(len(indices), FETCH_BYTES // max(record_bytes(self._calls.n), 1)):
                packed[part] = bits.take_calls(self._calls.fetch(self._lines[indices[part]]), self._samples)
        flipped = np.flatnonzero(self._flipped[indices])
        for part in self._parts(len(flipped)):
            packed[flipped[part]] = _FLIPPED[packed[flipped[part]]]
        return packed

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        # A flipped column is 2 minus its record, so the record is multiplied as it is stored.
        indices = self._or_all(indices)
        fills = self._fills(indices)
        flipped = self._flipped[indices]
        stored_fills = np.where(flipped & self._gaps[indices], 2 - fills, fills)
        product = self._calls.dots(self._lines[indices], stored_fills, self._over_stored_samples(V.T))
        if flipped.any():
            np.subtract(2 * V.sum(axis=0), product, out=product, where=flipped[:, None])
        return product

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        n = self.shape[0]
        k = B.shape[1]
        product = np.zeros((k, n))
        fills = self._fills(indices)
        for part in slices(len(indices), _COMBINE_WORK // max(n * max(k, _LEAST_RESULTS), 1)):
            packed = self._copy_records(indices[part])
            bits.combine(packed, fills[part], np.ascontiguousarray(B[part]), product, threads.count())
        return product.T

    def _take(self, indices: Indices) -> Floats:
        n = self.shape[0]
        count = len(indices)
        n_bytes = _DECODED_CALL_BYTES * n * count
        checks.fits_in_memory(f"a dense {n} x {count} array", n_bytes, "take some columns at a time")
        padded = _CODES[self._copy_records(indices)].reshape(count, CALLS_IN_BYTE * record_bytes(n))
        codes = padded[:, :n]
        block = _COPIES[codes]
        np.copyto(block, self._fills(indices)[:, None], where=codes == MISSING)
        return block.T

    def _add_columns(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        claim_memory(store, len(indices), len(indices) * record_bytes(self.shape[0]))
        store.add_packed(self._copy_records(indices), self._fills(indices), scaling.centres, scaling.factors)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        are_equal = (weights == weights[:1]).all()
        masses = self._tally(self._or_all(None), None if are_equal else weights).T
        shares = masses / np.maximum(masses.sum(axis=0), _LEAST_MASS)
        means = 2 * shares[TWO_COPIES] + shares[ONE_COPY] + shares[MISSING] * self._means
        # A sum over pairs of values is exactly zero for a constant column.
        values = [self._means if code == MISSING else _COPIES[code] for code in range(N_CODES)]
        pairs = [shares[a] * shares[b] * (values[a] - values[b]) ** 2 for a, b in combinations(range(N_CODES), 2)]
        return means, np.sum(pairs, axis=0)

    def _check_finite(self, name: str = "X") -> None:
        """Do nothing, since calls are finite."""
