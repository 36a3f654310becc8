"""Matrices of allele counts, multiplied while they are packed."""

import copy
from itertools import combinations
from typing import Self

import numpy as np

from ..._core import checks, threads
from ..._core.types import Floats, Indices, Mask, index_range, slices
from .._base import DEAR_BATCH, claim
from .._columns import Columns
from .._scaling import Scaling
from .._structured import Structured
from . import bits
from .calls import Bytes, Calls, line_bytes, pack

MISSING = 1
_COPIES = np.array([2.0, 0.0, 1.0, 0.0])  # for each code
_CODES = (np.arange(256)[:, None] >> 2 * np.arange(4) & 3).astype(np.uint8)  # in each byte
_FLIPPED = pack(np.array([3, 1, 2, 0], np.uint8)[_CODES]).ravel()  # each byte, counting the other allele
_FETCH_BYTES = 2**26


class Packed(Structured):
    """Column j is line ``_lines[j]`` of ``_calls``, at the samples ``_samples``, counting the other allele if flipped.

    A missing call takes the column's mean, which is found when it is first needed.
    """

    _packed = True

    def _hold(self, calls: Calls) -> None:
        self._calls, self.shape = calls, (calls.n, calls.count)
        self._lines = index_range(calls.count)
        self._samples: Indices | None = None
        self._flipped: Mask = np.zeros(calls.count, bool)
        self._forget_means()

    def _note_file(self, n_bytes: int) -> None:
        """A pass over a mapped file is dear only if the system cannot keep the file in memory."""
        if n_bytes > checks.memory_limit() / 2:
            self._batch = DEAR_BATCH

    def _forget_means(self) -> None:
        self._means, self._gaps = np.full(self.shape[1], np.nan), np.ones(self.shape[1], bool)

    def _flip(self, columns: Mask) -> None:
        self._flipped = self._flipped ^ columns
        self._forget_means()

    def _select(self, samples: Indices | None, columns: Indices) -> Self:
        """A view of some rows and columns."""
        view = copy.copy(self)
        view._lines, view._flipped = self._lines[columns], self._flipped[columns]
        view._means, view._gaps = self._means[columns], self._gaps[columns]
        view.shape = (self.shape[0] if samples is None else len(samples), len(columns))
        view.groups, view.feature_names = (
            None if labels is None else np.asarray(labels)[columns] for labels in (self.groups, self.feature_names)
        )
        if samples is not None:
            view._samples = samples if self._samples is None else self._samples[samples]
            view._means[view._gaps] = np.nan
        return view

    def _spread(self, vectors: Floats) -> Floats:
        """Vectors over these rows, as vectors over all the stored samples."""
        if self._samples is None:
            return np.ascontiguousarray(vectors)
        spread = np.empty((len(vectors), self._calls.n))
        for out, vector in zip(spread, vectors, strict=True):
            out[:] = np.bincount(self._samples, vector, self._calls.n)
        return spread

    def _tally(self, indices: Indices, weights: Floats) -> Floats:
        """`Calls.tally`, for the counted alleles and with the ones as a first row of weights, which sets the means."""
        masses = self._calls.tally(self._lines[indices], self._spread(np.vstack([np.ones(self.shape[0]), weights])))
        flipped = self._flipped[indices]
        masses[flipped] = masses[flipped][..., [3, 1, 2, 0]]
        counts = masses[:, 0]
        self._gaps[indices] = counts[:, MISSING] > 0
        self._means[indices] = (2 * counts[:, 0] + counts[:, 2]) / np.maximum(self.shape[0] - counts[:, MISSING], 1)
        return masses

    def _fills(self, indices: Indices) -> Floats:
        """What a missing call stands for in these columns; 0 if there is none, which the kernels take as a hint."""
        unknown = indices[np.isnan(self._means[indices])]
        if len(unknown):
            self._tally(unknown, np.empty((0, self.shape[0])))
        return self._means[indices] * self._gaps[indices]

    def _copy_lines(self, indices: Indices) -> Bytes:
        """These columns, packed on their own."""
        if self._samples is None:
            lines = self._calls.fetch(self._lines[indices])
        else:
            lines = np.empty((len(indices), line_bytes(self.shape[0])), np.uint8)
            for part in slices(len(indices), _FETCH_BYTES // max(line_bytes(self._calls.n), 1)):
                lines[part] = bits.take_calls(self._calls.fetch(self._lines[indices[part]]), self._samples)
        flipped = np.flatnonzero(self._flipped[indices])
        for part in self._parts(len(flipped)):
            lines[flipped[part]] = _FLIPPED[lines[flipped[part]]]
        return lines

    def _correlate(self, V: Floats, indices: Indices | None = None) -> Floats:
        indices = self._or_all(indices)
        fills, flipped = self._fills(indices), self._flipped[indices]
        fills = np.where(flipped & self._gaps[indices], 2 - fills, fills)
        product = self._calls.dots(self._lines[indices], fills, self._spread(V.T))
        if flipped.any():
            np.subtract(2 * V.sum(axis=0), product, out=product, where=flipped[:, None])
        return product

    def _combine(self, indices: Indices, B: Floats) -> Floats:
        product, fills = np.zeros((B.shape[1], self.shape[0])), self._fills(indices)
        for part in slices(len(indices), 16 * _FETCH_BYTES // max(self.shape[0] * max(B.shape[1], 4), 1)):
            lines = self._copy_lines(indices[part])
            bits.combine(lines, fills[part], np.ascontiguousarray(B[part]), product, threads.count())
        return product.T

    def _take(self, indices: Indices) -> Floats:
        n, count = self.shape[0], len(indices)
        checks.fits_in_memory(f"a dense {n} x {count} array", 10.0 * n * count, "take some columns at a time")
        codes = _CODES[self._copy_lines(indices)].reshape(count, 4 * line_bytes(n))[:, :n]
        block = _COPIES[codes]
        np.copyto(block, self._fills(indices)[:, None], where=codes == MISSING)
        return block.T

    def _lend(self, indices: Indices, scaling: Scaling, store: Columns) -> None:
        claim(store, len(indices), len(indices) * line_bytes(self.shape[0]))
        store.add_packed(self._copy_lines(indices), self._fills(indices), scaling.centres, scaling.factors)

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        indices, equal = self._or_all(None), (weights == weights[:1]).all()
        masses = self._tally(indices, np.empty((0, len(weights))) if equal else weights)[:, -1].T
        masses = masses / np.maximum(masses.sum(axis=0), 1e-300)
        values = [self._means if code == MISSING else _COPIES[code] for code in range(4)]
        means = 2 * masses[0] + masses[2] + masses[MISSING] * self._means
        # A sum over pairs of values is exactly zero for a constant column.
        pairs = [masses[a] * masses[b] * (values[a] - values[b]) ** 2 for a, b in combinations(range(4), 2)]
        return means, np.sum(pairs, axis=0)

    def _check_finite(self, name: str = "X") -> None:
        pass
