"""The columns that a solver has fetched, and their Gram matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._types import Floats, Indices, Mask
from ._design import Design

_CHUNK_ENTRIES = 2**22
_CHUNK_FLOPS = 4e9  # in one BLAS call, which Ctrl-C cannot stop
_BLAS_DENSITY = 0.04  # above this, a sparse product is slower than dense ones over a few rows at a time


class Columns:
    """Some columns of a design. They stay sparse if the matrix hands them over that way."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.indices: Indices = np.empty(0, dtype=np.intp)
        self.gram: Floats = np.empty((0, 0))
        self._buffer: Floats = np.empty((design.shape[0], 0), order="F")
        self._sparse: Any = None

    def __len__(self) -> int:
        return len(self.indices)

    def add(self, indices: Indices) -> None:
        old, size = len(self), len(self) + len(indices)
        _checks.fits_in_memory(f"a working set of {size} columns", 24.0 * size**2, "the solution is too dense")
        for part, block in self.design.matrix._blocks(indices):
            self._store(block, indices[part], size)
        gram = np.empty((size, size))
        gram[:old, :old] = self.gram
        gram[old:] = self._products(old)
        gram[:old, old:] = gram[old:, :old].T
        self.gram = gram
        self.design.norms[indices] = np.sqrt(gram.diagonal()[old:])

    def keep(self, kept: Mask) -> None:
        size = np.count_nonzero(kept)
        # The last columns fill the holes, so that few move.
        order, holes, movers = np.arange(size), np.flatnonzero(~kept[:size]), size + np.flatnonzero(kept[size:])
        order[holes] = movers
        if self._sparse is None:
            self._buffer[:, holes] = self._buffer[:, movers]
        else:
            self._sparse = self._sparse[:, order]
        self.indices, self.gram = self.indices[order], self.gram.take(order, axis=0).take(order, axis=1)

    def combine(self, x: Floats) -> Floats:
        """``columns @ x``"""
        if self._sparse is None:
            return self._buffer[:, : len(self)] @ x
        if self.design.shift is None:
            return self._sparse @ x
        return self._sparse @ x - np.multiply.outer(self.design.shift, self.design.scale[self.indices] @ x)

    def correlate(self, v: Floats) -> Floats:
        """``columns.T @ v``"""
        if self._sparse is None:
            return self._buffer[:, : len(self)].T @ v
        if self.design.shift is None:
            return self._sparse.T @ v
        return self._sparse.T @ v - np.multiply.outer(self.design.scale[self.indices], self.design.shift @ v)

    def compress(self, v: Floats) -> tuple[Floats, Floats]:
        """A dense B and a u, of few rows, such that ``||u - B x|| = ||v - columns @ x||`` for every x."""
        size = len(self)
        if self._sparse is None and len(v) <= 4 * size + 64:
            return self._buffer[:, :size], v
        stack = np.empty((0, size + 1))
        for rows, block in self._row_chunks(max(2 * size, int(_CHUNK_FLOPS / 4 / size**2))):
            stack = np.vstack([stack, np.column_stack([block, v[rows]])])
            if len(stack) > 2 * size:
                stack = np.linalg.qr(stack, mode="r")
        return np.asfortranarray(stack[:, :size]), stack[:, size].copy()

    def _store(self, block: Any, indices: Indices, final_size: int) -> None:
        n, old = self.design.shape[0], len(self)
        if self._sparse is not None or (old == 0 and sp.issparse(block)):
            block = self.design.sparse(sp.csc_array(block), indices)
            self._sparse = sp.hstack([self._sparse, block], format="csc") if old else block
        else:
            if final_size > self._buffer.shape[1]:
                _checks.fits_in_memory(f"{final_size} columns of A", 8.0 * n * final_size, "the solution is too dense")
                # Pages that are never written cost nothing, so room to spare saves copying.
                room = min(self.design.shape[1], max(2 * final_size, 2**25 // n))
                previous, self._buffer = self._buffer, np.empty((n, room), order="F")
                self._buffer[:, :old] = previous[:, :old]
            block = block.toarray() if sp.issparse(block) else block
            self.design.dense(block, indices, self._buffer[:, old : old + len(indices)])
        self.indices = np.concatenate([self.indices, indices])

    def _row_chunks(self, height: int) -> Iterator[tuple[slice, Floats]]:
        source = self._buffer[:, : len(self)] if self._sparse is None else self._sparse.tocsr()
        if self._sparse is not None:
            height = min(height, max(_CHUNK_ENTRIES // len(self), len(self)))
        for start in range(0, self.design.shape[0], height):
            rows = slice(start, start + height)
            block = source[rows] if self._sparse is None else source[rows].toarray()
            if self._sparse is not None and self.design.shift is not None:
                block -= np.outer(self.design.shift[rows], self.design.scale[self.indices])
            yield rows, block

    def _products(self, old: int) -> Floats:
        """``columns[:, old:].T @ columns``"""
        size, shift = len(self), self.design.shift
        if self._sparse is not None and self._sparse.nnz < _BLAS_DENSITY * self.design.shape[0] * size:
            products = (self._sparse[:, old:].T @ self._sparse).toarray()
            if shift is not None:
                scale = self.design.scale[self.indices]
                products -= np.outer(scale[old:], self._sparse.T @ shift)
                products -= np.outer(self.correlate(shift)[old:], scale)
            return products
        products = np.zeros((size - old, size))
        for _, block in self._row_chunks(max(256, int(_CHUNK_FLOPS / products.size))):
            new = block[:, old:]
            products[:, :old] += new.T @ block[:, :old]
            products[:, old:] += new.T @ new
        return products
