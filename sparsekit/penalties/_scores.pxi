# The norm of every term's gradient, for the KKT check and for screening.

cdef extern from "penalties/_scores.h" nogil:
    Py_ssize_t sk_group_squares(Py_ssize_t, const Py_ssize_t*, Py_ssize_t, const double*, const double*, Py_ssize_t,
                                const double*, const double*, const double*, double*)
    void sk_roots_of_sums(Py_ssize_t, Py_ssize_t, const double*, Py_ssize_t, double*)

cdef enum:
    TILE = 64  # groups that are transposed together


def term_norms(const double[:, ::1] product, const Py_ssize_t[::1] sizes, const double[::1] centres,
               const double[::1] factors, const double[::1] rounding, Py_ssize_t K, Py_ssize_t split,
               const double[:, ::1] mixing=None):
    """Norms of each term's gradient, with shape (L, terms), from X'R for groups of the given sizes.

    R has K columns for each of L lambdas. `rounding` is the part of each one's sum that is only rounding error,
    which a large column mean would magnify. With `mixing`, X'R is `product` times that.
    """
    cdef Py_ssize_t g, j = 0, row, first, stop = 0, width = rounding.shape[0], count = width // K
    cdef const double* weights = NULL
    if mixing is not None:
        weights = &mixing[0, 0]
    result = np.empty((count, sizes.shape[0] * split))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] tile = np.empty((TILE, width))
    with nogil:
        while stop < sizes.shape[0]:
            first, stop = stop, min(stop + TILE, sizes.shape[0])
            j += sk_group_squares(stop - first, &sizes[first], product.shape[1], &product[j, 0], weights, width,
                                  &centres[j], &factors[j], &rounding[0], &tile[0, 0])
            for row in range(count):
                if split == 1:
                    sk_roots_of_sums(stop - first, K, &tile[0, row * K], width, &out[row, first])
                for g in range(first, stop if split > 1 else first):
                    sk_roots_of_sums(K, 1, &tile[g - first, row * K], 1, &out[row, g * K])
    return result
