"""Threaded products with a dense matrix, seen as a list of its contiguous columns or rows."""

import numpy as np

from cython.parallel cimport prange

from ..._core.openmp cimport team, useful_threads
from ..._core.vector cimport standardise, total


cdef extern from "matrix/_dense/kernels.h" nogil:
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
    MOST_SUMS = 64
    STRETCH = 2048  # rows of a panel that stay in the second-level cache
    SEGMENT = 3072  # output values that stay in the first-level cache; eight times as many stay in the second


cdef void dots_part(Lines lines, Py_ssize_t start, Py_ssize_t stop, const double* V, Py_ssize_t width,
                    double* out, Py_ssize_t k) noexcept nogil:
    cdef const Py_ssize_t* x = lines.addresses + start
    cdef Py_ssize_t row = 0, rows
    if k == 1 and lines.single:
        sk_dots_float(lines.length, stop - start, <Singles>x, V, out + start)
    elif k == 1:
        sk_dots_double(lines.length, stop - start, <Doubles>x, V, out + start)
    while k > 1 and row < lines.length:
        rows = lines.length - row if lines.length - row < 2 * STRETCH else STRETCH
        if lines.single:
            sk_panel_dots_float(row, rows, stop - start, <Singles>x, V, width, out + start * k, k)
        else:
            sk_panel_dots_double(row, rows, stop - start, <Doubles>x, V, width, out + start * k, k)
        row += rows


cdef void fill_panel(const double* V, Py_ssize_t n, Py_ssize_t width, double* panel, int threads) noexcept nogil:
    cdef Py_ssize_t part
    threads = useful_threads(1.5 * PANEL * n, threads)
    if threads == 1:
        fill_rows(V, n, 0, n, width, panel)
        return
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        fill_rows(V, n, n * part // threads, n * (part + 1) // threads, width, panel)


cdef void fill_rows(const double* V, Py_ssize_t n, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t width,
                    double* panel) noexcept nogil:
    cdef Py_ssize_t i, r
    for i in range(start, stop):
        for r in range(PANEL):
            panel[i * PANEL + r] = V[r * n + i] if r < width else 0


cdef void line_dots(Lines lines, const double* V, Py_ssize_t k, double* panel, double* out, int threads) noexcept nogil:
    cdef Py_ssize_t first = 0, width, part, n = lines.length, count = lines.count
    cdef const double* source = V if k == 1 else panel
    threads = useful_threads(<double>lines.count * lines.length * k, threads)
    while first < k:
        width = min(k - first, <Py_ssize_t>PANEL)
        if k > 1:
            fill_panel(V + first * n, n, width, panel, threads)
        if threads == 1:
            dots_part(lines, 0, count, source, width, out + first, k)
        else:
            for part in prange(threads, num_threads=team(threads), schedule="static"):
                dots_part(lines, count * part // threads, count * (part + 1) // threads, source, width, out + first, k)
        first += width


cdef void combine_part(Lines lines, Py_ssize_t start, Py_ssize_t stop, const double* A, Py_ssize_t k,
                       double* out) noexcept nogil:
    cdef Py_ssize_t n, step = SEGMENT // k // 24 * 24 if k < 4 else max(8 * SEGMENT // k // 24 * 24, 240)
    while start < stop:
        n = min(step, stop - start)
        if k >= 4 and lines.single:
            sk_panel_combine_float(start, n, lines.count, <Singles>lines.addresses, A, k, out + start, lines.length)
        elif k >= 4:
            sk_panel_combine_double(start, n, lines.count, <Doubles>lines.addresses, A, k, out + start, lines.length)
        elif lines.single:
            sk_combine_float(start, n, lines.count, <Singles>lines.addresses, A, k, k, out + start, lines.length)
        else:
            sk_combine_double(start, n, lines.count, <Doubles>lines.addresses, A, k, k, out + start, lines.length)
        start += n


cdef void line_combine(Lines lines, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil:
    cdef Py_ssize_t part, n = lines.length
    threads = useful_threads(<double>lines.count * lines.length * k, threads)
    if threads == 1:
        combine_part(lines, 0, n, A, k, out)
    else:
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            combine_part(lines, n * part // threads, n * (part + 1) // threads, A, k, out)


cdef void dot_lines(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* lines, const double* v,
                    double* out) noexcept nogil:
    sk_dots_double(n, count, <Doubles>lines, v, out)


cdef void add_lines(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* lines, const double* A, Py_ssize_t k,
                    double* out) noexcept nogil:
    sk_combine_double(0, n, count, <Doubles>lines, A, k, k, out, n)


cdef double long_total(Py_ssize_t n, const double* x, int threads) noexcept nogil:
    cdef double[MOST_SUMS] sums
    cdef Py_ssize_t part
    threads = useful_threads(n, min(threads, <int>MOST_SUMS))
    if threads == 1:
        return total(n, x)
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        sums[part] = total(n * (part + 1) // threads - n * part // threads, x + n * part // threads)
    return total(threads, sums)


cdef void long_shift(Py_ssize_t n, double shift, const double* x, double* out, int threads) noexcept nogil:
    cdef Py_ssize_t part, start
    threads = useful_threads(n, threads)
    if threads == 1:
        standardise(n, -shift, 1, x, out)
        return
    for part in prange(threads, num_threads=team(threads), schedule="static"):
        start = n * part // threads
        standardise(n * (part + 1) // threads - start, -shift, 1, x + start, out + start)


def addresses_of(array, rows=None):
    """Where the given rows (all by default) of a 2-D array start."""
    if rows is None:
        rows = np.arange(array.shape[0], dtype=np.intp)
    return array.__array_interface__["data"][0] + rows * array.strides[0]


def dots(array, rows, const double[:, ::1] V, int threads):
    """array[rows] @ V.T, for an array with contiguous rows."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    result = (np.empty if V.shape[1] else np.zeros)((addresses.shape[0], V.shape[0]))
    if result.size == 0 or V.shape[1] == 0:
        return result
    cdef double[:, ::1] out = result
    cdef double[::1] panel = np.empty(V.shape[1] * PANEL if V.shape[0] > 1 else 1)
    cdef Lines lines = Lines(&addresses[0], addresses.shape[0], V.shape[1], array.itemsize == 4)
    with nogil:
        line_dots(lines, &V[0, 0], V.shape[0], &panel[0], &out[0, 0], threads)
    return result


def combine(array, rows, const double[:, ::1] A, int threads):
    """A.T @ array[rows], for an array with contiguous rows."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    result = np.zeros((A.shape[1], array.shape[1]))
    if result.size == 0 or A.shape[0] == 0:
        return result
    cdef double[:, ::1] out = result
    cdef Lines lines = Lines(&addresses[0], addresses.shape[0], out.shape[1], array.itemsize == 4)
    with nogil:
        line_combine(lines, &A[0, 0], A.shape[1], &out[0, 0], threads)
    return result


def moments(const real[:, :] X, bint by_column, const double[::1] weights, const double[::1] origin, int threads):
    """Weighted sums of X - origin and of its square, for X with contiguous columns or else contiguous rows."""
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], i, j, start, width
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
    for j in prange(threads, nogil=True, num_threads=team(threads), schedule="static"):
        start = p * j // threads
        width = p * (j + 1) // threads - start
        for i in range(n if width else 0):
            if real is float:
                sk_row_moments_float(width, &X[i, start], weights[i], &origin[start], &sums[0, start], &sums[1, start])
            else:
                sk_row_moments_double(width, &X[i, start], weights[i], &origin[start], &sums[0, start], &sums[1, start])
    return result
