"""The trace of ``(H + P)^+ H`` for a sparse H, in time that is linear in the levels of its largest factor.

No row of X has two levels of one factor, so their block D of H is diagonal, or has a small block for each level if
the responses are coupled. The penalty acts like a ridge c on each level, with one extra coefficient for each group (see
`Face.radial_curvatures`). Let the other coefficients have the block C of H and the block E of P, and let B be the block
of H between the levels and them. With ``M = (D + c)^+``, the trace is::

    tr(M D) + tr((C - B' M B + E)^+ (C - B' M B - B' M c M B))
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.groups import ranges
from ..._core.types import Floats, Indices, Mask, index_range
from ...penalties._internal import Face
from . import trace
from .design import as_dense

_DEPENDENT = 1e-11  # an eigenvalue of a level's block, over its largest, that is only rounding
_FEW_OTHERS = 8  # coefficients beside the levels, up to which their moves are quicker as a dense array
_DENSE = 0.1  # the share of nonzero entries in B, above which dense products are quicker


def longest_factor(matrix: Any) -> slice:
    """Return the longest run of a sparse matrix's columns in which no two have an entry in the same row."""
    by_row = sp.csr_array(matrix)
    by_row.sort_indices()
    count = matrix.shape[1]
    previous = np.append(-1, by_row.indices[:-1])[: by_row.nnz]  # the column of the entry before each, in its row
    previous[by_row.indptr[:-1][np.diff(by_row.indptr) > 0]] = -1
    clashes = np.full(count, -1)
    np.maximum.at(clashes, by_row.indices, previous)
    starts = np.maximum.accumulate(clashes) + 1  # of the longest run that ends at each column
    last = int(np.argmax(index_range(count) - starts))
    return slice(int(starts[last]), last + 1)


def by_levels(hessian: Any, face: Face, levels: Indices, is_diagonal: bool) -> float:
    """Return the trace. ``levels`` numbers each coordinate's level, or is -1. H has no entry between two levels.

    ``is_diagonal`` says that it has none between two coordinates of one level either.
    """
    ridge = face.across.repeat(face.sizes)
    is_level = (levels >= 0) & (ridge >= 0)
    if not is_level.any():
        return trace.by_coefficients(hessian.toarray(), face)
    ridge = ridge[is_level]
    moves, others = _other_coefficients(face, is_level)
    if is_diagonal:
        inverse, explained = _invert_diagonal(hessian.diagonal()[is_level], ridge)
    else:
        inverse, explained = _invert_blocks(hessian[is_level][:, is_level], ridge, levels[is_level])
    if not moves.shape[1]:
        return explained

    if moves.shape[1] <= _FEW_OTHERS:
        moves = moves.toarray()
    products = hessian @ moves
    if sp.issparse(products) and products.nnz > _DENSE * products.shape[0] * products.shape[1]:
        products = products.toarray()
    between = products[is_level]
    corner = as_dense(moves.T @ products)
    solved = inverse @ between
    base = corner - as_dense(between.T @ solved)
    numerator = base - as_dense(solved.T @ (solved * ridge[:, None]))

    places = index_range(len(corner))
    sizes = trace.on_axes(corner, places, others)[0].diagonal()
    numerator = trace.on_axes(numerator, places, others)[0]
    base, curvatures = trace.on_axes(base, places, others)
    return explained + trace.of_quotient(base, curvatures, numerator, sizes)


def _other_coefficients(face: Face, is_level: Mask) -> tuple[Any, Face]:
    """Return the coefficients that remain beside the levels, as sparse moves of the coordinates, and their face.

    A term without levels stays whole. Any other becomes its remaining coordinates and its extra coefficient.
    """
    terms = index_range(len(face.sizes)).repeat(face.sizes)
    is_split = np.bincount(terms, is_level, len(face.sizes)) > 0
    whole = np.flatnonzero(~is_split[terms])
    loose = np.flatnonzero(is_split[terms] & ~is_level)
    has_extra = face.along != face.across

    radial = np.flatnonzero((is_split & has_extra)[terms])
    lengths = np.append(np.ones(len(whole) + len(loose), np.intp), face.sizes[is_split & has_extra])
    entries = np.append(np.ones(len(whole) + len(loose)), face.direction[radial])
    coordinates = np.concatenate([whole, loose, radial])
    moves = sp.csc_array((entries, coordinates, np.append(0, lengths.cumsum())), shape=(len(terms), len(lengths)))
    singles = np.append(face.across[terms[loose]], face.radial_curvatures()[is_split[has_extra]])
    others = Face(
        active=index_range(moves.shape[1]),
        span=None,
        sizes=np.append(face.sizes[~is_split], np.ones(len(singles), np.intp)),
        along=np.append(face.along[~is_split], singles),
        across=np.append(face.across[~is_split], singles),
        direction=np.append(face.direction[whole], np.ones(len(singles))),
    )
    return moves, others


def _invert_diagonal(diagonal: Floats, ridge: Floats) -> tuple[Any, float]:
    """Return M as a sparse matrix, and the trace of M D, from the diagonal of D."""
    total = diagonal + ridge
    inverse = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
    return sp.dia_array((inverse[None], [0]), shape=(len(total), len(total))), float(inverse @ diagonal)


def _invert_blocks(block: Any, ridge: Floats, levels: Indices) -> tuple[Any, float]:
    """Return M as a sparse matrix, and the trace of M D, from D."""
    # Each level gets a square of the same size, padded with zeros, and each coordinate a slot in its level's square.
    _, owners, counts = np.unique(levels, return_inverse=True, return_counts=True)
    order = np.argsort(owners, kind="stable")
    slots = np.empty_like(order)
    slots[order] = index_range(len(order)) - (counts.cumsum() - counts).repeat(counts)
    entries = sp.coo_array(block)
    squares = np.zeros((len(counts), counts.max(), counts.max()))
    squares[owners[entries.row], slots[entries.row], slots[entries.col]] = entries.data
    totals = squares.copy()
    totals[owners, slots, slots] += ridge
    if (ridge > np.sqrt(_DEPENDENT) * squares[owners, slots, slots]).all():
        padded, slot = np.nonzero(index_range(counts.max()) >= counts[:, None])
        totals[padded, slot, slot] = 1
        inverses = np.linalg.inv(totals)
    else:
        roots = np.sqrt(totals.diagonal(axis1=1, axis2=2))
        roots[roots == 0] = 1
        scales = roots[:, :, None] * roots[:, None, :]
        inverses = np.linalg.pinv(totals / scales, _DEPENDENT, hermitian=True) / scales

    # A coordinate's row of M has an entry for each coordinate of its level.
    lengths = counts[owners]
    partners = order[ranges((counts.cumsum() - counts)[owners], lengths)]
    values = inverses[owners.repeat(lengths), slots.repeat(lengths), slots[partners]]
    inverse = sp.csr_array((values, partners, np.append(0, lengths.cumsum())), shape=block.shape)
    return inverse, float(np.vdot(inverses, squares))
