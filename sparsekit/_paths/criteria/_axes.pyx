"""Turns a Hessian to the axes in which the penalty's Hessian is diagonal.

In each term, a Householder reflection ``I - v v'`` takes the term's direction to its first axis.
"""

import numpy as np

from cython cimport floating
from libc.math cimport copysign, fabs, sqrt

ctypedef fused source:
    float
    double


def turn(const source[:, ::1] hessian, const Py_ssize_t[::1] places, face, floating[:, ::1] out):
    """Write the turned Hessian to the lower triangle of `out`. The axes with no curvature from the penalty come first.

    The face's coefficients are at `places` in `hessian`. Return the penalty's curvature along each axis, and the
    largest diagonal entry of the Hessian in each axis's term, to which its rounding errors are in proportion.
    """
    cdef const Py_ssize_t[::1] sizes = face.sizes
    cdef const double[::1] direction = face.direction, along = face.along, across = face.across
    cdef Py_ssize_t count = places.shape[0], term, i, start = 0
    results = np.zeros((5, count))
    cdef double[:, ::1] table = results
    cdef Py_ssize_t[::1] positions = np.empty(count, np.intp)
    cdef double* mirror = &table[2, 0]
    cdef double* mixed = &table[3, 0]
    cdef double* line = &table[4, 0]
    cdef double largest
    with nogil:
        order_axes(sizes, along, across, &positions[0], &table[0, 0])
        for term in range(sizes.shape[0]):
            if along[term] != across[term]:
                find_mirror(sizes[term], &direction[start], mirror + start)
            largest = 0
            for i in range(start, start + sizes[term]):
                largest = max(largest, hessian[places[i], places[i]])
            for i in range(start, start + sizes[term]):
                table[1, positions[i]] = largest
            mix_rows(hessian, &places[0], mirror, start, start + sizes[term], mixed)
            for i in range(start, start + sizes[term]):
                reflect_row(&hessian[places[i], 0], &places[0], mirror[i], mixed, start + sizes[term], line)
                reflect_columns(&sizes[0], term + 1, mirror, line)
                store(line, &positions[0], i, out)
            start += sizes[term]
    return results[0], results[1]


cdef void order_axes(const Py_ssize_t[::1] sizes, const double[::1] along, const double[::1] across,
                     Py_ssize_t* positions, double* curvatures) noexcept nogil:
    """Find each axis's position, and the curvature at each position."""
    cdef Py_ssize_t term, i, axis = 0, next_flat = 0, next_curved = 0
    cdef double curvature
    for term in range(sizes.shape[0]):
        next_curved += (along[term] == 0) + (across[term] == 0) * (sizes[term] - 1)
    for term in range(sizes.shape[0]):
        for i in range(sizes[term]):
            curvature = along[term] if i == 0 else across[term]
            if curvature == 0:
                positions[axis] = next_flat
                next_flat += 1
            else:
                positions[axis] = next_curved
                curvatures[next_curved] = curvature
                next_curved += 1
            axis += 1


cdef void find_mirror(Py_ssize_t size, const double* direction, double* mirror) noexcept nogil:
    cdef Py_ssize_t i
    cdef double scale = 1 / sqrt(1 + fabs(direction[0]))
    for i in range(size):
        mirror[i] = scale * direction[i]
    mirror[0] += copysign(scale, direction[0])


cdef void mix_rows(const source[:, ::1] hessian, const Py_ssize_t* places, const double* mirror, Py_ssize_t start,
                   Py_ssize_t stop, double* mixed) noexcept nogil:
    """mixed = mirror[start:stop] @ hessian[places[start:stop]][:, places[:stop]]"""
    cdef Py_ssize_t i, j
    cdef const source* row
    cdef double share
    for j in range(stop):
        mixed[j] = 0
    for i in range(start, stop):
        row = &hessian[places[i], 0]
        share = mirror[i]
        if share != 0:
            for j in range(stop):
                mixed[j] += share * row[places[j]]


cdef inline void reflect_row(const source* row, const Py_ssize_t* places, double share, const double* mixed,
                             Py_ssize_t stop, double* line) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(stop):
        line[j] = row[places[j]] - share * mixed[j]


cdef void reflect_columns(const Py_ssize_t* sizes, Py_ssize_t n_terms, const double* mirror,
                          double* line) noexcept nogil:
    cdef Py_ssize_t term, j
    cdef double product
    for term in range(n_terms):
        if mirror[0] != 0:
            product = 0
            for j in range(sizes[term]):
                product += mirror[j] * line[j]
            for j in range(sizes[term]):
                line[j] -= product * mirror[j]
        mirror += sizes[term]
        line += sizes[term]


cdef inline void store(const double* line, const Py_ssize_t* positions, Py_ssize_t axis,
                       floating[:, ::1] out) noexcept nogil:
    """Copy an axis's entries, as far as the diagonal, to their positions in the lower triangle."""
    cdef Py_ssize_t j, own = positions[axis]
    for j in range(axis + 1):
        out[max(own, positions[j]), min(own, positions[j])] = <floating>line[j]
