# The Euclidean norm of every term's gradient, for the check of optimality and for screening.
# Uses: nothing
#
# The products X'R come with a row for each column of X, and the norms are wanted with a row for each lambda. So the
# squares are summed for a tile of groups at a time, and transposed while the tile is in the cache.

import numpy as np


cdef extern from "penalties/_scores.h" nogil:
    Py_ssize_t sk_group_squares(Py_ssize_t count, const Py_ssize_t* sizes, Py_ssize_t depth, const double* product,
                                const double* mixing, Py_ssize_t width, const double* centres, const double* factors,
                                const double* errors, double* out)
    void sk_roots_of_sums(Py_ssize_t count, Py_ssize_t k, const double* squares, Py_ssize_t stride, double* out)

cdef enum:
    TILE = 64  # the groups that are transposed together; chosen by hand


def term_norms(const double[:, ::1] product, const Py_ssize_t[::1] sizes, const double[::1] centres,
               const double[::1] factors, const double[::1] rounding, Py_ssize_t K, Py_ssize_t split,
               const double[:, ::1] mixing=None):
    """Return the norm of each term's gradient, with shape (L, terms), from X'R for groups of the given sizes.

    R has K columns for each of L lambdas. `rounding` is the part of each one's sum that is only rounding error,
    which a large column mean would magnify. With `mixing`, X'R is `product` times that.
    """
    cdef Py_ssize_t g, row, first
    cdef Py_ssize_t n_groups = sizes.shape[0]
    cdef Py_ssize_t width = rounding.shape[0]
    cdef Py_ssize_t L = width // K
    cdef Py_ssize_t column = 0
    cdef Py_ssize_t stop = 0
    cdef const double* weights = NULL
    if mixing is not None:
        weights = &mixing[0, 0]
    result = np.empty((L, n_groups * split))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] tile = np.empty((TILE, width))
    with nogil:
        while stop < n_groups:
            first = stop
            stop = min(first + TILE, n_groups)
            column += sk_group_squares(stop - first, &sizes[first], product.shape[1], &product[column, 0], weights,
                                       width, &centres[column], &factors[column], &rounding[0], &tile[0, 0])
            for row in range(L):
                if split == 1:  # a term holds all K responses
                    sk_roots_of_sums(stop - first, K, &tile[0, row * K], width, &out[row, first])
                else:
                    for g in range(first, stop):
                        sk_roots_of_sums(K, 1, &tile[g - first, row * K], 1, &out[row, g * K])
    return result
