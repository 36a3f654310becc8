# The records of the working set's terms.
#
# Uses: nothing

from libc.math cimport sqrt
from libc.string cimport memset

from sparsekit._core.vector cimport short_dot
from sparsekit.penalties._compiled cimport Term


# A term in the working set.
cdef struct Block:
    Py_ssize_t start  # its first coefficient
    Py_ssize_t size
    Term term
    bint disjoint     # its columns share no row, so its Hessian has a diagonal bound that is close
    bint is_centred   # it is a factor whose mean is moved to the intercept: see `WorkingSet.keep_centred`
    double unit       # the natural size of its gradient
    double noise      # the rounding error in its gradient
    double mean_norm  # the norm of its columns' means
    double scale      # what its violation is divided by, at the present lambda


# A block that descent may move. Descent's vectors hold these blocks only, each from its `offset`.
cdef struct Active:
    Py_ssize_t block
    Py_ssize_t offset
    Py_ssize_t size


cdef inline Block new_block(Py_ssize_t index, Py_ssize_t start, Py_ssize_t size, double weight) noexcept nogil:
    """Return the block of a term, before its scales are known."""
    cdef Block block
    memset(&block, 0, sizeof(Block))
    block.start = start
    block.size = size
    block.scale = 1
    block.term.index = index
    block.term.size = size
    block.term.weight = weight
    return block


cdef inline double block_norm(Py_ssize_t size, const double* x) noexcept nogil:
    return sqrt(short_dot(size, x, x))


cdef inline bint is_zero(Py_ssize_t size, const double* x) noexcept nogil:
    """Return whether a block's norm is zero."""
    return short_dot(size, x, x) == 0
