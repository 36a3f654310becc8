from libc.stdint cimport uint8_t

from .._core.buffers cimport Arena


cdef enum Storage:
    DOUBLE
    SINGLE
    SPARSE
    PACKED
    GATED  # float64, but zero in the rows whose bit of `gate` is not set


# The solver sees factor * (stored - shift).
cdef struct Column:
    Storage storage
    const void* values
    const Py_ssize_t* rows  # SPARSE only
    const uint8_t* gate  # GATED only
    Py_ssize_t entries  # what one product with it costs, in dense float64 entries
    double shift
    double factor
    double fill  # PACKED only: what a missing call stands for


cdef class Columns(Arena):
    cdef readonly Py_ssize_t n, count
    cdef public double claimed  # bytes of the columns that were copied for it
    cdef int threads
    cdef Column* at
    cdef list owners
    cdef Py_ssize_t* addresses
    cdef double* fills
    cdef double* panel
    cdef double* scratch
    cdef double* masked

    cdef Column* extend(self, owner, const double[:] shifts, const double[:] factors) except NULL

    # Products with one column as stored, without its shift and factor.
    cdef double stored_dot(self, Py_ssize_t j, const double* v) noexcept nogil
    cdef void stored_axpy(self, Py_ssize_t j, double a, const double* weights, double* v) noexcept nogil
    cdef void expect(self, Py_ssize_t j) noexcept nogil
    cdef void erase(self, Py_ssize_t j, double* v) noexcept nogil

    # Products with the listed columns as the solver sees them.
    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil
    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil
    cdef void sparse_dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                          double* out) noexcept nogil
    cdef Py_ssize_t run(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil
