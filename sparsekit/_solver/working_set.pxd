from .._core.buffers cimport Arena
from ..constraints._regions cimport Region, Regions
from ..matrix._columns cimport Columns
from ..penalties._constrained_block cimport ConstrainedBlock


cdef struct Block:
    Py_ssize_t start, size  # its coefficients
    double weight           # omega
    double unit, noise      # the natural size of its gradient, and the rounding error in it
    double tilt             # the norm of its `lean`
    double threshold, ridge, scale  # at the present lambda; violations are divided by `scale`
    Region* region          # NULL if it is unconstrained


# A block that descent may move. Descent's vectors hold these blocks only, each from its `offset`.
cdef struct Live:
    Py_ssize_t block, offset, size


cdef class WorkingSet(Arena):
    cdef readonly Columns columns
    cdef readonly Py_ssize_t K, n_blocks, n_coefs
    cdef Py_ssize_t widest, n_intercepts
    cdef double l1_ratio, lam
    cdef double drift_scale  # what descent divides the intercept's violation by
    cdef Block* blocks
    cdef Regions regions  # None without constraints, as is the next
    cdef readonly ConstrainedBlock constrained

    # One entry for each coefficient.
    cdef Py_ssize_t* column
    cdef Py_ssize_t* response
    cdef double* lean  # the column's mean before centring, in the solver's units
    cdef double* x
    cdef double* gradient

    cdef Py_ssize_t* watched
    cdef Py_ssize_t n_watched
    cdef Live* live
    cdef Py_ssize_t n_live, n_live_coefs

    # A list of distinct columns, and the place of each in it.
    cdef Py_ssize_t* listed
    cdef Py_ssize_t* place
    cdef Py_ssize_t n_listed

    cdef double* work

    cdef void set_lambda(self, double lam, double tol) noexcept nogil
    cdef void list_columns(self, Py_ssize_t b) noexcept nogil
    cdef void list_live(self) noexcept nogil
    cdef void list_watched(self) noexcept nogil
    cdef double listed_cost(self) noexcept nogil
    cdef double penalty(self, const double* x) noexcept nogil
    cdef double violation(self, Py_ssize_t b, const double* x, const double* gradient) except -1 nogil
    cdef double certificate(self) except -1 nogil
    cdef double drift(self, Py_ssize_t k) noexcept nogil
    cdef int choose_live(self, double margin) except -1 nogil
    cdef int make_feasible(self) except -1 nogil
