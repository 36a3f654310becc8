# What compiled loops may ask of a family. Every vector here has shape (K, n): one row for each response.

cdef class Hessian:
    cdef Py_ssize_t size       # K * n
    cdef double[::1] diagonal  # the Hessian itself if is_diagonal, otherwise a diagonal matrix above it
    cdef readonly bint is_diagonal
    cdef bint is_pairwise  # in each row it is a sum over pairs of responses, of a weight times (e_k - e_l)(e_k - e_l)'

    cdef int update(self, const double* eta) except -1 nogil
    cdef int apply(self, const double* v, double* out) except -1 nogil
    cdef void pair_weights(self, Py_ssize_t k, Py_ssize_t other, double* out) noexcept nogil


cdef class Loss:
    cdef readonly Py_ssize_t n, K
    cdef readonly bint quadratic  # the Hessian is constant, and the same diagonal for every response
    cdef double cost    # the work of `evaluate`, for each entry of eta
    cdef int threads    # the most that `evaluate` may use
    cdef bint relative  # adding one vector to every response's eta changes nothing
    cdef const double[::1] weights

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil
    cpdef Hessian hessian(self)
