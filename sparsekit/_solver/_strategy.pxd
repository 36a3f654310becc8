# The cost model, and every choice made from it. The unit of work is one float64 entry read from cache.

from ..matrix._columns cimport SPARSE, Column


cdef extern from *:
    """
    #define SK_BATCHED 0.25
    """
    # A multiply-add inside a matrix-matrix product.
    const double BATCHED "SK_BATCHED"


cdef enum:
    CALL = 30           # the fixed cost of one short kernel call
    BLOCK = 300         # one block update
    LARGEST_ORDER = 4096  # of a Gram matrix or a Cholesky factor, which caps each at 240 MB
    HISTORY = 3         # earlier steps that acceleration mixes in


cdef inline double column_cost(const Column* column) noexcept nogil:
    return CALL + column.entries * (3 if column.storage == SPARSE else 1)


cdef inline double eigen_cost(double d) noexcept nogil:
    return CALL + d * d * (200 + 4 * d) * (d > 1)


cdef inline double constrained_cost(double d, double rows) noexcept nogil:
    return 3000 + d * (4 * rows + 200 * d + 2 * d * d)


cdef inline double cholesky_cost(double order) noexcept nogil:
    return order * order * (5 + BATCHED * order / 6)


cdef inline bint prefers_gram(bint quadratic, bint using_gram, double lines, double column) noexcept nogil:
    """A move costs `lines` with a Gram matrix and about two `column`s without; only a quadratic loss forms it once."""
    cdef double limit = min(2 * column if quadratic else min(column / 4, 500), <double>LARGEST_ORDER)
    return lines <= (limit if using_gram else limit / 2)


cdef inline bint skips_rows(double watched, double admitted, double column) noexcept nogil:
    """Whether a quadratic loss should be evaluated through a Gram matrix on every watched column."""
    return watched <= min(column, <double>LARGEST_ORDER) and watched <= max(300, 1.5 * admitted)


cdef inline bint worth_refreshing(double work_since, double cost) noexcept nogil:
    """Renew the Hessian as often as keeps that to a fixed share of the work."""
    return work_since >= 3 * cost
