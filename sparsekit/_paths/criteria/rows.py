"""The trace of ``(H + P)^+ H``, by a factorisation in the space of the rows of X.

The penalty acts like a ridge on each coordinate, with one extra coefficient for each group (see
`Face.radial_curvatures`). Let Z be the ridged columns, weighted by a root of the loss's Hessian, and c their
curvatures. By Woodbury's identity, a fit of Z alone leaves the residuals ``R y``, with ``R = inv(I + Z diag(1/c) Z')``.
If the other columns are F, with curvatures e, the trace is::

    tr(I - R) + tr((F' R F + diag(e))^+ F' R R F)
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.types import Floats, Indices, Mask, index_range
from ...penalties._internal import Face, Faces
from . import trace
from .design import as_dense
from .hessians import RowHessians

_SOFT = 1e-7  # a penalty's curvature over the loss's, below which it is not safe to divide by
_NEGLIGIBLE = 1e-13  # a pivot of the loss's Hessian, over the largest, that is only rounding
_FEWEST_SHARING = 8  # columns for which it pays to keep the sum of their outer products
_KEPT_ENTRIES = 2**24  # in all such sums
_BATCH = 12  # lambdas that share one pass over those sums


def traces(hessians: RowHessians, faces: Faces, coefs: Floats, rows: Indices) -> Iterator[float]:
    """Yield the trace for some solutions, which are the ``rows`` of ``coefs``."""
    design = hessians.design.matrix
    squares = (design.multiply(design) if sp.issparse(design) else design**2).T
    curvatures = faces.ridge_curvatures(rows)
    is_ridged = faces.is_active[rows] & (curvatures > 0)
    for place, row in enumerate(rows):
        if place == 0 or not hessians.is_constant:
            hessians.move_to(coefs[row])
            sizes = (squares @ hessians.diagonal.T)[hessians.columns, hessians.responses]
        is_ridged[place] &= curvatures[place] > _SOFT * sizes
    variances = np.divide(1, curvatures, out=np.zeros_like(curvatures), where=is_ridged)
    kernels = []
    for response in range(hessians.K):
        own = hessians.responses == response
        kernels.append(_kernels(design, hessians.columns[own], variances[:, own], _KEPT_ENTRIES // hessians.K))

    for place, row in enumerate(rows):
        hessians.move_to(coefs[row])
        face = faces[row]
        blocks = [next(each) for each in kernels]
        yield _trace(hessians, face, blocks, is_ridged[place][face.active])


def _trace(hessians: RowHessians, face: Face, blocks: list[Floats], is_ridged: Mask) -> float:
    """Return one solution's trace, given each response's `_kernels` for the active coefficients that are ridged."""
    from scipy.linalg import block_diag

    curvatures = face.across.repeat(face.sizes)
    moves = sp.csc_array(sp.identity(len(face.active))) if face.span is None else face.span
    if face.span is None:
        kernel = blocks[0] if len(blocks) == 1 else block_diag(*blocks)
    else:  # the coordinates are not coefficients, so the shared kernels do not apply
        is_ridged = (abs(moves).T @ ~is_ridged == 0) & (curvatures > 0)
        scaled = _predictors(hessians, face.active, moves[:, is_ridged]) / np.sqrt(curvatures[is_ridged])
        kernel = scaled @ scaled.T
    free = _predictors(hessians, face.active, sp.hstack([moves[:, ~is_ridged], moves @ face.radial()]))
    free_curvatures = np.append(curvatures[~is_ridged], face.radial_curvatures())

    if hessians.is_diagonal:
        roots = np.sqrt(hessians.diagonal).reshape(-1, 1)
        kernel *= roots
        kernel *= roots.T
        free *= roots
    else:
        root = _root(hessians.whole())
        kernel = root @ kernel @ root.T
        free = root @ free
    return by_kernel(kernel, free, free_curvatures)


def by_kernel(kernel: Floats, free: Floats, curvatures: Floats) -> float:
    """Return the trace from ``Z diag(1/c) Z'``, which is overwritten, from F and from e."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    order = len(kernel)
    if not order:
        return 0.0
    kernel[np.diag_indices(order)] += 1
    factor, failure = dpotrf(kernel.T, lower=True, overwrite_a=True)
    if failure:
        raise ValueError("their Hessian is not finite")
    inverse = dtrtri(factor, lower=True, overwrite_c=True)[0]  # R = inverse.T @ inverse
    halfway = inverse @ free
    residuals = inverse.T @ halfway
    base = halfway.T @ halfway
    rest = trace.of_quotient(base, curvatures, residuals.T @ residuals, base.diagonal())
    return float(order - np.einsum("ij,ij->", inverse, inverse) + rest)


def _predictors(hessians: RowHessians, active: Indices, moves: Any) -> Floats:
    """Return what each sparse column of moves of the active coefficients adds to the linear predictor."""
    design = hessians.design.matrix
    moves = sp.coo_array(moves)
    count = moves.shape[1]
    coefficients = active[moves.row]
    places = (hessians.responses[coefficients] + hessians.K * moves.col, hessians.columns[coefficients])
    table = sp.csr_array((moves.data, places), shape=(count * hessians.K, design.shape[1]))
    return as_dense(table @ design.T).reshape(count, hessians.K * hessians.n).T


def _root(matrix: Floats) -> Floats:
    """Return a T with few rows, for which ``T' T`` is this positive semidefinite matrix."""
    from scipy.linalg.lapack import dpstrf

    factor, pivots, rank, _ = dpstrf(matrix, tol=_NEGLIGIBLE * matrix.diagonal().max())
    return np.triu(factor[:rank])[:, np.argsort(pivots)]


def _kernels(design: Any, columns: Indices, variances: Floats, most_entries: int) -> Iterator[Floats]:
    """Yield ``X diag(v) X'`` for each row v of ``variances``, where X is some columns of the design.

    Columns whose variances stay in proportion, such as those of one group or all those of a ridge, are summed once.
    """
    n = design.shape[0]
    peaks = variances.max(axis=0, initial=0)
    profiles = variances / np.where(peaks > 0, peaks, 1)
    # Equal profiles have equal fingerprints, and others almost surely do not.
    fingerprints = np.log(np.where(profiles > 0, profiles, 2)).T @ np.cos(index_range(len(profiles)))
    _, examples, kinds, counts = np.unique(
        fingerprints.round(10), return_index=True, return_inverse=True, return_counts=True
    )
    kept = np.argsort(-counts, kind="stable")[: most_entries // n**2]
    kept = kept[counts[kept] >= _FEWEST_SHARING]
    sums = np.empty((len(kept), n * n))
    for total, kind in zip(sums, kept, strict=True):
        members = np.flatnonzero(kinds == kind)
        total[:] = _outer(design, columns[members], peaks[members]).ravel()
    is_alone = ~np.isin(kinds, kept)

    height = max(1, min(_BATCH, most_entries // n**2))
    for first in range(0, len(variances), height):
        batch = slice(first, first + height)
        for kernel, own in zip(profiles[batch, examples[kept]] @ sums, variances[batch], strict=True):
            kernel = kernel.reshape(n, n)
            if len(others := np.flatnonzero(is_alone & (own > 0))):
                kernel += _outer(design, columns[others], own[others])
            yield kernel


def _outer(design: Any, columns: Indices, variances: Floats) -> Floats:
    if sp.issparse(design):
        scaled = design[:, columns] @ sp.diags(np.sqrt(variances))
    else:
        scaled = design[:, columns] * np.sqrt(variances)
    return as_dense(scaled @ scaled.T)
