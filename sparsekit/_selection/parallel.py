"""How many folds to fit at once, if the caller does not say."""

from .._core import threads
from .._inputs import Data
from ..matrix import Matrix, Sparse
from ..matrix._internal import Operator

# Both count the entries of X for every response, and were chosen by hand.
_FEWEST_ENTRIES = 10**5  # with fewer, Python takes the time, and it runs on one thread
_MOST_ENTRIES = 2**26  # over all the folds at work, each of which may copy its columns


def default_workers(data: Data) -> int:
    """Return one worker for each thread as far as memory is modest, or just one if any of a user's code would run."""
    entries = Operator(data.matrix).pass_cost * data.response.K
    if entries < _FEWEST_ENTRIES or not (data.response.is_built_in and _is_plain(data.matrix)):
        return 1
    return max(min(threads.count(), int(_MOST_ENTRIES / entries)), 1)


def _is_plain(matrix: Matrix) -> bool:
    """Return whether the matrix is an array, a sparse matrix, or a frame without a formula."""
    operator = Operator(matrix)
    if operator.layout is not None:
        return operator.layout.formula is None
    return operator.array is not None or type(matrix) is Sparse
