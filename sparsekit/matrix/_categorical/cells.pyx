"""Products with the crossings of pairs of features.

A feature gives each row a level and a value. A pair has a column for each pair of levels, its *cells*; a row has
the product of its two values in its own cell and zero in the others.
"""

from cython.parallel cimport prange

from ..._core.openmp cimport team
from ..._core.vector cimport dot


cdef enum:
    SEGMENT = 256  # rows whose products stay in the first-level cache


cdef struct Pair:
    const int* first_levels
    const int* second_levels
    const double* first_values
    const double* second_values
    Py_ssize_t stride  # the second feature's number of levels
    Py_ssize_t cells


cdef inline Py_ssize_t cell_of(const Pair* pair, Py_ssize_t i) noexcept nogil:
    return pair.first_levels[i] * pair.stride + pair.second_levels[i]


cdef void pair_dots(Pair pair, Py_ssize_t n, const double* by_vector, const double* by_row, Py_ssize_t k,
                    double* out) noexcept nogil:
    cdef double products[SEGMENT]
    cdef double* target
    cdef Py_ssize_t i, r, size, start = 0
    while start < n:
        size = min(<Py_ssize_t>SEGMENT, n - start)
        for i in range(size):
            products[i] = pair.first_values[start + i] * pair.second_values[start + i]
        if pair.cells == 1:
            for r in range(k):
                out[r] += dot(size, products, by_vector + r * n + start)
        else:
            for i in range(size):
                target = out + cell_of(&pair, start + i) * k
                for r in range(k):
                    target[r] += products[i] * by_row[(start + i) * k + r]
        start += size


cdef void pair_moments(Pair pair, Py_ssize_t n, const double* weights, double* out) noexcept nogil:
    cdef double* sums
    cdef double value
    cdef Py_ssize_t i
    for i in range(n):
        sums, value = out + 4 * cell_of(&pair, i), pair.first_values[i] * pair.second_values[i]
        if sums[0] == 0 and weights[i] > 0:
            sums[1] = value
        value -= sums[1]
        sums[0] += weights[i]
        sums[2] += weights[i] * value
        sums[3] += weights[i] * value * value


cdef class Crossings:
    """Row f of `features` holds feature f's row in `levels`, its row in `values`, and its number of levels."""

    cdef const int[:, ::1] levels
    cdef const double[:, ::1] values
    cdef const Py_ssize_t[:, ::1] features

    def __init__(self, levels, values, features):
        self.levels, self.values, self.features = levels, values, features

    cdef Pair pair(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        return Pair(&self.levels[self.features[a, 0], 0], &self.levels[self.features[b, 0], 0],
                    &self.values[self.features[a, 1], 0], &self.values[self.features[b, 1], 0],
                    self.features[b, 2], self.features[a, 2] * self.features[b, 2])

    def dots(self, const Py_ssize_t[:, ::1] pairs, const Py_ssize_t[::1] starts, const double[:, ::1] by_vector,
             const double[:, ::1] by_row, double[:, ::1] out, int threads):
        """Add each pair's columns times V to out, from its row in `starts` on. V is given in both orders."""
        cdef Py_ssize_t j
        for j in prange(pairs.shape[0], nogil=True, num_threads=team(threads), schedule="guided"):
            pair_dots(self.pair(pairs[j, 0], pairs[j, 1]), by_row.shape[0], &by_vector[0, 0], &by_row[0, 0],
                      by_row.shape[1], &out[starts[j], 0])

    def moments(self, const Py_ssize_t[:, ::1] pairs, const Py_ssize_t[::1] starts, const double[::1] weights,
                double[:, ::1] out, int threads):
        """For each cell: its weight, one of its values, and weighted sums of the excess over that and its square."""
        cdef Py_ssize_t j
        for j in prange(pairs.shape[0], nogil=True, num_threads=team(threads), schedule="guided"):
            pair_moments(self.pair(pairs[j, 0], pairs[j, 1]), weights.shape[0], &weights[0], &out[starts[j], 0])


def level_sums(const int[:, ::1] codes, const Py_ssize_t[::1] factors, const Py_ssize_t[::1] starts,
               const double[:, ::1] V, double[:, ::1] out, int threads):
    """For each of these factors, add each row of V to out[start + 1 + code]."""
    cdef Py_ssize_t j
    for j in prange(factors.shape[0] if V.shape[0] and V.shape[1] else 0, nogil=True, num_threads=team(threads),
                    schedule="guided"):
        add_rows(V.shape[0], V.shape[1], &codes[factors[j], 0], &V[0, 0], &out[starts[j], 0])


cdef void add_rows(Py_ssize_t n, Py_ssize_t k, const int* codes, const double* V, double* out) noexcept nogil:
    cdef Py_ssize_t i, r
    cdef double* target
    for i in range(n):
        target = out + (codes[i] + 1) * k
        for r in range(k):
            target[r] += V[i * k + r]
