"""The trace of ``(H + lam P)^+ H`` at every lambda from one set of eigenvalues, where H and P never change."""

import numpy as np

from ..._core.types import Floats

_DEPENDENT = 3e-6  # a singular value of unit columns, over the largest, below which they add no dimension
_RESOLVED = 1e-8  # the least lambda, over the largest eigenvalue, beside which rounding in those is negligible


def by_eigenvalues(lines: Floats, curvatures: Floats, lambdas: Floats) -> Floats | None:
    """Return the traces for ``H = lines @ lines.T`` and a diagonal P, or None if some lambda is too small."""
    from scipy.linalg import orth

    is_free = curvatures == 0
    scaled = lines[~is_free]
    scaled /= np.sqrt(curvatures[~is_free])[:, None]
    lengths = np.linalg.norm(lines[is_free], axis=1)
    rank = 0
    if lengths.any():  # what is not penalised is fitted in full, and the rest is fitted to its residuals
        basis = orth((lines[is_free][lengths > 0] / lengths[lengths > 0, None]).T, _DEPENDENT)
        scaled -= (scaled @ basis) @ basis.T
        rank = basis.shape[1]
    is_wide = scaled.shape[0] > scaled.shape[1]
    values = np.linalg.eigvalsh(scaled.T @ scaled if is_wide else scaled @ scaled.T)
    if lambdas.min() <= _RESOLVED * values.max(initial=0):
        return None
    return rank + (values / (values + lambdas[:, None])).sum(axis=1)
