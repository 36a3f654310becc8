"""The columns that a solver has fetched, and their Gram matrix."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core import checks
from ..._core.types import Floats, Indices, Mask, index_range
from ..design import ScaledDesign

# These were chosen by hand.
_CHUNK_ENTRIES = 2**22  # of sparse columns that are made dense at a time
_CHUNK_FLOPS = 4e9  # in one BLAS call, which Ctrl-C cannot stop
_MIN_PRODUCT_ROWS = 256  # in a chunk of the Gram matrix's product
_MIN_QR_ROWS = 32  # in a chunk of the QR factorisation
_MAX_QR_ROWS = 4096
_QR_BLOCK = 32  # LAPACK's block size for it
_SPARE_ROWS = 64  # columns are compressed only if they have this many rows more than twice their number
_SPARE_ENTRIES = 2**25  # pages that are never written cost nothing, so a buffer of this size saves copying
_BLAS_DENSITY = 0.04  # above this, a sparse product is slower than dense ones over a few rows at a time


class FetchedColumns:
    """Some columns of a design, in the order of ``indices``.

    They stay sparse if the matrix hands them over that way. The design's shift would fill those, so it is applied in
    each product instead.
    """

    def __init__(self, design: ScaledDesign) -> None:
        self.design = design
        self.indices: Indices = np.empty(0, dtype=np.intp)
        self._gram: Floats = np.empty((0, 0))
        self._buffer: Floats = np.empty((design.shape[0], 0), order="F")
        self._sparse: Any = None

    def __len__(self) -> int:
        return len(self.indices)

    def add(self, indices: Indices) -> None:
        """Fetch these columns, and tell the design their exact norms."""
        final_size = len(self) + len(indices)
        for part, block in self.design.matrix.blocks(indices):
            if self._sparse is not None or (len(self) == 0 and sp.issparse(block)):
                squares = self._store_sparse(block, indices[part])
            else:
                self._reserve(final_size)
                squares = self._store_dense(block, indices[part])
            self.design.record_norms(indices[part], np.sqrt(squares))
            self.indices = np.concatenate([self.indices, indices[part]])

    def keep(self, kept: Mask) -> None:
        """Drop the columns that are not ``kept``. The last ones fill the holes, so that few move."""
        size = np.count_nonzero(kept)
        holes = np.flatnonzero(~kept[:size])
        movers = size + np.flatnonzero(kept[size:])
        order = index_range(size)
        order[holes] = movers
        if self._sparse is None:
            self._buffer[:, holes] = self._buffer[:, movers]
        else:
            self._sparse = self._sparse[:, order]
        self.indices = self.indices[order]
        if len(self._gram) == len(kept):
            self._gram = self._gram.take(order, 0).take(order, 1)
        else:
            self._gram = np.empty((0, 0))

    def gram(self) -> Floats:
        """Return ``columns.T @ columns``, of which only the new rows are computed."""
        old = len(self._gram)
        size = len(self)
        if old < size:
            checks.fits_in_memory(f"a working set of {size} columns", 24.0 * size**2, "the solution is too dense")
            gram = np.empty((size, size))
            gram[:old, :old] = self._gram
            if self._sparse is not None and self._sparse.nnz < _BLAS_DENSITY * self.design.shape[0] * size:
                self._sparse_products(old, gram[old:])
            else:
                self._dense_products(old, gram[old:])
            gram[:old, old:] = gram[old:, :old].T
            self._gram = gram
        return self._gram

    def combine(self, x: Floats) -> Floats:
        """Return ``columns @ x``."""
        if self._sparse is None:
            return self._buffer[:, : len(self)] @ x
        if self.design.shift is None:
            return self._sparse @ x
        return self._sparse @ x - np.multiply.outer(self.design.shift, self.design.scale[self.indices] @ x)

    def correlate(self, v: Floats) -> Floats:
        """Return ``columns.T @ v``."""
        if self._sparse is None:
            return self._buffer[:, : len(self)].T @ v
        if self.design.shift is None:
            return self._sparse.T @ v
        return self._sparse.T @ v - np.multiply.outer(self.design.scale[self.indices], self.design.shift @ v)

    def compress(self, v: Floats) -> tuple[Floats, Floats]:
        """Return a dense B and a u, of few rows, such that ``||u - B x|| = ||v - columns @ x||`` for every x."""
        size = len(self)
        if len(v) <= 2 * size + _SPARE_ROWS:
            return np.asfortranarray(np.vstack([block for _, block in self._row_chunks(len(v))])), v
        from scipy.linalg.lapack import dtpqrt

        # B and u are the R of [columns, v], which takes in a chunk of rows at a time.
        triangle = np.zeros((size + 1, size + 1), order="F")
        height = max(_MIN_QR_ROWS, min(_MAX_QR_ROWS, int(_CHUNK_FLOPS / size**2)))
        for rows, block in self._row_chunks(height):
            triangle = dtpqrt(0, min(_QR_BLOCK, size), triangle, np.column_stack([block, v[rows]]), overwrite_a=True)[0]
        return triangle[:, :size], triangle[:, size]

    def _store_sparse(self, block: Any, indices: Indices) -> Floats:
        """Append the columns whose raw entries are in ``block``, and return their squared norms."""
        block = self.design.scale_sparse(sp.csc_array(block), indices)
        self._sparse = sp.hstack([self._sparse, block], format="csc") if len(self) else block
        squares = (block * block).sum(axis=0)
        shift = self.design.shift
        if shift is None:
            return squares
        scale = self.design.scale[indices]
        squares += scale * (scale * (shift @ shift) - 2 * (block.T @ shift))
        return np.maximum(squares, (scale * shift[-1]) ** 2)  # that sum may cancel, but the last row is known exactly

    def _store_dense(self, block: Any, indices: Indices) -> Floats:
        """Write the columns whose raw entries are in ``block`` to the buffer, and return their squared norms."""
        stored = self._buffer[:, len(self) : len(self) + len(indices)]
        self.design.scale_dense(block if isinstance(block, np.ndarray) else block.toarray(), indices, stored)
        return np.einsum("ij,ij->j", stored, stored)

    def _reserve(self, size: int) -> None:
        """Make room in the buffer for at least so many columns."""
        if size <= self._buffer.shape[1]:
            return
        n, p = self.design.shape
        checks.fits_in_memory(f"{size} columns of A", 8.0 * n * size, "the solution is too dense")
        larger = np.empty((n, min(p, max(2 * size, _SPARE_ENTRIES // n))), order="F")
        larger[:, : len(self)] = self._buffer[:, : len(self)]
        self._buffer = larger

    def _row_chunks(self, height: int) -> Iterator[tuple[slice, Floats]]:
        """Yield slices of at most so many rows, each with the columns' entries there as a dense array."""
        source: Any = self._buffer[:, : len(self)]
        if self._sparse is not None:
            source = self._sparse.tocsr()
            height = min(height, max(_CHUNK_ENTRIES // len(self), len(self)))
        for start in range(0, self.design.shape[0], height):
            rows = slice(start, start + height)
            block = source[rows]
            if self._sparse is not None:
                block = block.toarray()
                if self.design.shift is not None:
                    block -= np.outer(self.design.shift[rows], self.design.scale[self.indices])
            yield rows, block

    def _sparse_products(self, old: int, out: Floats) -> None:
        """Set ``out = columns[:, old:].T @ columns`` by a sparse product."""
        out[:] = (self._sparse[:, old:].T @ self._sparse).toarray()
        shift = self.design.shift
        if shift is not None:
            scale = self.design.scale[self.indices]
            out -= np.outer(scale[old:], self._sparse.T @ shift)
            out -= np.outer(self.correlate(shift)[old:], scale)

    def _dense_products(self, old: int, out: Floats) -> None:
        """Set ``out = columns[:, old:].T @ columns`` by BLAS, a chunk of rows at a time."""
        for rows, block in self._row_chunks(max(_MIN_PRODUCT_ROWS, int(_CHUNK_FLOPS / out.size))):
            is_first = rows.start == 0
            products = out if is_first else np.empty_like(out)
            new = block[:, old:]
            np.matmul(new.T, block[:, :old], out=products[:, :old])
            np.matmul(new.T, new, out=products[:, old:])
            if not is_first:
                out += products
