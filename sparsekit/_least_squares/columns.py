"""The columns that a solver has fetched, and their Gram matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats, Indices, Mask, index_range
from .design import Design

_CHUNK_ENTRIES = 2**22
_CHUNK_FLOPS = 4e9  # in one BLAS call, which Ctrl-C cannot stop
_BLAS_DENSITY = 0.04  # above this, a sparse product is slower than dense ones over a few rows at a time


class Columns:
    """Some columns of a design. They stay sparse if the matrix hands them over that way."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.indices: Indices = np.empty(0, dtype=np.intp)
        self._gram: Floats = np.empty((0, 0))
        self._buffer: Floats = np.empty((design.shape[0], 0), order="F")
        self._sparse: Any = None

    def __len__(self) -> int:
        return len(self.indices)

    def add(self, indices: Indices) -> None:
        size = len(self) + len(indices)
        for part, block in self.design.matrix.blocks(indices):
            self._store(block, indices[part], size)

    def gram(self) -> Floats:
        """``columns.T @ columns``, of which only the new rows are computed."""
        old, size = len(self._gram), len(self)
        if old < size:
            checks.fits_in_memory(f"a working set of {size} columns", 24.0 * size**2, "the solution is too dense")
            gram = np.empty((size, size))
            gram[:old, :old] = self._gram
            self._products(old, gram[old:])
            gram[:old, old:] = gram[old:, :old].T
            self._gram = gram
        return self._gram

    def keep(self, kept: Mask) -> None:
        size = np.count_nonzero(kept)
        # The last columns fill the holes, so that few move.
        order, holes, movers = index_range(size), np.flatnonzero(~kept[:size]), size + np.flatnonzero(kept[size:])
        order[holes] = movers
        if self._sparse is None:
            self._buffer[:, holes] = self._buffer[:, movers]
        else:
            self._sparse = self._sparse[:, order]
        self.indices = self.indices[order]
        self._gram = self._gram.take(order, 0).take(order, 1) if len(self._gram) == len(kept) else np.empty((0, 0))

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
        if len(v) <= 2 * size + 64:
            return np.asfortranarray(np.vstack([block for _, block in self._row_chunks(len(v))])), v
        from scipy.linalg.lapack import dtpqrt

        triangle = np.zeros((size + 1, size + 1), order="F")
        for rows, block in self._row_chunks(max(32, min(4096, int(_CHUNK_FLOPS / size**2)))):
            triangle = dtpqrt(0, min(32, size), triangle, np.column_stack([block, v[rows]]), overwrite_a=True)[0]
        return triangle[:, :size], triangle[:, size]

    def _store(self, block: Any, indices: Indices, final_size: int) -> None:
        n, old = self.design.shape[0], len(self)
        if self._sparse is not None or (old == 0 and sp.issparse(block)):
            block = self.design.sparse(sp.csc_array(block), indices)
            self._sparse = sp.hstack([self._sparse, block], format="csc") if old else block
            squares = (block * block).sum(axis=0)
            if (shift := self.design.shift) is not None:
                scale = self.design.scale[indices]
                squares += scale * (scale * (shift @ shift) - 2 * (block.T @ shift))
                squares = np.maximum(squares, (scale * shift[-1]) ** 2)
        else:
            if final_size > self._buffer.shape[1]:
                checks.fits_in_memory(f"{final_size} columns of A", 8.0 * n * final_size, "the solution is too dense")
                # Pages that are never written cost nothing, so room to spare saves copying.
                room = min(self.design.shape[1], max(2 * final_size, 2**25 // n))
                previous, self._buffer = self._buffer, np.empty((n, room), order="F")
                self._buffer[:, :old] = previous[:, :old]
            stored = self._buffer[:, old : old + len(indices)]
            self.design.dense(block if isinstance(block, np.ndarray) else block.toarray(), indices, stored)
            squares = np.einsum("ij,ij->j", stored, stored)
        self.design.norms[indices] = np.sqrt(squares)
        self.indices = np.concatenate([self.indices, indices])

    def _row_chunks(self, height: int) -> Iterator[tuple[slice, Floats]]:
        source: Any = self._buffer[:, : len(self)] if self._sparse is None else self._sparse.tocsr()
        if self._sparse is not None:
            height = min(height, max(_CHUNK_ENTRIES // len(self), len(self)))
        for start in range(0, self.design.shape[0], height):
            rows = slice(start, start + height)
            block = source[rows] if self._sparse is None else source[rows].toarray()
            if self._sparse is not None and self.design.shift is not None:
                block -= np.outer(self.design.shift[rows], self.design.scale[self.indices])
            yield rows, block

    def _products(self, old: int, out: Floats) -> None:
        """``out = columns[:, old:].T @ columns``"""
        size, shift = len(self), self.design.shift
        if self._sparse is not None and self._sparse.nnz < _BLAS_DENSITY * self.design.shape[0] * size:
            out[:] = (self._sparse[:, old:].T @ self._sparse).toarray()
            if shift is not None:
                scale = self.design.scale[self.indices]
                out -= np.outer(scale[old:], self._sparse.T @ shift)
                out -= np.outer(self.correlate(shift)[old:], scale)
            return
        for rows, block in self._row_chunks(max(256, int(_CHUNK_FLOPS / out.size))):
            new, products = block[:, old:], np.empty_like(out) if rows.start else out
            np.matmul(new.T, block[:, :old], out=products[:, :old])
            np.matmul(new.T, new, out=products[:, old:])
            if rows.start:
                out += products
