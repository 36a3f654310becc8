"""The one module that calls BLAS and LAPACK. They come from SciPy, so there is nothing to link."""

from libc.stdlib cimport free, malloc
from scipy.linalg.cython_blas cimport dsyrk, dtrsm, ssyrk, strsm, strsv
from scipy.linalg.cython_lapack cimport dpotrf, dsyevd, spotrf


cdef int cholesky(Py_ssize_t n, double* A, Py_ssize_t stride) noexcept nogil:
    cdef int order = <int>n, apart = <int>stride, info = 0
    dpotrf("L", &order, A, &apart, &info)
    return info


cdef int cholesky_single(Py_ssize_t n, float* A, Py_ssize_t stride) noexcept nogil:
    cdef int order = <int>n, apart = <int>stride, info = 0
    spotrf("L", &order, A, &apart, &info)
    return info


cdef void add_gram(bint transposed, Py_ssize_t n, Py_ssize_t k, double alpha, const double* A, Py_ssize_t a_stride,
                   double* C, Py_ssize_t stride) noexcept nogil:
    cdef int order = <int>n, depth = <int>k, a_apart = <int>a_stride, apart = <int>stride
    cdef double one = 1
    dsyrk("L", "T" if transposed else "N", &order, &depth, &alpha, <double*>A, &a_apart, &one, C, &apart)


cdef void add_gram_single(bint transposed, Py_ssize_t n, Py_ssize_t k, const float* A, Py_ssize_t a_stride, float* C,
                          Py_ssize_t stride) noexcept nogil:
    cdef int order = <int>n, depth = <int>k, a_apart = <int>a_stride, apart = <int>stride
    cdef float one = 1
    ssyrk("L", "T" if transposed else "N", &order, &depth, &one, <float*>A, &a_apart, &one, C, &apart)


cdef void solve_rows(Py_ssize_t m, Py_ssize_t n, const double* L, double* B, Py_ssize_t stride) noexcept nogil:
    cdef int rows = <int>m, order = <int>n, apart = <int>stride
    cdef double one = 1
    dtrsm("R", "L", "T", "N", &rows, &order, &one, <double*>L, &apart, B, &apart)


cdef void solve_columns_single(bint transposed, Py_ssize_t n, Py_ssize_t k, const float* L, float* B,
                               Py_ssize_t stride) noexcept nogil:
    cdef int order = <int>n, count = <int>k, apart = <int>stride, step = 1
    cdef float one = 1
    if k == 1:
        strsv("L", "T" if transposed else "N", "N", &order, <float*>L, &order, B, &step)
    else:
        strsm("L", "L", "T" if transposed else "N", "N", &order, &count, &one, <float*>L, &order, B, &apart)


cdef int eigenvectors(Py_ssize_t n, double* A, double* values) noexcept nogil:
    cdef int order = <int>n, n_work = 1 + 6 * order + 2 * order * order, n_index = 3 + 5 * order, info = -1
    cdef double* work = <double*>malloc((<size_t>n_work + n_index) * sizeof(double))
    if work:
        dsyevd("V", "L", &order, A, &order, values, work, &n_work, <int*>(work + n_work), &n_index, &info)
    free(work)
    return info
