"""Recognises the columns of a factor in any kind of matrix."""

import numpy as np

from ..._core.types import Indices
from .._columns import Columns
from .._operator import Operator
from .._scaling import Scaling

WIDE_FACTOR = 150  # levels; with more, a dense matrix over them always costs more than it saves
_FIRST_LOOK = 2  # columns; dense ones are refused before the rest are copied


def are_disjoint(X: Operator, columns: Indices, may_shift: bool) -> bool:
    """Return whether these columns are stored as sparse ones, of which no two share a row.

    With ``may_shift``, each may also have a constant added, as in a standardized matrix.
    """
    if X.array is not None:
        return False
    for chosen in columns[:_FIRST_LOOK], columns:
        ones = np.ones(len(chosen))
        store = Columns(X.shape[0], threads=1)
        store.add_ones()
        X.add_columns(chosen, Scaling(centres=np.zeros(len(chosen)), factors=ones, spreads=ones, units=ones), store)
        if not store.are_disjoint(first=1, count=len(chosen), may_shift=may_shift):
            return False
    return True
