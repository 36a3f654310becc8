"""The one module that calls BLAS and LAPACK. They come from SciPy, so there is nothing to link."""

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdlib cimport free, malloc
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, sgemm, ssyrk, strsm, strsv
from scipy.linalg.cython_lapack cimport dpotrf, dsyevd, spotrf

from .openmp cimport team, useful_threads


cdef inline int sharing(double multiply_adds, Py_ssize_t lines, int threads) noexcept nogil:
    """BLAS is some twenty times quicker than a pass over memory, but only on wide enough pieces."""
    return useful_threads(multiply_adds / 20, min(<Py_ssize_t>threads, lines // 16))


cdef int cholesky(Py_ssize_t n, floating* A, Py_ssize_t stride, int threads) noexcept nogil:
    cdef int order = <int>n, apart = <int>stride, info = 0, half = <int>n // 32 * 16
    cdef floating* corner = A + half * (stride + 1)
    if threads > 1 and n > 256:
        info = cholesky(half, A, stride, threads)
        if info:
            return info
        solve_rows(n - half, half, A, A + half, stride, threads)
        add_gram(False, n - half, half, -1, A + half, stride, corner, stride, threads)
        info = cholesky(n - half, corner, stride, threads)
        return half + info if info else 0
    if floating is float:
        spotrf("L", &order, A, &apart, &info)
    else:
        dpotrf("L", &order, A, &apart, &info)
    return info


cdef void add_gram(bint transposed, Py_ssize_t n, Py_ssize_t k, double alpha, floating* A, Py_ssize_t a_stride,
                   floating* C, Py_ssize_t stride, int threads) noexcept nogil:
    cdef int part
    threads = sharing(0.5 * n * n * k, n, threads)
    if threads == 1:
        add_gram_columns(transposed, 0, <int>n, <int>n, <int>k, <floating>alpha, A, <int>a_stride, C, <int>stride)
        return
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        add_gram_columns(transposed, first_column(n, part, threads), first_column(n, part + 1, threads), <int>n, <int>k,
                         <floating>alpha, A, <int>a_stride, C, <int>stride)


cdef inline int first_column(Py_ssize_t n, int part, int parts) noexcept nogil:
    """Of one of the parts of equal area in a lower triangle."""
    return <int>(n - <Py_ssize_t>(n * sqrt(1 - <double>part / parts)))


cdef void add_gram_columns(bint transposed, int first, int stop, int n, int k, floating alpha, floating* A,
                           int a_stride, floating* C, int stride) noexcept nogil:
    cdef int width = stop - first, below = n - stop
    cdef Py_ssize_t step = a_stride if transposed else 1
    cdef char* left = "T" if transposed else "N"
    cdef char* right = "N" if transposed else "T"
    cdef floating one = 1
    cdef floating* own = A + first * step
    C += first * (<Py_ssize_t>stride + 1)
    if floating is float:
        ssyrk("L", left, &width, &k, &alpha, own, &a_stride, &one, C, &stride)
        if below:
            sgemm(left, right, &below, &width, &k, &alpha, A + stop * step, &a_stride, own, &a_stride, &one, C + width,
                  &stride)
    else:
        dsyrk("L", left, &width, &k, &alpha, own, &a_stride, &one, C, &stride)
        if below:
            dgemm(left, right, &below, &width, &k, &alpha, A + stop * step, &a_stride, own, &a_stride, &one, C + width,
                  &stride)


cdef void solve_triangular(char* side, char* transposed, int m, int n, floating* L, int l_stride, floating* B,
                           int stride) noexcept nogil:
    cdef floating one = 1
    if floating is float:
        strsm(side, "L", transposed, "N", &m, &n, &one, L, &l_stride, B, &stride)
    else:
        dtrsm(side, "L", transposed, "N", &m, &n, &one, L, &l_stride, B, &stride)


cdef void solve_rows(Py_ssize_t m, Py_ssize_t n, floating* L, floating* B, Py_ssize_t stride,
                     int threads) noexcept nogil:
    cdef Py_ssize_t part, first
    threads = sharing(0.5 * m * n * n, m, threads)
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        first = m * part // threads
        solve_triangular("R", "T", <int>(m * (part + 1) // threads - first), <int>n, L, <int>stride, B + first,
                         <int>stride)


cdef void solve_columns(bint transposed, Py_ssize_t n, Py_ssize_t k, float* L, float* B, Py_ssize_t stride,
                        int threads) noexcept nogil:
    cdef int order = <int>n, step = 1
    cdef Py_ssize_t part, first
    cdef char* form = "T" if transposed else "N"
    if k == 1:
        strsv("L", form, "N", &order, L, &order, B, &step)
        return
    threads = sharing(0.5 * k * n * n, k, threads)
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        first = k * part // threads
        solve_triangular("L", form, order, <int>(k * (part + 1) // threads - first), L, order, B + first * stride,
                         <int>stride)


cdef int eigenvectors(Py_ssize_t n, double* A, double* values) noexcept nogil:
    cdef int order = <int>n, n_work = 1 + 6 * order + 2 * order * order, n_index = 3 + 5 * order, info = -1
    cdef double* work = <double*>malloc((<size_t>n_work + n_index) * sizeof(double))
    if work:
        dsyevd("V", "L", &order, A, &order, values, work, &n_work, <int*>(work + n_work), &n_index, &info)
    free(work)
    return info
