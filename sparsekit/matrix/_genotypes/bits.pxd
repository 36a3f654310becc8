# Kernels over a list of addresses of lines of two-bit calls.

cdef struct Calls:
    const Py_ssize_t* addresses
    const double* fills  # what a missing call stands for in each line
    Py_ssize_t count
    Py_ssize_t length


cdef enum:
    ACROSS = 64  # SK_ACROSS of cross.h


cdef double call_dot(Py_ssize_t n, const void* line, double fill, const double* v) noexcept nogil
# v += a * weights * line, where NULL weights are ones.
cdef void call_axpy(Py_ssize_t n, double a, const void* line, double fill, const double* weights,
                    double* v) noexcept nogil
# out[j, r] = calls[j] . V[r]. V is k x length.
cdef int call_dots(Calls calls, const double* V, Py_ssize_t k, double* out, int threads) except -1 nogil
# out[j, r] = calls[j] . few[r] over the samples whose weight is not zero, for at most ACROSS lines in `few`.
cdef int call_cross(Calls calls, Calls few, const double* weights, double* out, int threads) except -1 nogil
# out[r] += sum_j A[j, r] calls[j]. A is count x k and out is k x length.
cdef void call_combine(Calls calls, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil
