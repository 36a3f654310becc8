"""How many folds to fit at once."""

from .._core import threads
from ..families._response import Response
from ..matrix import Matrix, Sparse
from ..matrix._operator import Operator

_FEWEST_ENTRIES = 10**5  # of X
_MOST_ENTRIES = 2**26  # of X, times the folds at work, each of which may copy its columns


def default_workers(matrix: Matrix, response: Response) -> int:
    """One for each thread, as far as memory is modest, unless a user's code would run or Python would take the time."""
    X = Operator(matrix)
    is_own = X.array is not None or type(matrix) is Sparse if X.layout is None else X.layout.formula is None
    entries = X.pass_cost * response.K
    if not (is_own and response.is_built_in and entries >= _FEWEST_ENTRIES):
        return 1
    return max(min(threads.count(), int(_MOST_ENTRIES / entries)), 1)
