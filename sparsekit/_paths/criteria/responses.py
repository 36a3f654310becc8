"""The trace of ``(H + P)^+ H`` for K Gaussian responses that share their groups, at about the cost of one response.

The penalty acts like a ridge c on each column, the same for every response, with one extra coefficient for each group
(see `Face.radial_curvatures`). Let G be one response's Hessian and ``M = inv(G + c)``. If the extra coefficients move
along the columns of U and have the curvatures e, and each matrix acts on every response, the trace is::

    K tr(M G) + tr((U' c M G U + diag(e))^+ U' c M G M c U)
"""

import numpy as np

from ..._core.types import Floats
from ...penalties._internal import Face
from . import trace

_MOST_INFLATION = 1e6  # of a variance by the other columns, beyond which M has too few digits


def by_responses(gram: Floats, face: Face, K: int) -> float | None:
    """Return the trace, or None if G + c is nearly singular. The face has all K responses of each column in turn."""
    from scipy.linalg.lapack import dpotrf, dpotri

    ridge = face.across.repeat(face.sizes)[::K]
    total = gram + np.diag(ridge)
    factor, failure = dpotrf(total)
    if failure:
        return None
    inverse = dpotri(factor, overwrite_c=True)[0]
    inverse += np.triu(inverse, 1).T
    if (inverse.diagonal() * total.diagonal()).max() > _MOST_INFLATION:
        return None

    smoother = inverse @ gram
    left = ridge[:, None] * smoother
    directions = face.direction.reshape(-1, K)
    overlaps = directions @ directions.T
    starts = (face.sizes.cumsum() - face.sizes) // K
    has_extra = face.along != face.across

    def between_groups(matrix: Floats) -> Floats:
        """Return ``U' matrix U``."""
        sums = np.add.reduceat(np.add.reduceat(matrix * overlaps, starts, axis=0), starts, axis=1)
        return sums[has_extra][:, has_extra]

    base = between_groups(left)
    numerator = between_groups(left @ inverse * ridge)
    return K * float(smoother.trace()) + trace.of_quotient(base, face.radial_curvatures(), numerator, base.diagonal())
