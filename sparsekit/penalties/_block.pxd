# A block's Hessian is (Q' diag(values) Q) kron (the identity of order `copies`). Q is `vectors`, stored by rows.
cdef struct Spectrum:
    Py_ssize_t order
    Py_ssize_t copies
    const double* values
    const double* vectors


cdef int decompose(Py_ssize_t d, double* matrix, double* values, double* vectors) except -1 nogil
cdef void to_eigenbasis(const Spectrum* spectrum, const double* x, double* out) noexcept nogil
cdef void from_eigenbasis(const Spectrum* spectrum, const double* x, double* out) noexcept nogil
cdef double solve_norm(Py_ssize_t d, const double* s, const double* squares, double t, double guess) noexcept nogil
cdef bint block_step(const Spectrum* spectrum, const double* x, const double* gradient, double t, double ridge,
                     double* step, double* work) noexcept nogil
