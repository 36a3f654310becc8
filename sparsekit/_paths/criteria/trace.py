"""The trace of ``(H + P)^+ H`` for a diagonal P, in the space of the coefficients or in that of the rows."""

import numpy as np

from ..._core.types import Floats

_DEPENDENT = 1e-11  # the share of a direction's curvature that the others leave, below which it adds no dimension
_SOFT = 1e-7  # a penalty's curvature over the loss's, below which it is not safe to divide by


def by_coefficients(hessian: Floats, curvatures: Floats) -> float:
    return _trace_of_quotient(hessian, curvatures, hessian)


def by_rows(root: Floats, curvatures: Floats) -> float:
    """For ``H = root @ root.T``, with few columns in ``root``. Woodbury's identity takes out what P holds stiffly."""
    sizes = np.einsum("ij,ij->i", root, root)
    stiff = curvatures > _SOFT * sizes
    scaled, free = root[stiff] / np.sqrt(curvatures[stiff])[:, None], root[~stiff]
    left = np.linalg.inv(np.eye(root.shape[1]) + scaled.T @ scaled)
    moved = free @ left
    rest = _trace_of_quotient(moved @ free.T, curvatures[~stiff], moved @ moved.T)
    return float(len(left) - left.trace() + rest)


def _trace_of_quotient(base: Floats, curvatures: Floats, numerator: Floats) -> float:
    """Of ``(base + diag(curvatures))^+ numerator``. A direction that neither term sees counts for nothing."""
    from scipy.linalg.lapack import dpstrf, dtrtri

    scales = np.sqrt(np.abs(base.diagonal()) + np.abs(curvatures))
    if not scales.any():
        return 0.0
    scales[scales == 0] = 1
    total, stiffness = base / scales, curvatures / scales**2
    total /= scales[:, None]
    total[np.diag_indices_from(total)] += stiffness
    factor, pivots, rank, _ = dpstrf(total.T, tol=_DEPENDENT)
    if rank < len(total) and curvatures.min() < 0:  # a stationary point of a concave penalty may be a saddle
        values, vectors = np.linalg.eigh(total)
        seen = np.abs(values) > _DEPENDENT
        vectors = vectors[:, seen] / scales[:, None]
        return float((vectors * (numerator @ vectors)).sum(axis=0) @ (1 / values[seen]))
    if not rank or (numerator is base and not curvatures.any()):
        return float(rank)
    kept, root = pivots[:rank] - 1, np.triu(dtrtri(factor[:rank, :rank], overwrite_c=True)[0])
    if numerator is base:
        return float(rank - np.einsum("ij,ij->i", root, root) @ stiffness[kept])
    root /= scales[kept, None]
    return float((root * (numerator[np.ix_(kept, kept)] @ root)).sum())
