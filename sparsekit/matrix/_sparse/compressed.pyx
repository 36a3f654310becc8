"""Products and moments of a matrix in canonical compressed-column form.

Column j has the values ``data[starts[j]:starts[j + 1]]``, in the increasing rows at the same places of ``rows``. The
two index arrays have one type, of 32 or 64 bits. Several vectors are multiplied at once through an (n, PANEL) panel,
in which one row's values lie together, so that an entry of X costs one cache line for all of them.
"""

import numpy as np

from cython.parallel cimport prange

from ..._core.buffers cimport Arena
from ..._core.openmp cimport team, useful_threads
from .._dense.products cimport PANEL, fill_panel

cdef enum:
    CHUNK_COLUMNS = 256  # that a thread takes at a time, since columns differ in length; chosen by hand


cdef class PanelMemory(Arena):
    cdef double* entries


def dots(const double[::1] data, const index[::1] rows, const index[::1] starts, const Py_ssize_t[::1] columns,
         const double[:, ::1] V, int threads):
    """Return X[:, columns].T @ V.T, for V of shape (k, n)."""
    cdef Py_ssize_t j, at, size, width
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t k = V.shape[0]
    cdef Py_ssize_t n = V.shape[1]
    cdef Py_ssize_t stored = starts[starts.shape[0] - 1]
    result = np.zeros((columns.shape[0], k))
    if stored == 0:
        return result
    cdef double[:, ::1] out = result
    cdef PanelMemory panel = PanelMemory()
    if k > 1:
        panel.enlarge(&panel.entries, n * PANEL, sizeof(double))
    threads = useful_threads(<double>stored * k, threads)
    while first < k:
        width = min(k - first, <Py_ssize_t>PANEL)
        if width > 1:
            fill_panel(&V[first, 0], n, width, panel.entries, threads)
        for j in prange(columns.shape[0], nogil=True, num_threads=team(threads), schedule="dynamic",
                        chunksize=CHUNK_COLUMNS):
            at = starts[columns[j]]
            size = starts[columns[j] + 1] - at
            if width == 1:
                out[j, first] = sparse_dot(size, &data[0] + at, &rows[0] + at, &V[first, 0])
            elif index is int32_t:
                sk_sparse_panel_dot(size, stored - at, &data[0] + at, &rows[0] + at, panel.entries, width,
                                    &out[j, first])
            else:
                sk_long_sparse_panel_dot(size, stored - at, &data[0] + at, &rows[0] + at, panel.entries, width,
                                         &out[j, first])
        first += width
    return result


def moments(const double[::1] data, const index[::1] rows, const index[::1] starts, const double[::1] weights,
            Py_ssize_t anchor):
    """Return row `anchor` of X, and the weighted column sums of X minus that row and of its square, with shape (3, p).

    The weights sum to 1.
    """
    cdef Py_ssize_t j, at, weighted_entries
    cdef Py_ssize_t weighted_rows = np.count_nonzero(weights)
    cdef double origin, total, squares, weight, excess, weight_of_zeros
    result = np.empty((3, starts.shape[0] - 1))
    cdef double[:, ::1] out = result
    with nogil:
        for j in range(out.shape[1]):
            origin = 0
            at = starts[j]
            while at < starts[j + 1] and rows[at] < anchor:
                at += 1
            if at < starts[j + 1] and rows[at] == anchor:
                origin = data[at]

            total = 0
            squares = 0
            weight_of_zeros = 1
            weighted_entries = 0
            for at in range(starts[j], starts[j + 1]):
                weight = weights[rows[at]]
                excess = data[at] - origin
                total += weight * excess
                squares += weight * excess * excess
                weight_of_zeros -= weight
                if weight > 0:
                    weighted_entries += 1
            if weighted_entries == weighted_rows:  # what is left is rounding, which would make a constant column vary
                weight_of_zeros = 0
            out[0, j] = origin
            out[1, j] = total - weight_of_zeros * origin
            out[2, j] = squares + weight_of_zeros * origin * origin
    return result
