# Products with k adjacent vectors of length d, the rows of Q.
cdef extern from "_polyhedral/span.h" nogil:
    # out = Q x
    void span_dots "sk_span_dots"(Py_ssize_t k, Py_ssize_t d, const double* Q, const double* x, double* out)
    # x -= Q' a
    void span_subtract "sk_span_subtract"(Py_ssize_t k, Py_ssize_t d, const double* Q, const double* a, double* x)
