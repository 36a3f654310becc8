"""The trace of ``(H + P)^+ H``, by a factorisation in the space of the coefficients."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.types import Floats, Indices, index_range
from ...penalties._internal import Face
from ._axes import turn

_DEPENDENT = 1e-11  # the share of a direction's curvature that the others leave, below which it adds no dimension
# The estimated error of rounding that is allowed, as a share of df. The true error is usually ten times less.
_MOST_ERROR: dict[type, float] = {np.float32: 2e-5, np.float64: 1e-8}
_NOISE = 15  # a generous bound, in eps, on the error that an entry of H gathers
_N_PROBES = 4


def by_cholesky(hessian: NDArray[Any], places: Indices, face: Face, precision: type) -> float | None:
    """Return the trace, or None if H + P is too near singular for this precision. H is ``hessian`` at ``places``.

    On axes where P is diagonal, the trace is the order of A = H + P less the sum of ``P_ii * inv(A)_ii``. The axes
    where P is zero come first, so that only the last block of the Cholesky factor has to be inverted.
    """
    order = len(places)
    factorise, solve, invert = _lapack(precision)
    total: NDArray[Any] = np.zeros((order, order), precision)
    curvatures, scales = turn(hessian, places, face, total)
    total.ravel()[:: order + 1] += curvatures
    factor, failure = factorise(total.T, clean=False, overwrite_a=True)
    if failure:
        return None

    # Let A be scaled to a unit diagonal. Errors of a few eps in its entries change the result by about eps times the
    # trace of inv(A) where they have one sign, and times its Frobenius norm otherwise. Random vectors estimate both.
    roots = np.sqrt(scales + np.abs(curvatures))[:, None]
    halfway = solve(factor, _probes(order.bit_length())[:order] * roots, trans=1)[0]
    images = solve(factor, halfway)[0] * roots
    inverse_trace = np.vdot(halfway, halfway) / _N_PROBES
    inverse_norm = np.sqrt(np.vdot(images, images) / _N_PROBES)
    error = np.finfo(precision).eps * (inverse_trace + _NOISE * inverse_norm)

    result = float(order)
    if n_curved := np.count_nonzero(curvatures):
        inverse = invert(factor[-n_curved:, -n_curved:], overwrite_c=True)[0]
        result -= np.einsum("ij,ij->i", inverse, inverse) @ curvatures[-n_curved:]
    return result if error <= _MOST_ERROR[precision] * result else None


def by_pivoting(hessian: Floats, places: Indices, face: Face) -> float:
    """Return the trace however singular H + P is. H is ``hessian`` at ``places``."""
    turned, curvatures = on_axes(hessian, places, face)
    return of_quotient(turned, curvatures, turned, turned.diagonal())


def on_axes(matrix: Floats, places: Indices, face: Face) -> tuple[Floats, Floats]:
    """Return a symmetric matrix at ``places``, turned to the axes where P is diagonal, and that diagonal."""
    lower = np.zeros((len(places), len(places)))
    curvatures = turn(np.ascontiguousarray(matrix), places, face, lower)[0]
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole, curvatures


def of_quotient(base: Floats, curvatures: Floats, numerator: Floats, sizes: Floats) -> float:
    """Return the trace of ``(base + diag(curvatures))^+ numerator``.

    A direction counts for nothing if both terms are negligible in it, beside the ``sizes`` of its coordinates.
    """
    from scipy.linalg.lapack import dpstrf, dtrtri

    scales = np.sqrt(np.abs(sizes) + np.abs(curvatures))
    if not scales.any():
        return 0.0
    scales[scales == 0] = 1
    stiffness = curvatures / scales**2
    total = base / scales
    total /= scales[:, None]
    total[np.diag_indices_from(total)] += stiffness
    factor, pivots, rank, _ = dpstrf(total.T, tol=_DEPENDENT)
    if total.diagonal().max() <= _DEPENDENT:  # LAPACK takes any positive first pivot
        rank = 0

    if rank < len(total) and curvatures.min() < 0:  # a stationary point of a concave penalty may be a saddle
        values, vectors = np.linalg.eigh(total)
        seen = np.abs(values) > _DEPENDENT
        vectors = vectors[:, seen] / scales[:, None]
        return float((vectors * (numerator @ vectors)).sum(axis=0) @ (1 / values[seen]))
    if not rank or (numerator is base and not curvatures.any()):
        return float(rank)

    kept = pivots[:rank] - 1
    root = np.triu(dtrtri(factor[:rank, :rank], overwrite_c=True)[0])
    if numerator is base:
        return float(rank - np.einsum("ij,ij->i", root, root) @ stiffness[kept])
    root /= scales[kept, None]
    return float((root * (numerator[np.ix_(kept, kept)] @ root)).sum())


def by_coefficients(hessian: Floats, face: Face) -> float:
    """Return the trace in float64, for an H that has just the face's coordinates."""
    places = index_range(len(hessian))
    hessian = np.ascontiguousarray(hessian)
    result = by_cholesky(hessian, places, face, np.float64)
    return by_pivoting(hessian, places, face) if result is None else result


@cache
def _lapack(precision: type) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(("potrf", "trtrs", "trtri"), dtype=precision)


@cache
def _probes(bits: int) -> Floats:
    """Return the same ``2**bits`` rows of normal deviates every time, so that df can be reproduced."""
    return np.random.default_rng(0).normal(size=(2**bits, _N_PROBES))
