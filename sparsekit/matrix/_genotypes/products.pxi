# The Gram matrix X'WX of a working set's packed columns, when each row has one common weight w or none.
#
# The stored products x . z are then counts over the m rows that have weight, which `cross.h` finds for a *panel* of up
# to ACROSS records at a time. The panel's last record is all ones, and gives the sums that centre:
#
#     (x - a)'W(z - b) = w * (x . z - b * sum(x) - a * (sum(z) - b * m)).
#
# A few columns of other storage, such as the intercept's, may come first. They are multiplied one at a time.
#
# Uses: nothing

cimport cython
from libc.string cimport memset

from sparsekit._core.buffers cimport zero
from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit.matrix._dense.products cimport PANEL
from sparsekit.matrix._genotypes.bits cimport ACROSS, Records, record_bytes, record_cross

cdef enum:
    FOUR_SINGLE_COPIES = 0xaa  # a byte of four calls with one copy each
    # These were chosen by hand.
    MOST_PLAIN_PANELS = 2      # of new columns, for which ordinary products are quicker than counting
    COLUMNS_FOR_UNPACKED = 8   # at most one column in this many may be of another storage


@cython.final
cdef class PackedProducts(Arena):
    """The weighted products of packed columns with each other. The listed columns from `first` on are the new ones."""

    def __init__(self, Columns columns):
        self.columns = columns

    cdef bint serves(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count,
                     const double* weights) noexcept nogil:
        """Return whether `extend` applies and beats ordinary products. If so, it has noted the common weight."""
        cdef Py_ssize_t i
        cdef Py_ssize_t unpacked = 0
        for i in range(count):
            if self.columns.at[listed[i]].storage != PACKED:
                if i >= first:
                    return False
                unpacked += 1
        if count - first <= MOST_PLAIN_PANELS * PANEL or COLUMNS_FOR_UNPACKED * unpacked > count:
            return False
        self.weight = 0
        for i in range(self.columns.n):
            if weights[i] != 0 and weights[i] != self.weight:
                if self.weight != 0:
                    return False
                self.weight = weights[i]
        return True

    cdef int extend(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count, const double* weights,
                    double* gram, Py_ssize_t stride) except -1 nogil:
        """Fill the rows and columns of the symmetric `gram` from `first` on. Call it after `serves`."""
        cdef Py_ssize_t j, c, start, stop
        cdef Py_ssize_t n_packed = 0
        cdef const Column* column
        self.indices(&self.addresses, count)
        self.indices(&self.places, count)
        self.doubles(&self.fills, count)
        self.doubles(&self.counts, count * ACROSS)
        self.doubles(&self.vector, self.columns.n)
        for j in range(count):
            column = self.columns.at + listed[j]
            if column.storage == PACKED:
                self.addresses[n_packed] = <Py_ssize_t>column.values
                self.fills[n_packed] = column.fill
                self.places[n_packed] = j
                n_packed += 1
            else:
                self.weighted_column(listed[j], weights)
                self.columns.dots(listed + first, count - first, self.vector, 1, gram + j * stride + first)
                for c in range(first, count):
                    gram[c * stride + j] = gram[j * stride + c]
        memset(self.vector, FOUR_SINGLE_COPIES, record_bytes(self.columns.n))  # it is now the record of ones
        start = n_packed - (count - first)
        while start < n_packed:
            stop = min(start + ACROSS - 1, n_packed)
            self.count_panel(listed, start, stop, weights, gram, stride)
            start = stop
        return 0

    cdef int weighted_column(self, Py_ssize_t j, const double* weights) except -1 nogil:
        """Set `vector` to column j of the working set, times the weights."""
        cdef Py_ssize_t i
        cdef double one = 1
        zero(self.columns.n, self.vector)
        self.columns.combine(&j, 1, &one, 1, self.vector)
        for i in range(self.columns.n):
            self.vector[i] *= weights[i]
        return 0

    cdef int count_panel(self, const Py_ssize_t* listed, Py_ssize_t start, Py_ssize_t stop, const double* weights,
                         double* gram, Py_ssize_t stride) except -1 nogil:
        """Fill in the products of the packed columns from `start` to `stop` with the packed columns up to them."""
        cdef Py_ssize_t i, j, c
        cdef Py_ssize_t n = self.columns.n
        cdef Py_ssize_t width = stop - start + 1
        cdef Py_ssize_t weighted_rows = 0
        cdef Py_ssize_t[ACROSS] addresses
        cdef double[ACROSS] fills
        cdef const Column* left
        cdef const Column* right
        cdef double entry
        cdef double unpolled = 0
        for c in range(start, stop):
            addresses[c - start] = self.addresses[c]
            fills[c - start] = self.fills[c]
        addresses[width - 1] = <Py_ssize_t>self.vector
        fills[width - 1] = 0
        for i in range(n):
            if weights[i] != 0:
                weighted_rows += 1
        record_cross(Records(self.addresses, self.fills, stop, n), Records(&addresses[0], &fills[0], width, n), weights,
                     self.counts, self.columns.threads)
        cdef const double* sums = self.counts + width - 1
        for j in range(stop):
            left = self.columns.at + listed[self.places[j]]
            for c in range(max(start, j), stop):
                right = self.columns.at + listed[self.places[c]]
                entry = self.counts[j * width + c - start] - right.shift * sums[j * width]
                entry -= left.shift * (sums[c * width] - right.shift * weighted_rows)
                entry *= self.weight * left.factor * right.factor
                gram[self.places[j] * stride + self.places[c]] = entry
                gram[self.places[c] * stride + self.places[j]] = entry
        return poll_interrupt(&unpolled, 2.0 * n * stop)
