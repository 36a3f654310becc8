# Products with records of two-bit calls. `bits.pyx` describes the layout, and says what each function computes.

cdef struct Records:
    const Py_ssize_t* addresses
    const double* fills  # what a missing call stands for in each record
    Py_ssize_t count
    Py_ssize_t length    # calls in each record


cdef enum:
    ACROSS = 64  # SK_ACROSS of cross.h
    CALLS_IN_BYTE = 4


cdef inline Py_ssize_t record_bytes(Py_ssize_t n) noexcept nogil:
    return (n + CALLS_IN_BYTE - 1) // CALLS_IN_BYTE


cdef double record_dot(Py_ssize_t n, const void* record, double fill, const double* v) noexcept nogil
cdef void record_axpy(Py_ssize_t n, double a, const void* record, double fill, const double* weights,
                      double* v) noexcept nogil
cdef int record_dots(Records records, const double* V, Py_ssize_t k, double* out, int threads) except -1 nogil
cdef int record_cross(Records records, Records few, const double* weights, double* out, int threads) except -1 nogil
cdef void record_combine(Records records, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil
