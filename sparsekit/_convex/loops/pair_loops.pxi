# Products with a working set's constraints. Plane i is paired with the points ``targets[starts[i]:starts[i + 1]]``.
#
# Uses: nothing

import numpy as np

from cython.parallel cimport prange

from sparsekit._core.openmp cimport team, useful_threads


def violations(const double[:, ::1] points, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] targets,
               const double[::1] values, const double[:, ::1] slopes, int threads):
    """Return how far each pair's plane is above its point."""
    cdef Py_ssize_t d = points.shape[1]
    cdef Py_ssize_t i, j, p, k
    cdef double height
    result = np.empty(targets.shape[0])
    cdef double[::1] out = result
    threads = useful_threads(targets.shape[0] * (d + 4.0), threads)
    for i in prange(points.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
        for p in range(starts[i], starts[i + 1]):
            j = targets[p]
            height = values[i] - values[j]
            for k in range(d):
                height = height + slopes[i, k] * (points[j, k] - points[i, k])
            out[p] = height
    return result


def value_gradient(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] targets, const double[::1] multipliers):
    """Return the gradient of ``multipliers . violations`` in the values."""
    cdef Py_ssize_t i, p
    cdef double total
    result = np.zeros(starts.shape[0] - 1)
    cdef double[::1] out = result
    with nogil:
        for i in range(out.shape[0]):
            total = 0
            for p in range(starts[i], starts[i + 1]):
                total += multipliers[p]
                out[targets[p]] -= multipliers[p]
            out[i] += total
    return result


def slope_gradient(const double[:, ::1] points, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] targets,
                   const double[::1] multipliers, int threads):
    """Return the gradient of ``multipliers . violations`` in the slopes."""
    cdef Py_ssize_t d = points.shape[1]
    cdef Py_ssize_t i, p, k
    result = np.zeros((points.shape[0], d))
    cdef double[:, ::1] out = result
    threads = useful_threads(targets.shape[0] * (d + 4.0), threads)
    for i in prange(points.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
        for p in range(starts[i], starts[i + 1]):
            if multipliers[p] != 0:
                for k in range(d):
                    out[i, k] += multipliers[p] * (points[targets[p], k] - points[i, k])
    return result


def merge_pairs(const Py_ssize_t[::1] starts, const Py_ssize_t[::1] targets, const Py_ssize_t[::1] new_planes,
                const Py_ssize_t[::1] new_targets):
    """Add pairs, given in order of plane, leaving out repeats and a plane's own point.

    Return the merged starts and targets, and where each old pair now is.
    """
    cdef Py_ssize_t n = starts.shape[0] - 1
    cdef Py_ssize_t[::1] merged_starts = np.zeros(n + 1, np.intp)
    cdef Py_ssize_t[::1] merged_targets = np.empty(targets.shape[0] + new_targets.shape[0], np.intp)
    cdef Py_ssize_t[::1] places = np.empty(targets.shape[0], np.intp)
    cdef Py_ssize_t[::1] last_plane = np.full(n, -1, np.intp)  # the last that each point was paired with
    cdef Py_ssize_t size = 0
    cdef Py_ssize_t new = 0
    cdef Py_ssize_t i, j, p
    with nogil:
        for i in range(n):
            last_plane[i] = i
            for p in range(starts[i], starts[i + 1]):
                j = targets[p]
                merged_targets[size] = j
                last_plane[j] = i
                places[p] = size
                size += 1
            while new < new_planes.shape[0] and new_planes[new] == i:
                j = new_targets[new]
                if last_plane[j] != i:
                    merged_targets[size] = j
                    last_plane[j] = i
                    size += 1
                new += 1
            merged_starts[i + 1] = size
    return np.asarray(merged_starts), np.asarray(merged_targets)[:size], np.asarray(places)
