# Products with one sparse column, which has `count` values in the given rows.

from libc.stdint cimport int32_t, int64_t


cdef extern from "matrix/_sparse/kernels.h" nogil:
    void sk_sparse_panel_dot(Py_ssize_t, Py_ssize_t, const double*, const int32_t*, const double*, Py_ssize_t, double*)
    void sk_long_sparse_panel_dot(
        Py_ssize_t, Py_ssize_t, const double*, const int64_t*, const double*, Py_ssize_t, double*)

ctypedef fused index:
    int32_t
    int64_t


cdef inline double sparse_dot(Py_ssize_t count, const double* values, const index* rows,
                              const double* v) noexcept nogil:
    """Return column . v. Four sums run side by side, so that no addition waits for the one before."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t i
    for i in range(0, count - 3, 4):
        a += values[i] * v[rows[i]]
        b += values[i + 1] * v[rows[i + 1]]
        c += values[i + 2] * v[rows[i + 2]]
        d += values[i + 3] * v[rows[i + 3]]
    for i in range(count - (count & 3), count):
        a += values[i] * v[rows[i]]
    return (a + b) + (c + d)


cdef inline void sparse_axpy(Py_ssize_t count, double a, const double* values, const int32_t* rows,
                             const double* weights, double* v) noexcept nogil:
    """Add a * weights * column to v. NULL weights are ones."""
    cdef Py_ssize_t i
    if weights:
        for i in range(count):
            v[rows[i]] += a * values[i] * weights[rows[i]]
    else:
        for i in range(count):
            v[rows[i]] += a * values[i]
