# Vectors as long as a slope. Most are so short that a call would cost more than the arithmetic.

from sparsekit._vector cimport axpy, dot


cdef inline double short_dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    if n >= 12:
        return dot(n, x, y)
    for k in range(n):
        total += x[k] * y[k]
    return total


cdef inline void short_axpy(Py_ssize_t n, double a, const double* x, double* y) noexcept nogil:
    cdef Py_ssize_t k
    if n >= 12:
        axpy(n, a, x, y)
    else:
        for k in range(n):
            y[k] += a * x[k]


cdef inline int useful_threads(double flops, int threads) noexcept nogil:
    return <int>max(1.0, min(<double>threads, flops / 1e5))
