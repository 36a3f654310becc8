"""Which coefficients a relaxed fit may move."""

import numpy as np
import scipy.sparse as sp

from ..._core.types import index_range
from ...penalties._internal import column_slopes
from ..fields import PathFields, groups_of


def refitted_coefficients(path: PathFields) -> sp.csr_array | None:
    """Return a sparse mask, shaped like a path's coefficients, of those that its refits are free to move.

    They are the coefficients of the terms that are unpenalised or not zero, except those that are held at zero by a
    penalty on their own column.
    """
    if path.penalty is None or path.l1_ratio is None:
        return None
    groups = groups_of(path)
    count, size = path.coef_sparse.shape
    coefficients = index_range(size)
    terms = groups.terms_of(coefficients)
    has_own_penalty = (path.l1_ratio * column_slopes(path.penalty, size // groups.K) > 0).repeat(groups.K)
    members = sp.csr_array((np.ones(size), (coefficients, terms)))
    followers = sp.csr_array((~has_own_penalty * 1.0, (terms, coefficients)))
    nonzero = sp.csr_array(path.coef_sparse != 0, dtype=float)
    unpenalized = sp.csr_array(np.ones((count, 1))) @ sp.csr_array((groups.weights == 0)[None] * 1.0)
    return sp.csr_array((nonzero + (nonzero @ members + unpenalized) @ followers) > 0)
