# What compiled code may ask of the columns in a working set. `_columns.pyx` describes their layout.

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint16_t

from .._core.buffers cimport Arena


cdef enum Storage:
    DOUBLE  # n contiguous float64 values
    SINGLE  # n contiguous float32 values
    SPARSE  # `entries` float64 values, in the increasing `rows`
    PACKED  # n two-bit genotype calls
    GATED   # n float64 values, which count as zero in the rows whose bit of `gate` is not set


# The solver sees factor * (stored - shift). The struct fills one cache line.
cdef struct Column:
    Storage storage
    int digit             # SPARSE only: its place in `Bundles.digits`, or 0 if it is in no bundle
    const void* values
    const int32_t* rows   # SPARSE only
    const uint8_t* gate   # GATED only
    Py_ssize_t entries    # what one product with it costs, in dense float64 entries
    double shift
    double factor
    double fill           # PACKED only: what a missing call stands for


# An indicator column is set in the rows where code // place % radix == level, for the codes of its bundle.
cdef struct Digit:
    Py_ssize_t bundle
    Py_ssize_t place
    Py_ssize_t radix
    Py_ssize_t level


# A few factors, whose levels are the digits of one code for each row.
cdef struct Bundle:
    uint16_t* codes
    Py_ssize_t cells    # the codes are below this
    Py_ssize_t entries  # stored by those of its columns that are in the present product
    double* table       # a value for each code; NULL if the present product reads the columns instead


@cython.final
cdef class Bundles(Arena):
    cdef Py_ssize_t n, count, threads, n_chosen
    cdef Bundle* at
    cdef Bundle* chosen  # copies of the bundles that have tables
    cdef Digit* digits   # numbered from 1
    cdef int n_digits
    cdef list owners     # the arrays of codes
    cdef double* tables
    cdef int* marks      # for each row, the `mark` that a column last left there
    cdef int mark

    cdef int find(self, Column* columns, Py_ssize_t count) except -1
    cdef int unmark_rows(self) except -1
    cdef bint mark_rows(self, const Column* column) noexcept nogil
    cdef Py_ssize_t bundle_with_room(self, Py_ssize_t radix) except -1
    cdef int add_factor(self, Column* columns, Py_ssize_t levels) except -1
    cdef int choose(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil
    cdef bint serves(self, const Column* column) noexcept nogil
    cdef void dots(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* v,
                   double* out, Py_ssize_t stride) noexcept nogil
    cdef void combine(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                      Py_ssize_t stride, double* out) noexcept nogil
    cdef void clear_tables(self) noexcept nogil
    cdef double add_to_level(self, Digit digit, double amount) noexcept nogil


cdef class Columns(Arena):
    cdef readonly Py_ssize_t n, count
    cdef readonly double copied_bytes  # bytes of the columns that were copied for it
    cdef int threads
    cdef Column* at
    cdef double* sizes     # for each column: the root mean square of stored - shift, or 1 if that is 0 or not known
    cdef list owners       # the arrays that the columns point into
    cdef Bundles bundles
    cdef double[::1] ones  # the values of every indicator column

    # Scratch space for products.
    cdef Py_ssize_t* addresses  # of the columns in the present run
    cdef double* fills          # of the same columns
    cdef double* panel          # n x PANEL
    cdef double* amounts        # of each stored column in a combination
    cdef double* masked         # vectors before or after a gate
    cdef double* partial_sums   # a vector for each thread

    cdef Column* extend(self, owner, const double[:] shifts, const double[:] factors) except NULL
    cdef as_int32_rows(self, rows)

    # Products with one column as stored, without its shift and factor.
    cdef double stored_dot(self, Py_ssize_t j, const double* v) noexcept nogil
    cdef void stored_axpy(self, Py_ssize_t j, double a, const double* weights, double* v) noexcept nogil
    cdef void prefetch_column(self, Py_ssize_t j) noexcept nogil
    cdef void erase(self, Py_ssize_t j, double* v) noexcept nogil

    # Products with the listed columns as the solver sees them.
    cdef int read(self, Py_ssize_t j, double* out) except -1 nogil
    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil
    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil
    cdef Py_ssize_t next_run(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil


@cython.final
cdef class CrossProducts(Arena):
    cdef Columns columns
    cdef bint may_round  # a rough result will do, so many dense columns may be multiplied in float32
    cdef bint single     # the last products were in float32

    # The columns of the last products.
    cdef const Py_ssize_t* listed
    cdef Py_ssize_t* place  # of each listed column among the dense ones, or among the sparse
    cdef const Column** dense
    cdef const Column** sparse
    cdef Py_ssize_t n_dense, n_sparse  # n_dense includes the column of ones, which is not in `dense`
    cdef bint has_entries              # whether the sparse columns store anything

    cdef Py_ssize_t block_rows
    cdef Py_ssize_t block_entries  # the most sparse entries that a block can have

    # The threads' workspaces, and the memory that they point into. `memory` begins with the finished sums.
    cdef void* workspaces
    cdef double* memory
    cdef Py_ssize_t* counters
    cdef void* entries

    cdef double cost(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil
    cdef int compute(self, const Py_ssize_t* listed, Py_ssize_t count, const double* weights) except -1 nogil
    cdef void read_row(self, Py_ssize_t j, double* out) noexcept nogil
    cdef int sort_columns(self, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil
    cdef int prepare_workspaces(self, int threads) except -1 nogil


@cython.final
cdef class PackedProducts(Arena):
    cdef Columns columns
    cdef double weight          # of every row whose weight is not zero
    cdef Py_ssize_t* addresses  # of the packed columns among those listed
    cdef Py_ssize_t* places     # of the same columns in the list
    cdef double* fills          # of the same columns
    cdef double* counts         # their products with one panel of columns
    cdef double* vector         # n values of scratch

    cdef bint serves(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count,
                     const double* weights) noexcept nogil
    cdef int extend(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count, const double* weights,
                    double* gram, Py_ssize_t stride) except -1 nogil
    cdef int weighted_column(self, Py_ssize_t j, const double* weights) except -1 nogil
    cdef int count_panel(self, const Py_ssize_t* listed, Py_ssize_t start, Py_ssize_t stop, const double* weights,
                         double* gram, Py_ssize_t stride) except -1 nogil
