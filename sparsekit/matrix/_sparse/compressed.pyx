"""Products and moments of a matrix in canonical compressed-column form."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int32_t, int64_t

from ..._core.openmp cimport useful_threads
from ..._core.vector cimport prefetch


ctypedef fused index:
    int32_t
    int64_t


cdef inline void column_dots(const double* data, const index* rows, Py_ssize_t start, Py_ssize_t stop,
                             const double* V, Py_ssize_t k, double* out) noexcept nogil:
    cdef Py_ssize_t at, r
    cdef double entry, total = 0
    cdef const double* row
    if k == 1:
        for at in range(start, stop):
            total += data[at] * V[rows[at]]
        out[0] = total
        return
    for at in range(start, stop):
        row = V + rows[min(at + 16, stop - 1)] * k
        prefetch(row)
        prefetch(row + k - 1)
        entry, row = data[at], V + rows[at] * k
        for r in range(k):
            out[r] += entry * row[r]


def dots(const double[::1] data, const index[::1] rows, const index[::1] starts, const Py_ssize_t[::1] columns,
         const double[:, ::1] V, int threads):
    """X[:, columns].T @ V"""
    cdef Py_ssize_t j, k = V.shape[1]
    result = np.zeros((columns.shape[0], k))
    cdef double[:, ::1] out = result
    if data.shape[0] and k:
        threads = useful_threads(<double>data.shape[0] * k, threads)
        for j in prange(columns.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=256):
            column_dots(&data[0], &rows[0], starts[columns[j]], starts[columns[j] + 1], &V[0, 0], k, &out[j, 0])
    return result


def moments(const double[::1] data, const index[::1] rows, const index[::1] starts, const double[::1] weights,
            Py_ssize_t anchor):
    """Row `anchor` of X, and the weighted sums of X minus that row and of its square."""
    cdef Py_ssize_t j, at, stored, positive = np.count_nonzero(weights)
    cdef double origin, first, second, w, d, unstored
    result = np.empty((3, starts.shape[0] - 1))
    cdef double[:, ::1] out = result
    with nogil:
        for j in range(out.shape[1]):
            origin, first, second, unstored, stored = 0, 0, 0, 1, 0
            for at in range(starts[j], starts[j + 1]):
                if rows[at] == anchor:
                    origin = data[at]
            for at in range(starts[j], starts[j + 1]):
                w, d = weights[rows[at]], data[at] - origin
                first += w * d
                second += w * d * d
                unstored -= w
                stored += w > 0
            if stored == positive:
                unstored = 0
            out[0, j] = origin
            out[1, j] = first - unstored * origin
            out[2, j] = second + unstored * origin * origin
    return result
