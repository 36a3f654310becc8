"""Which routes a least-squares problem takes, and the sizes that decide.

A call first takes `first_route`. What that leaves uncertified is scaled, and goes down the list of `scaled_routes`
until one of them finishes. Every route ends in the active-set method of ``_polyhedral``, and every answer is measured
on its true residual, so a poor choice costs only time.

The sizes were chosen by hand, and benchmarks/boards/nnls.py times the outcome.
"""

from enum import Enum, auto
from typing import Any

import numpy as np

from .._core.types import Floats, index_range
from .design import ScaledDesign
from .problem import LeastSquaresProblem


class Route(Enum):
    """A way to solve. Each but SCALED has its code in ``routes/``."""

    DIRECT = auto()  # one compiled call on the array as it is given
    BATCH = auto()  # one compiled loop over many right-hand sides
    SCALED = auto()  # scale the columns and right-hand sides, and take the routes below
    SHARED_GRAM = auto()  # all right-hand sides at once, on the Gram matrix of all the columns
    WORKING_SET = auto()  # rounds on a growing set of columns
    SMALL_WORKING_SET = auto()  # the same, until over MAX_SPARSE_FREE variables are free
    SWEEPS = auto()  # windows of a sparse matrix's columns, in turn


# The direct route.
_MAX_DIRECT_WORK = 5e6  # n p min(n, p)
_MAX_SHORT_ROWS = 128  # rows for which a round of the working set costs more in calls than in arithmetic
_MAX_SHORT_ENTRIES = 2**22  # beyond these, the working set's threaded products make up for that

# Sharing a Gram matrix, in a batch or after scaling.
_MAX_SHARED_COLUMNS = 2000
_COLUMNS_PER_SIDE = 32  # columns of the Gram matrix that one right-hand side repays
_MAX_BATCH_ENTRIES = 2**23  # of an A that is worth copying and factorising
_CHEAP_QR = 1e6  # up to this n p^2, a batch on a tall A pays however few right-hand sides there are
_CHEAP_RANK = 128  # and so does one on any other A, up to this rank
_MIN_DESCENT_COLUMNS = 48  # columns of a tall A from which descent beats pivoting from the last support
_MAX_FULL_SPANS = 8  # up to this order, a Gram matrix's rows are added one by one even if they are full
_MAX_SPAN_SHARE = 1 / 4  # of a larger one's rows that the nonzeros may span, for that to be quicker

# The working set.
_MAX_QR_WORK = 2e6  # n p min(n, p) under which rounds on the Gram matrix cost more than they save
_MAX_QR_ENTRIES = 2**23  # n p under which QR may as well see every column

# Sparse matrices.
MAX_SPARSE_FREE = 700  # free variables beyond which sweeps beat one dense factor
MAX_FALLBACK_FREE = 6000  # and up to which that factor is still tried if they fail
MAX_WINDOW = 2048  # columns that a sweep solves together
_MIN_BANDS = 8  # a matrix counts as banded only if it is over this many bands wide
_MAX_NARROW_BAND = 256  # a wider band leaves so few variables free that the working set is tried first


def first_route(problem: LeastSquaresProblem, bounds: tuple[Floats, Floats] | None) -> Route:
    """Return DIRECT, BATCH or SCALED. ``bounds`` is the lower and upper bounds, or None for a simplex."""
    A, B, weights, start, _, _ = problem
    n, p = A.shape
    k = B.shape[1]
    if n * p == 0:
        return Route.SCALED
    if k != 1:
        return Route.BATCH if _batch_pays(n, p, k) else Route.SCALED
    if bounds is None or A.array is None or weights is not None or start is not None:
        return Route.SCALED
    if n * p * min(n, p) <= _MAX_DIRECT_WORK:
        return Route.DIRECT
    lower, upper = bounds
    is_short = n <= _MAX_SHORT_ROWS and n * p <= _MAX_SHORT_ENTRIES and A.array.flags.f_contiguous
    if is_short and not lower.any() and np.isinf(upper).all():
        return Route.DIRECT
    return Route.SCALED


def scaled_routes(design: ScaledDesign, k: int) -> list[Route]:
    """Return the routes to try in turn, for k right-hand sides and a design that is not empty."""
    csc = design.csc
    if csc is not None and 0 < bandwidth(csc) <= _MAX_NARROW_BAND:
        return [Route.SWEEPS, Route.WORKING_SET]
    routes = []
    if _sharing_pays(design.shape[1], k):
        routes.append(Route.SHARED_GRAM)
    if csc is not None:
        routes += [Route.SMALL_WORKING_SET, Route.SWEEPS]
    return [*routes, Route.WORKING_SET]


def _sharing_pays(p: int, k: int) -> bool:
    return k > 1 and p <= min(_MAX_SHARED_COLUMNS, _COLUMNS_PER_SIDE * k)


def _batch_pays(n: int, p: int, k: int) -> bool:
    if n * p > _MAX_BATCH_ENTRIES or not _sharing_pays(p, k):
        return False
    if k >= min(n, p):
        return True
    if is_tall(n, p):
        return n * p * p <= _CHEAP_QR
    return min(n, p) <= _CHEAP_RANK


def is_tall(n: int, p: int) -> bool:
    """Return whether a batch reduces an A of this shape to its triangular factor."""
    return n > 2 * p


def batch_descends(n: int, p: int) -> bool:
    """Return whether each right-hand side of a batch starts anew with sweeps, and not from the last one's support."""
    return n >= p >= _MIN_DESCENT_COLUMNS


def uses_spans(order: int, mean_span: float) -> bool:
    """Return whether a batch reads each row of its Gram matrix only from the first nonzero to the last."""
    return order <= _MAX_FULL_SPANS or mean_span < _MAX_SPAN_SHARE * order


def starts_with_qr(n: int, p: int) -> bool:
    """Return whether the working set does without the Gram matrix from its first round."""
    return n * p * min(n, p) <= _MAX_QR_WORK


def qr_takes_all_columns(n: int, p: int) -> bool:
    """Return whether the working set fetches every column once it has turned to QR."""
    return n * p <= _MAX_QR_ENTRIES


def bandwidth(A: Any) -> int:
    """Return a bound on how far apart two columns of a CSC array can be and share a row, or 0 if it has no band."""
    filled = np.flatnonzero(np.diff(A.indptr))
    first_rows = A.indices[A.indptr[filled]]
    last_rows = A.indices[A.indptr[filled + 1] - 1]
    earliest_from = np.minimum.accumulate(first_rows[::-1])[::-1]  # the first row of any column from here on
    overlap_ends = np.searchsorted(earliest_from, last_rows, side="right")
    width = int((overlap_ends - index_range(len(filled))).max(initial=0))
    if width <= MAX_WINDOW and len(filled) > max(MAX_WINDOW, _MIN_BANDS * width):
        return width
    return 0
