"""The loss's Hessian in some coefficients, from rows of data or from a Gram matrix."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.special import softmax

from ..._core.types import Floats, Indices, index_range
from ...families._internal import Loss
from .design import Design, as_dense

_BATCH = 128  # columns whose products with the Hessian are held at one time
_CACHED_ENTRIES = 2**17  # of the weighted rows that are made at one time
_FEWEST_ROWS = 512  # with which BLAS runs at full speed


class RowHessians:
    """The Hessians of a loss of ``offset + design @ B``, at one B after another.

    Coefficient i multiplies column ``columns[i]`` of the design in response ``responses[i]``. W is the Hessian in the
    linear predictor. ``softmax_weights`` are the rows' weights w if the loss is the multinomial, whose W is
    ``w (diag(p) - p p')`` in each row.
    """

    def __init__(
        self,
        design: Design,
        loss: Loss,
        offset: Floats,
        columns: Indices,
        responses: Indices,
        softmax_weights: Floats | None,
    ) -> None:
        self.design = design
        self.columns = columns
        self.responses = responses
        self.K, self.n = offset.shape
        self.is_constant = loss.quadratic
        self._offset = offset
        self._softmax_weights = softmax_weights
        self._eta = offset
        self._last_part: tuple[Indices, Any, Any] | None = None  # some sparse columns, stored both ways
        self._hessian = loss.hessian()
        self.diagonal = self._hessian.at(offset)  # of W, if that is diagonal
        self.is_diagonal = self._hessian.is_diagonal
        self.is_sparse = design.is_sparse and (self.is_diagonal or softmax_weights is not None)

    def predictor(self, coefs: Floats) -> Floats:
        """Return the linear predictor, with shape (K, n)."""
        table = np.zeros((self.K, self.design.matrix.shape[1]))
        table[self.responses, self.columns] = coefs
        return np.ascontiguousarray(self._offset + self.design.predict(table))

    def move_to(self, coefs: Floats) -> None:
        """Take the Hessian at these coefficients from now on."""
        if not self.is_constant:
            self._eta = self.predictor(coefs)
            self.diagonal = self._hessian.at(self._eta)
            self.is_diagonal = self._hessian.is_diagonal

    def block(self, active: Indices, precision: type = np.float64) -> Any:
        """Return the Hessian in some coefficients. It is a CSR array if `is_sparse`."""
        columns = self.columns[active]
        if self.K == 1 and self.is_diagonal:
            return self.gram(columns, self.diagonal[0], precision)
        responses = self.responses[active]
        if not self.is_diagonal and self._softmax_weights is None:
            return self._by_products(columns, responses, precision)
        if self.design.is_sparse:
            return self._sparse_block(columns, responses)
        return self._by_pairs(columns, responses, precision)

    def gram(self, columns: Indices, weights: Floats, precision: type = np.float64) -> Any:
        """Return ``X' diag(weights) X`` for some columns X of the design."""
        if self.design.is_sparse:
            return self._sparse_gram(columns, weights)
        lines = self._lines(precision)
        roots: NDArray[Any] = np.sqrt(weights).astype(precision)
        height = max(_CACHED_ENTRIES // len(columns), _FEWEST_ROWS, 2 * len(columns))
        result = None
        for first in range(0, self.n, height):
            part = lines[columns, first : first + height]
            part *= roots[first : first + height]
            result = part @ part.T if result is None else np.add(result, part @ part.T, dtype=np.float64)
        return result

    def whole(self) -> Floats:
        """Return W as a dense matrix, whose rows and columns go response by response."""
        identity = np.eye(self.n)
        products = [self._products(identity, response) for response in range(self.K)]
        return np.concatenate(products).reshape(self.K * self.n, -1)

    def _sparse_gram(self, columns: Indices, weights: Floats) -> Any:
        if self._last_part is None or not np.array_equal(columns, self._last_part[0]):
            part = self.design.matrix[:, columns]
            self._last_part = columns, part, part.tocsr()
        _, by_column, by_row = self._last_part
        entries = by_column.data * weights[by_column.indices]
        return sp.csr_array((entries, by_column.indices, by_column.indptr), shape=by_column.shape[::-1]) @ by_row

    def _lines(self, precision: type) -> NDArray[Any]:
        """Return the transpose of a dense design."""
        return self._single_lines if precision is np.float32 else self.design.matrix.T

    @cached_property
    def _single_lines(self) -> NDArray[np.float32]:
        return self.design.matrix.T.astype(np.float32)

    def _sparse_block(self, columns: Indices, responses: Indices) -> Any:
        """Return the Hessian of several responses, for a sparse design."""
        part = self.design.matrix[:, columns]
        places = part.indices + self.n * responses.repeat(np.diff(part.indptr))  # of each entry, in a (K, n) array
        if self._softmax_weights is None:
            return _squared(part, np.sqrt(self.diagonal).take(places), places, self.K * self.n)
        # The blocks within a class are found apart, because p - p^2 would cancel. The loss's bound is twice that.
        within = _squared(part, np.sqrt(self.diagonal / 2).take(places), places, self.K * self.n)
        shares = softmax(self._eta, axis=0) * np.sqrt(self._softmax_weights)
        between = _squared(part, shares.take(places), part.indices, self.n)
        between.data[responses.repeat(np.diff(between.indptr)) == responses[between.indices]] = 0
        return within - between

    def _by_pairs(self, columns: Indices, responses: Indices, precision: type) -> Any:
        """Assemble the Hessian from a weighted Gram matrix for each response, or for each pair of them."""
        used, places = np.unique(columns, return_inverse=True)
        result: NDArray[Any] = np.zeros((len(columns), len(columns)), precision)
        order = np.argsort(responses, kind="stable")
        starts = np.searchsorted(responses[order], index_range(self.K + 1))
        own = [slice(start, stop) for start, stop in pairwise(starts)]
        places = places[order]
        for gram, blocks in self._pair_grams(used, precision):
            for k, other, sign in blocks:
                result[own[k], own[other]] += sign * gram.take(places[own[k]], 0).take(places[own[other]], 1)
        back = np.argsort(order)
        return result.take(back, 0).take(back, 1)

    def _pair_grams(self, columns: Indices, precision: type) -> Iterator[tuple[Any, list[tuple[int, int, int]]]]:
        """Yield Gram matrices, each with the pairs of responses in whose blocks it is added or subtracted."""
        if self.is_constant:
            yield self.gram(columns, self.diagonal[0], precision), [(k, k, 1) for k in range(self.K)]
        elif self.is_diagonal:
            for k in range(self.K):
                yield self.gram(columns, self.diagonal[k], precision), [(k, k, 1)]
        else:  # a softmax's W is a sum over pairs of classes k and l, of a weight times (e_k - e_l)(e_k - e_l)'
            couplings = [self._products(np.ones((1, self.n)), k)[0] for k in range(self.K)]
            for k, other in combinations(range(self.K), 2):
                gram = self.gram(columns, np.abs(couplings[k][other]), precision)
                yield gram, [(k, k, 1), (other, other, 1), (k, other, -1), (other, k, -1)]

    def _by_products(self, columns: Indices, responses: Indices, precision: type) -> NDArray[Any]:
        """Assemble the Hessian from products with W, which is all that a Cox loss or a user's own offers."""
        design = self.design.matrix
        order = np.argsort(responses, kind="stable")
        lines = design.T[columns[order]] if self.design.is_sparse else self._lines(precision)[columns[order]]
        starts = np.searchsorted(responses[order], index_range(self.K + 1))
        result: NDArray[Any] = np.zeros((len(columns), len(columns)), precision)
        for k in range(self.K):
            for first in range(starts[k], starts[k + 1], _BATCH):
                batch = slice(first, min(first + _BATCH, starts[k + 1]))
                products = self._products(as_dense(design.T[columns[order[batch]]]), k, precision)
                for other in range(k + 1):  # symmetry gives the rest
                    own = slice(starts[other], min(starts[other + 1], batch.stop))
                    result[own, batch] = lines[own] @ products[:, other].T
                    result[batch, own] = result[own, batch].T
        places = np.argsort(order)
        return result if self.K == 1 else result.take(places, 0).take(places, 1)

    def _products(self, lines: Floats, response: int, precision: type = np.float64) -> NDArray[Any]:
        """Return W times each line, when that is placed in one response."""
        products: NDArray[Any] = np.empty((len(lines), self.K, self.n), precision)
        vector = np.zeros((self.K, self.n))
        for line, product in zip(lines, products, strict=True):
            vector[response] = line
            product[:] = self._hessian.product(vector)
        return products


def _squared(part: Any, factors: Floats, rows: Indices, height: int) -> Any:
    """Return ``Z' Z``, where Z has the entries of a CSC array times ``factors``, moved to these rows."""
    transposed = sp.csr_array((part.data * factors, rows, part.indptr), shape=(part.shape[1], height))
    return transposed @ transposed.T


class GramHessians:
    """The Hessian of a fit that was given one. It has the methods of `RowHessians` that need no rows."""

    is_constant = True
    K = 1

    def __init__(self, gram: Any, columns: Indices) -> None:
        self._gram = gram
        self.columns = columns
        self.is_sparse = sp.issparse(gram)

    def move_to(self, coefs: Floats) -> None:
        """Do nothing, since the Hessian is constant."""

    def block(self, active: Indices, precision: type = np.float64) -> Any:
        columns = self.columns[active]
        block = self._gram[columns][:, columns].astype(np.float64)
        return sp.csr_array(block) if self.is_sparse else np.ascontiguousarray(block)


class Shared:
    """A constant Hessian, found once for all the coefficients that are ``needed``."""

    def __init__(self, hessians: RowHessians | GramHessians, needed: Indices) -> None:
        self.matrix = hessians.block(needed)
        self.places = np.zeros(len(hessians.columns), np.intp)  # of each coefficient in the matrix
        self.places[needed] = index_range(len(needed))

    def block(self, active: Indices) -> Any:
        """Return the Hessian in some of the coefficients, which are sorted. It must not be changed."""
        if len(active) == self.matrix.shape[0]:
            return self.matrix
        places = self.places[active]
        return self.matrix[places][:, places]
