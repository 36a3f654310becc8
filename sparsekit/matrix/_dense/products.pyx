"""Threaded products and moments of a dense matrix, in float32 or float64, with sums in float64.

The kernels see a list of the addresses of contiguous columns. A matrix with contiguous rows is given to them as its
transpose, so that the two products change places:

    dots       out[j, r] = column j . V[r]              V is (k, length) and out is (count, k)
    combine    out[r] += sum_j A[j, r] * column j       A is (count, k) and out is (k, length)

For `dots` with several vectors, PANEL of them at a time are first laid out by rows, as a (length, PANEL) *panel*. One
reading of the columns then serves them all. Threads share out the columns for `dots`, and the rows for `combine`.
"""

import numpy as np

from cython.parallel cimport prange

from ..._core.openmp cimport team, useful_threads
from ..._core.vector cimport standardise, total


cdef extern from "matrix/_dense/kernels.h" nogil:
    ctypedef const double* const* Doubles "const double *const *"
    ctypedef const float* const* Singles "const float *const *"
    void sk_dots_double(Py_ssize_t, Py_ssize_t, Doubles, const double*, double*)
    void sk_dots_float(Py_ssize_t, Py_ssize_t, Singles, const double*, double*)
    void sk_panel_dots_double(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Doubles, const double*, Py_ssize_t, double*, Py_ssize_t)
    void sk_panel_dots_float(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Singles, const double*, Py_ssize_t, double*, Py_ssize_t)
    void sk_combine_double(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Doubles, const double*, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t)
    void sk_combine_float(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Singles, const double*, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t)
    void sk_panel_combine_double(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Doubles, const double*, Py_ssize_t, double*, Py_ssize_t)
    void sk_panel_combine_float(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Singles, const double*, Py_ssize_t, double*, Py_ssize_t)
    void sk_column_moments_double(Py_ssize_t, const double*, const double*, double, double*)
    void sk_column_moments_float(Py_ssize_t, const float*, const double*, double, double*)
    void sk_row_moments_double(Py_ssize_t, const double*, double, const double*, double*, double*)
    void sk_row_moments_float(Py_ssize_t, const float*, double, const double*, double*, double*)


ctypedef fused real:
    float
    double

cdef enum:
    MOST_SUMS = 64           # threads in `long_total`, whose sums are kept on the stack
    PANEL_ROWS = 2048        # that stay in the second-level cache
    FIRST_CACHE_OUT = 3072   # output values that stay in the first-level cache
    SECOND_CACHE_OUT = 24576  # and in the second
    TILE_RESULTS = 4         # SK_TILE_RESULTS of kernels.h; with fewer, the plain kernel is used
    ROW_MULTIPLE = 24        # both combining kernels take this many rows without a remainder
    LEAST_TILED_ROWS = 240   # at a time, however many results there are; chosen by hand

cdef double PANEL_ENTRY_COST = 1.5  # to lay out one entry, in multiply-adds; chosen by hand


cdef void fill_panel(const double* V, Py_ssize_t n, Py_ssize_t width, double* panel, int threads) noexcept nogil:
    """Lay out the (width, n) array V as an (n, PANEL) panel, padded with zeros."""
    cdef Py_ssize_t part
    threads = useful_threads(PANEL_ENTRY_COST * <double>PANEL * n, threads)
    if threads == 1:
        fill_panel_rows(V, n, 0, n, width, panel)
        return
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        fill_panel_rows(V, n, n * part // threads, n * (part + 1) // threads, width, panel)


cdef void fill_panel_rows(const double* V, Py_ssize_t n, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t width,
                          double* panel) noexcept nogil:
    cdef Py_ssize_t i, r
    for i in range(start, stop):
        for r in range(PANEL):
            panel[i * PANEL + r] = V[r * n + i] if r < width else 0


cdef void dense_dots(DenseColumns columns, const double* V, Py_ssize_t k, double* panel, double* out,
                     int threads) noexcept nogil:
    """Set out[j, r] = column j . V[r]. `panel` is scratch for length * PANEL values, and is unused if k is 1."""
    cdef Py_ssize_t width, part
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t n = columns.length
    cdef Py_ssize_t count = columns.count
    cdef const double* vectors = V if k == 1 else panel
    threads = useful_threads(<double>count * n * k, threads)
    while first < k:
        width = min(k - first, <Py_ssize_t>PANEL)
        if k > 1:
            fill_panel(V + first * n, n, width, panel, threads)
        if threads == 1:
            dots_part(columns, 0, count, vectors, width, out + first, k)
        else:
            for part in prange(threads, num_threads=team(threads), schedule="static"):
                dots_part(columns, count * part // threads, count * (part + 1) // threads, vectors, width,
                          out + first, k)
        first += width


cdef void dots_part(DenseColumns columns, Py_ssize_t start, Py_ssize_t stop, const double* vectors, Py_ssize_t width,
                    double* out, Py_ssize_t k) noexcept nogil:
    """Multiply the columns from `start` to `stop` by one vector if k is 1, and otherwise by a panel of `width`."""
    cdef const Py_ssize_t* x = columns.addresses + start
    cdef Py_ssize_t rows
    cdef Py_ssize_t row = 0
    if k == 1:
        if columns.single:
            sk_dots_float(columns.length, stop - start, <Singles>x, vectors, out + start)
        else:
            sk_dots_double(columns.length, stop - start, <Doubles>x, vectors, out + start)
        return
    while row < columns.length:
        rows = columns.length - row
        if rows >= 2 * PANEL_ROWS:  # so the last stretch is never a short one
            rows = PANEL_ROWS
        if columns.single:
            sk_panel_dots_float(row, rows, stop - start, <Singles>x, vectors, width, out + start * k, k)
        else:
            sk_panel_dots_double(row, rows, stop - start, <Doubles>x, vectors, width, out + start * k, k)
        row += rows


cdef void dense_combine(DenseColumns columns, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil:
    """Add sum_j A[j, r] * column j to out[r]."""
    cdef Py_ssize_t part
    cdef Py_ssize_t n = columns.length
    threads = useful_threads(<double>columns.count * n * k, threads)
    if threads == 1:
        combine_part(columns, 0, n, A, k, out)
    else:
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            combine_part(columns, n * part // threads, n * (part + 1) // threads, A, k, out)


cdef void combine_part(DenseColumns columns, Py_ssize_t start, Py_ssize_t stop, const double* A, Py_ssize_t k,
                       double* out) noexcept nogil:
    """Combine the rows from `start` to `stop`, in stretches whose results stay in cache."""
    cdef const Py_ssize_t* x = columns.addresses
    cdef bint is_tiled = k >= TILE_RESULTS
    cdef Py_ssize_t rows, step
    if is_tiled:
        step = max(SECOND_CACHE_OUT // k // ROW_MULTIPLE * ROW_MULTIPLE, <Py_ssize_t>LEAST_TILED_ROWS)
    else:
        step = FIRST_CACHE_OUT // k // ROW_MULTIPLE * ROW_MULTIPLE
    while start < stop:
        rows = min(step, stop - start)
        if is_tiled and columns.single:
            sk_panel_combine_float(start, rows, columns.count, <Singles>x, A, k, out + start, columns.length)
        elif is_tiled:
            sk_panel_combine_double(start, rows, columns.count, <Doubles>x, A, k, out + start, columns.length)
        elif columns.single:
            sk_combine_float(start, rows, columns.count, <Singles>x, A, k, k, out + start, columns.length)
        else:
            sk_combine_double(start, rows, columns.count, <Doubles>x, A, k, k, out + start, columns.length)
        start += rows


cdef void dot_columns(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* addresses, const double* v,
                      double* out) noexcept nogil:
    """Set out[j] = column j . v, for `count` float64 columns of length n."""
    sk_dots_double(n, count, <Doubles>addresses, v, out)


cdef void add_columns(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* addresses, const double* A, Py_ssize_t k,
                      double* out) noexcept nogil:
    """Add sum_j A[j, r] * column j to out[r], for `count` float64 columns of length n."""
    sk_combine_double(0, n, count, <Doubles>addresses, A, k, k, out, n)


cdef double long_total(Py_ssize_t n, const double* x, int threads) noexcept nogil:
    """Return the sum of x."""
    cdef double[MOST_SUMS] sums
    cdef Py_ssize_t part, start
    threads = useful_threads(n, min(threads, <int>MOST_SUMS))
    if threads == 1:
        return total(n, x)
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        start = n * part // threads
        sums[part] = total(n * (part + 1) // threads - start, x + start)
    return total(threads, sums)


cdef void long_shift(Py_ssize_t n, double shift, const double* x, double* out, int threads) noexcept nogil:
    """Set out = x + shift. The two may be the same vector."""
    cdef Py_ssize_t part, start
    threads = useful_threads(n, threads)
    if threads == 1:
        standardise(n, -shift, 1, x, out)
        return
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        start = n * part // threads
        standardise(n * (part + 1) // threads - start, -shift, 1, x + start, out + start)


def addresses_of(array, rows=None):
    """Return the addresses at which the given rows of a 2-D array start. By default they are all its rows."""
    if rows is None:
        rows = np.arange(array.shape[0], dtype=np.intp)
    return array.__array_interface__["data"][0] + rows * array.strides[0]


def dots(array, rows, const double[:, ::1] V, int threads):
    """Return array[rows] @ V.T, for an array with contiguous rows."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    cdef Py_ssize_t count = addresses.shape[0]
    cdef Py_ssize_t k = V.shape[0]
    cdef Py_ssize_t n = V.shape[1]
    if count == 0 or k == 0 or n == 0:
        return np.zeros((count, k))
    result = np.empty((count, k))
    cdef double[:, ::1] out = result
    cdef double[::1] panel = np.empty(n * PANEL if k > 1 else 1)
    cdef DenseColumns columns = DenseColumns(&addresses[0], count, n, array.itemsize == sizeof(float))
    with nogil:
        dense_dots(columns, &V[0, 0], k, &panel[0], &out[0, 0], threads)
    return result


def combine(array, rows, const double[:, ::1] A, int threads):
    """Return A.T @ array[rows], for an array with contiguous rows."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    result = np.zeros((A.shape[1], array.shape[1]))
    if result.size == 0 or A.shape[0] == 0:
        return result
    cdef double[:, ::1] out = result
    cdef bint single = array.itemsize == sizeof(float)
    cdef DenseColumns columns = DenseColumns(&addresses[0], addresses.shape[0], out.shape[1], single)
    with nogil:
        dense_combine(columns, &A[0, 0], A.shape[1], &out[0, 0], threads)
    return result


def moments(const real[:, :] X, bint by_column, const double[::1] weights, const double[::1] origin, int threads):
    """Return the weighted column sums of X - origin and of its square, with shape (2, p).

    X has contiguous columns if `by_column`, and otherwise contiguous rows. Threads share out the columns.
    """
    cdef Py_ssize_t i, j, part, start, width
    cdef Py_ssize_t n = X.shape[0]
    cdef Py_ssize_t p = X.shape[1]
    result = np.zeros((p, 2)) if by_column else np.zeros((2, p))
    cdef double[:, ::1] sums = result
    threads = useful_threads(<double>n * p, threads)
    if by_column:
        for j in prange(p, nogil=True, num_threads=team(threads), schedule="static"):
            if real is float:
                sk_column_moments_float(n, &X[0, j], &weights[0], origin[j], &sums[j, 0])
            else:
                sk_column_moments_double(n, &X[0, j], &weights[0], origin[j], &sums[j, 0])
        return result.T
    for part in prange(threads, nogil=True, num_threads=team(threads), schedule="static"):
        start = p * part // threads
        width = p * (part + 1) // threads - start
        if width == 0:
            continue
        for i in range(n):
            if real is float:
                sk_row_moments_float(width, &X[i, start], weights[i], &origin[start], &sums[0, start], &sums[1, start])
            else:
                sk_row_moments_double(width, &X[i, start], weights[i], &origin[start], &sums[0, start], &sums[1, start])
    return result
