cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t

from .._core.buffers cimport Arena


cdef enum Storage:
    DOUBLE
    SINGLE
    SPARSE
    PACKED
    GATED  # float64, but zero in the rows whose bit of `gate` is not set


# An indicator is set in the rows whose code, in its bundle, has `level` as this digit.
cdef struct Digit:
    Py_ssize_t bundle, place, radix, level


# The solver sees factor * (stored - shift). It fills one cache line.
cdef struct Column:
    Storage storage
    int digit  # SPARSE only: its place among the bundles' digits, or 0 if it has none
    const void* values
    const int32_t* rows  # SPARSE only
    const uint8_t* gate  # GATED only
    Py_ssize_t entries  # what one product with it costs, in dense float64 entries
    double shift
    double factor
    double fill  # PACKED only: what a missing call stands for


cdef struct Bundle:
    uint16_t* codes
    Py_ssize_t cells    # the codes are below this
    Py_ssize_t entries  # of its columns in the present product
    double* table       # a value for each code; NULL if the present product reads the columns instead


@cython.final
cdef class Bundles(Arena):
    cdef Py_ssize_t n, count, threads, n_chosen
    cdef Bundle* at
    cdef Bundle* chosen  # those with tables
    cdef Digit* digits
    cdef int n_digits
    cdef list owners
    cdef double* tables
    cdef int* claims  # the `era` in which each row was last claimed
    cdef int era

    cdef int find(self, Column* columns, Py_ssize_t count) except -1
    cdef int forget_rows(self) except -1
    cdef bint claim_rows(self, const Column* column) noexcept nogil
    cdef int add_factor(self, Column* columns, Py_ssize_t levels) except -1
    cdef int choose(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil
    cdef bint serves(self, const Column* column) noexcept nogil
    cdef void dots(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* v,
                   double* out, Py_ssize_t stride) noexcept nogil
    cdef void combine(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                      Py_ssize_t stride, double* out) noexcept nogil
    cdef int clear_tables(self, Py_ssize_t threads) noexcept nogil
    cdef double visit(self, Digit digit, double amount) noexcept nogil


cdef class Columns(Arena):
    cdef readonly Py_ssize_t n, count
    cdef public double claimed  # bytes of the columns that were copied for it
    cdef int threads
    cdef Column* at
    cdef list owners
    cdef Bundles bundles
    cdef double[::1] ones  # the values of every indicator
    cdef Py_ssize_t* addresses
    cdef double* sizes  # for each column: the root mean square of stored - shift, or 1 if that is 0 or not known
    cdef double* fills
    cdef double* panel
    cdef double* scratch
    cdef double* masked
    cdef double* parts

    cdef Column* extend(self, owner, const double[:] shifts, const double[:] factors) except NULL
    cdef narrowed(self, rows)

    # Products with one column as stored, without its shift and factor.
    cdef double stored_dot(self, Py_ssize_t j, const double* v) noexcept nogil
    cdef void stored_axpy(self, Py_ssize_t j, double a, const double* weights, double* v) noexcept nogil
    cdef void expect(self, Py_ssize_t j) noexcept nogil
    cdef void erase(self, Py_ssize_t j, double* v) noexcept nogil

    # Products with the listed columns as the solver sees them.
    cdef int read(self, Py_ssize_t j, double* out) except -1 nogil
    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil
    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil
    cdef void sparse_dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                          double* out) noexcept nogil
    cdef int sparse_combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                            double* out) except -1 nogil
    cdef void add_sparse_columns(self, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                                 Py_ssize_t stride, double* out) noexcept nogil
    cdef Py_ssize_t run(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil


@cython.final
cdef class CrossProducts(Arena):
    cdef Columns columns
    cdef const Py_ssize_t* listed
    cdef Py_ssize_t* place  # of each listed column among the dense ones, or the sparse
    cdef const Column** dense
    cdef const Column** sparse
    cdef Py_ssize_t n_dense, n_sparse
    cdef bint may_round  # a rough result will do, so many dense columns may be multiplied in float32
    cdef bint single, has_entries
    cdef Py_ssize_t rows, capacity  # of a block, and of its list of entries
    cdef double* memory  # it begins with the sums
    cdef Py_ssize_t* counters
    cdef void* entries
    cdef void* shares

    cdef double cost(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil
    cdef int compute(self, const Py_ssize_t* listed, Py_ssize_t count, const double* weights) except -1 nogil
    cdef void read_line(self, Py_ssize_t j, double* out) noexcept nogil
    cdef int sort(self, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil


@cython.final
cdef class PackedProducts(Arena):
    cdef Columns columns
    cdef double weight          # of every row that has any
    cdef Py_ssize_t* addresses  # of the packed columns among those listed, and
    cdef Py_ssize_t* places     # their places in the list
    cdef double* fills
    cdef double* counts
    cdef double* image

    cdef bint serves(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count,
                     const double* weights) noexcept nogil
    cdef int extend(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count, const double* weights,
                    double* gram, Py_ssize_t stride) except -1 nogil
    cdef int fill_panel(self, const Py_ssize_t* listed, Py_ssize_t start, Py_ssize_t stop, const double* weights,
                        double* gram, Py_ssize_t stride) except -1 nogil
