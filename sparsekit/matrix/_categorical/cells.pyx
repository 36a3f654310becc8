"""Products with the crossings of pairs of features, and with factors that are kept as codes.

A feature gives each row a level and a value. A pair has a column for each pair of levels, its *cells*, with the second
feature's level changing fastest. A row has the product of its two values in its own cell and zero in the others. So a
product with all of a pair's columns reads each row once, and adds it to one cell. Threads share out the pairs.
"""

from cython.parallel cimport prange

from ..._core.openmp cimport team
from ..._core.vector cimport dot


cdef enum:
    SEGMENT = 256  # rows whose products stay in the first-level cache

# The columns of `Crossings.features`.
cdef enum:
    LEVELS_ROW
    VALUES_ROW
    N_LEVELS

# The columns of what `Crossings.moments` fills.
cdef enum:
    WEIGHT
    ORIGIN
    EXCESS
    SQUARED_EXCESS
    N_SUMS


cdef struct FeaturePair:
    const int* first_levels
    const int* second_levels
    const double* first_values
    const double* second_values
    Py_ssize_t stride  # the second feature's number of levels
    Py_ssize_t cells


cdef inline Py_ssize_t cell_of(const FeaturePair* pair, Py_ssize_t i) noexcept nogil:
    return pair.first_levels[i] * pair.stride + pair.second_levels[i]


cdef void pair_dots(FeaturePair pair, Py_ssize_t n, const double* by_vector, const double* by_row, Py_ssize_t k,
                    double* out) noexcept nogil:
    """Add the pair's columns times k vectors to the (cells, k) array out."""
    cdef double products[SEGMENT]
    cdef double* target
    cdef Py_ssize_t i, r, size
    cdef Py_ssize_t start = 0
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


cdef void pair_moments(FeaturePair pair, Py_ssize_t n, const double* weights, double* out) noexcept nogil:
    """Fill the (cells, N_SUMS) array out, which starts at zero. A cell's origin is its first value with any weight."""
    cdef double* sums
    cdef double value, excess
    cdef Py_ssize_t i
    for i in range(n):
        sums = out + N_SUMS * cell_of(&pair, i)
        value = pair.first_values[i] * pair.second_values[i]
        if sums[<int>WEIGHT] == 0 and weights[i] > 0:
            sums[<int>ORIGIN] = value
        excess = value - sums[<int>ORIGIN]
        sums[<int>WEIGHT] += weights[i]
        sums[<int>EXCESS] += weights[i] * excess
        sums[<int>SQUARED_EXCESS] += weights[i] * excess * excess


cdef class Crossings:
    """The arrays of a `FeatureTable`, ready for products. `levels` and `values` have n columns.

    Row f of `features` holds feature f's row in `levels`, its row in `values`, and its number of levels. In each
    product, row j of `pairs` names two features, and their cells have the rows of `out` from starts[j] on.
    """

    cdef const int[:, ::1] levels
    cdef const double[:, ::1] values
    cdef const Py_ssize_t[:, ::1] features

    def __init__(self, levels, values, features):
        self.levels = levels
        self.values = values
        self.features = features

    cdef FeaturePair pair(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        cdef const Py_ssize_t* first = &self.features[a, 0]
        cdef const Py_ssize_t* second = &self.features[b, 0]
        cdef FeaturePair pair
        pair.first_levels = &self.levels[first[<int>LEVELS_ROW], 0]
        pair.second_levels = &self.levels[second[<int>LEVELS_ROW], 0]
        pair.first_values = &self.values[first[<int>VALUES_ROW], 0]
        pair.second_values = &self.values[second[<int>VALUES_ROW], 0]
        pair.stride = second[<int>N_LEVELS]
        pair.cells = first[<int>N_LEVELS] * second[<int>N_LEVELS]
        return pair

    def dots(self, const Py_ssize_t[:, ::1] pairs, const Py_ssize_t[::1] starts, const double[:, ::1] by_vector,
             const double[:, ::1] by_row, double[:, ::1] out, int threads):
        """Add each pair's columns times V to out. V is given twice: `by_vector` is (k, n) and `by_row` is (n, k)."""
        cdef Py_ssize_t j
        for j in prange(pairs.shape[0], nogil=True, num_threads=team(threads), schedule="guided"):
            pair_dots(self.pair(pairs[j, 0], pairs[j, 1]), by_row.shape[0], &by_vector[0, 0], &by_row[0, 0],
                      by_row.shape[1], &out[starts[j], 0])

    def moments(self, const Py_ssize_t[:, ::1] pairs, const Py_ssize_t[::1] starts, const double[::1] weights,
                double[:, ::1] out, int threads):
        """Give each cell its weight, one of its values, and weighted sums of the excess over that and of its square."""
        cdef Py_ssize_t j
        for j in prange(pairs.shape[0], nogil=True, num_threads=team(threads), schedule="guided"):
            pair_moments(self.pair(pairs[j, 0], pairs[j, 1]), weights.shape[0], &weights[0], &out[starts[j], 0])


def level_sums(const int[:, ::1] codes, const Py_ssize_t[::1] factors, const Py_ssize_t[::1] starts,
               const double[:, ::1] V, double[:, ::1] out, int threads):
    """Add row i of V to out[starts[j] + 1 + codes[factors[j], i]], for each i and j. The code for no level is -1."""
    cdef Py_ssize_t j
    if V.shape[0] == 0 or V.shape[1] == 0:
        return
    for j in prange(factors.shape[0], nogil=True, num_threads=team(threads), schedule="guided"):
        add_rows_by_code(V.shape[0], V.shape[1], &codes[factors[j], 0], &V[0, 0], &out[starts[j], 0])


cdef void add_rows_by_code(Py_ssize_t n, Py_ssize_t k, const int* codes, const double* V, double* out) noexcept nogil:
    cdef Py_ssize_t i, r
    cdef double* target
    for i in range(n):
        target = out + (codes[i] + 1) * k
        for r in range(k):
            target[r] += V[i * k + r]
