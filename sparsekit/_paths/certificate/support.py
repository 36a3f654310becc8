"""Which coefficients a relaxed fit may move."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._core.groups import Groups
from ..._core.types import index_range
from ...penalties._base import Penalty
from ...penalties._slopes import column_slopes


def refitted_coefficients(coef_sparse: Any, groups: Groups, penalty: Penalty, l1_ratio: float) -> Any:
    """Return a sparse mask, shaped like a path's coefficients, of those that its refits are free to move.

    They are the coefficients of the terms that are unpenalised or not zero, except those that are held at zero by a
    penalty on their own column.
    """
    count, size = coef_sparse.shape
    coefficients = index_range(size)
    terms = groups.terms_of(coefficients)
    has_own_penalty = (l1_ratio * column_slopes(penalty, size // groups.K) > 0).repeat(groups.K)
    members = sp.csr_array((np.ones(size), (coefficients, terms)))
    followers = sp.csr_array((~has_own_penalty * 1.0, (terms, coefficients)))
    nonzero = sp.csr_array(coef_sparse != 0, dtype=float)
    unpenalized = sp.csr_array(np.ones((count, 1))) @ sp.csr_array((groups.weights == 0)[None] * 1.0)
    return sp.csr_array((nonzero + (nonzero @ members + unpenalized) @ followers) > 0)
