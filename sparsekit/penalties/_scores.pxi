# The norm of every term's gradient, for the KKT check and for screening.

cdef enum:
    TILE = 64  # groups that are transposed together


def term_norms(const double[:, ::1] product, const Py_ssize_t[::1] sizes, const double[::1] centres,
               const double[::1] factors, const double[::1] rounding, Py_ssize_t K, Py_ssize_t split):
    """Norms of each term's gradient, with shape (L, terms), from X'R for groups of the given sizes.

    R has K columns for each of L lambdas. `rounding` is the part of each one's sum that is only rounding error,
    which a large column mean would magnify.
    """
    cdef Py_ssize_t g, j = 0, c, lam, k, _, first, stop = 0, width = product.shape[1], count = width // K
    result = np.empty((count, sizes.shape[0] * split))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] tile = np.empty((TILE, width))
    cdef double* squares
    cdef const double* row
    cdef const double* errors = &rounding[0]
    cdef double entry, factor, centre
    with nogil:
        while stop < sizes.shape[0]:
            first, stop = stop, min(stop + TILE, sizes.shape[0])
            zero((stop - first) * width, &tile[0, 0])
            for g in range(first, stop):
                squares = &tile[g - first, 0]
                for _ in range(sizes[g]):
                    row, factor, centre, j = &product[j, 0], factors[j], centres[j], j + 1
                    for c in range(width):
                        entry = factor * (row[c] - centre * errors[c])
                        squares[c] += entry * entry
            for lam in range(count):
                if split > 1:
                    for g in range(first, stop):
                        for k in range(K):
                            out[lam, g * K + k] = sqrt(tile[g - first, lam * K + k])
                    continue
                squares = &out[lam, first]
                for g in range(stop - first):
                    squares[g] = tile[g, lam * K]
                for k in range(1, K):
                    for g in range(stop - first):
                        squares[g] += tile[g, lam * K + k]
                for g in range(stop - first):
                    squares[g] = sqrt(squares[g])
    return result
