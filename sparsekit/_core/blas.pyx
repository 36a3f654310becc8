"""The one module that calls BLAS and LAPACK. They come from SciPy, so there is nothing to link.

blas.pxd says what each of the exported functions computes.
"""

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdlib cimport free, malloc
from scipy.linalg.cython_blas cimport dgemm, dsyrk, dtrsm, sgemm, ssyrk, strsm, strsv
from scipy.linalg.cython_lapack cimport dpotrf, dsyevd, spotrf

from .openmp cimport team, useful_threads


# These were chosen by hand.
cdef enum:
    BLAS_SPEEDUP = 20        # BLAS does about this many multiply-adds in the time that a pass over memory does one,
    NARROWEST_PART = 16      # but only on a part of at least this many rows or columns
    LARGEST_UNDIVIDED = 256  # a Cholesky factoring up to this order runs on one thread


cdef inline int count_parts(double multiply_adds, Py_ssize_t width, int threads) noexcept nogil:
    """Return the number of parts, one for each thread, into which to cut a product of `width` rows or columns."""
    return useful_threads(multiply_adds / <double>BLAS_SPEEDUP, min(<Py_ssize_t>threads, width // NARROWEST_PART))


cdef int cholesky(Py_ssize_t n, floating* A, Py_ssize_t stride, int threads) noexcept nogil:
    if threads > 1 and n > LARGEST_UNDIVIDED:
        return cholesky_by_halves(n, A, stride, threads)
    cdef int order = <int>n
    cdef int a_stride = <int>stride
    cdef int info = 0
    if floating is float:
        spotrf("L", &order, A, &a_stride, &info)
    else:
        dpotrf("L", &order, A, &a_stride, &info)
    return info


cdef int cholesky_by_halves(Py_ssize_t n, floating* A, Py_ssize_t stride, int threads) noexcept nogil:
    """Factor the leading half and then its Schur complement, so that most of the work is in divisible products."""
    cdef int half = <int>n // (2 * NARROWEST_PART) * NARROWEST_PART
    cdef floating* below = A + half
    cdef floating* corner = A + half * (stride + 1)
    cdef int info = cholesky(half, A, stride, threads)
    if info:
        return info
    solve_rows(n - half, half, A, below, stride, threads)
    add_gram(False, n - half, half, -1, below, stride, corner, stride, threads)
    info = cholesky(n - half, corner, stride, threads)
    return half + info if info else 0


cdef void add_gram(bint transposed, Py_ssize_t n, Py_ssize_t k, double alpha, floating* A, Py_ssize_t a_stride,
                   floating* C, Py_ssize_t stride, int threads) noexcept nogil:
    cdef int part
    cdef int parts = count_parts(0.5 * n * n * k, n, threads)
    if parts == 1:
        add_gram_columns(transposed, 0, <int>n, <int>n, <int>k, <floating>alpha, A, <int>a_stride, C, <int>stride)
        return
    for part in prange(parts, num_threads=team(parts), schedule="static"):
        add_gram_columns(transposed, first_column(n, part, parts), first_column(n, part + 1, parts), <int>n, <int>k,
                         <floating>alpha, A, <int>a_stride, C, <int>stride)


cdef inline int first_column(Py_ssize_t n, int part, int parts) noexcept nogil:
    """Return the first column of one part of a lower triangle of order n, when all the parts have equal areas."""
    return <int>(n - <Py_ssize_t>(n * sqrt(1 - <double>part / parts)))


cdef void add_gram_columns(bint transposed, int first, int stop, int n, int k, floating alpha, floating* A,
                           int a_stride, floating* C, int stride) noexcept nogil:
    """Do the work of `add_gram` for the columns first:stop of C, which are a triangle and the rectangle below it."""
    cdef int width = stop - first
    cdef int n_below = n - stop
    cdef Py_ssize_t step = a_stride if transposed else 1
    cdef char* left = "T" if transposed else "N"
    cdef char* right = "N" if transposed else "T"
    cdef floating one = 1
    cdef floating* own = A + first * step
    cdef floating* later = A + stop * step
    cdef floating* triangle = C + first * (<Py_ssize_t>stride + 1)
    cdef floating* rectangle = triangle + width
    if floating is float:
        ssyrk("L", left, &width, &k, &alpha, own, &a_stride, &one, triangle, &stride)
        if n_below:
            sgemm(left, right, &n_below, &width, &k, &alpha, later, &a_stride, own, &a_stride, &one, rectangle, &stride)
    else:
        dsyrk("L", left, &width, &k, &alpha, own, &a_stride, &one, triangle, &stride)
        if n_below:
            dgemm(left, right, &n_below, &width, &k, &alpha, later, &a_stride, own, &a_stride, &one, rectangle, &stride)


cdef void solve_triangular(char* side, char* transposed, int m, int n, floating* L, int l_stride, floating* B,
                           int stride) noexcept nogil:
    """Multiply B, of shape (m, n), by inv(L) ("N") or inv(L.T) ("T"), from the left ("L") or the right ("R")."""
    cdef floating one = 1
    if floating is float:
        strsm(side, "L", transposed, "N", &m, &n, &one, L, &l_stride, B, &stride)
    else:
        dtrsm(side, "L", transposed, "N", &m, &n, &one, L, &l_stride, B, &stride)


cdef void solve_rows(Py_ssize_t m, Py_ssize_t n, floating* L, floating* B, Py_ssize_t stride,
                     int threads) noexcept nogil:
    cdef Py_ssize_t part, first, stop
    cdef int parts = count_parts(0.5 * m * n * n, m, threads)
    for part in prange(parts, num_threads=team(parts), schedule="static"):
        first = m * part // parts
        stop = m * (part + 1) // parts
        solve_triangular("R", "T", <int>(stop - first), <int>n, L, <int>stride, B + first, <int>stride)


cdef void solve_columns(bint transposed, Py_ssize_t n, Py_ssize_t k, float* L, float* B, Py_ssize_t stride,
                        int threads) noexcept nogil:
    cdef int order = <int>n
    cdef int step = 1
    cdef Py_ssize_t part, first, stop
    cdef char* form = "T" if transposed else "N"
    if k == 1:
        strsv("L", form, "N", &order, L, &order, B, &step)
        return
    cdef int parts = count_parts(0.5 * k * n * n, k, threads)
    for part in prange(parts, num_threads=team(parts), schedule="static"):
        first = k * part // parts
        stop = k * (part + 1) // parts
        solve_triangular("L", form, order, <int>(stop - first), L, order, B + first * stride, <int>stride)


cdef int eigenvectors(Py_ssize_t n, double* A, double* values) noexcept nogil:
    cdef int order = <int>n
    cdef int info = -1
    # LAPACK documents these sizes for the two workspaces, which here share one allocation.
    cdef int n_doubles = 1 + 6 * order + 2 * order * order
    cdef int n_integers = 3 + 5 * order
    cdef double* work = <double*>malloc((<size_t>n_doubles + n_integers) * sizeof(double))
    if work:
        dsyevd("V", "L", &order, A, &order, values, work, &n_doubles, <int*>(work + n_doubles), &n_integers, &info)
    free(work)
    return info
