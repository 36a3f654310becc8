"""Products and moments of a matrix in canonical compressed-column form."""

import numpy as np

from cython.parallel cimport prange

from ..._core.buffers cimport Arena
from ..._core.openmp cimport team, useful_threads
from .._dense.lines cimport PANEL, fill_panel


cdef class Panel(Arena):
    cdef double* entries


def dots(const double[::1] data, const index[::1] rows, const index[::1] starts, const Py_ssize_t[::1] columns,
         const double[:, ::1] V, int threads):
    """X[:, columns].T @ V.T"""
    cdef Py_ssize_t j, at, size, width, first = 0, k = V.shape[0], n = V.shape[1], last = starts[starts.shape[0] - 1]
    result = np.zeros((columns.shape[0], k))
    cdef double[:, ::1] out = result
    cdef Panel panel = Panel()
    panel.enlarge(&panel.entries, n * PANEL * (k > 1), sizeof(double))
    threads = useful_threads(<double>last * k, threads)
    while last and first < k:
        width = min(k - first, <Py_ssize_t>PANEL)
        if width > 1:
            fill_panel(&V[first, 0], n, width, panel.entries, threads)
        for j in prange(columns.shape[0], nogil=True, num_threads=team(threads), schedule="dynamic", chunksize=256):
            at = starts[columns[j]]
            size = starts[columns[j] + 1] - at
            if width == 1:
                out[j, first] = sparse_dot(size, &data[0] + at, &rows[0] + at, &V[first, 0])
            elif index is int32_t:
                sk_sparse_panel_dot(size, last - at, &data[0] + at, &rows[0] + at, panel.entries, width, &out[j, first])
            else:
                sk_long_sparse_panel_dot(size, last - at, &data[0] + at, &rows[0] + at, panel.entries, width,
                                         &out[j, first])
        first += width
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
            at = starts[j]
            while at < starts[j + 1] and rows[at] < anchor:
                at += 1
            if at < starts[j + 1] and rows[at] == anchor:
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
