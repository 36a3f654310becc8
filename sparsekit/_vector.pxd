cdef extern from "_vector.h" nogil:
    double dot "sk_dot_double"(Py_ssize_t n, const double* x, const double* y)
    double dot_single "sk_dot_float"(Py_ssize_t n, const float* x, const double* y)
    # y += a * x
    void axpy "sk_axpy_double"(Py_ssize_t n, double a, const double* x, double* y)
    void axpy_single "sk_axpy_float"(Py_ssize_t n, double a, const float* x, double* y)
