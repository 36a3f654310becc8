# The unit of the cost model, and the costs of basic operations. The unit of *work* is one float64 read from cache.
#
# The files of this folder make every choice of method in the compiled solver. A choice changes the speed of a fit, and
# never what is certified. Each number in them was chosen by hand, unless its comment derives it.
# benchmarks/ablation.py measures what the shortcuts earn.
#
# Uses: nothing

cimport cython

from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit.matrix._columns cimport SPARSE, Column
from sparsekit.matrix._dense.products cimport PANEL


cdef extern from *:
    """
    #define SK_BATCHED 0.25
    #define SK_SINGLE_SHARE 0.45
    """
    # The cost of a multiply-add inside a matrix-matrix product.
    const double BATCHED "SK_BATCHED"
    # The cost of work in float32, relative to float64.
    const double SINGLE_SHARE "SK_SINGLE_SHARE"


cdef enum:
    CALL = 30             # the fixed cost of one short kernel call
    BLOCK = 300           # the fixed cost of one block update
    SPARSE_ENTRY = 3      # the cost of an entry of a sparse column, with its row index and the scattered access
    LARGEST_ORDER = 4096  # of a Gram matrix or a Cholesky factor, which caps each at 240 MB
    MOST_SINGLES = 1 << 27  # float32 entries in one cache, which take 512 MB

cdef double PROHIBITIVE = 1e300  # the cost of a method that does not fit in memory


cdef inline double column_cost(const Column* column) noexcept nogil:
    """Return the work of one product with a column."""
    return CALL + column.entries * (SPARSE_ENTRY if column.storage == SPARSE else 1)


cdef inline double eigen_cost(double order) noexcept nogil:
    """Return the work of decomposing a symmetric matrix."""
    if order <= 1:
        return CALL
    return CALL + order * order * (200 + 0.7 * order)


cdef inline double cholesky_cost(double order) noexcept nogil:
    """Return the work of factoring a symmetric matrix, which takes a sixth of the order cubed in multiply-adds."""
    return order * order * (5 + BATCHED * order / 6)


cdef inline bint single_fits(double entries) noexcept nogil:
    """Return whether a float32 array of that size may be kept."""
    return entries <= MOST_SINGLES


@cython.final
cdef class WorkMeter:
    """A count of the work done with one model, which also gives Ctrl-C its chance at regular intervals."""

    cdef double total
    cdef double unpolled

    cdef inline int spend(self, double work) except -1 nogil:
        """Count some work."""
        self.total += work
        return poll_interrupt(&self.unpolled, work)

    cdef inline int poll(self, double work) except -1 nogil:
        """Let Ctrl-C interrupt some work that the cost model counts elsewhere, or not at all."""
        return poll_interrupt(&self.unpolled, work)


def panel_width():
    """Return how many residuals the kernels multiply in one reading of a column."""
    return PANEL
