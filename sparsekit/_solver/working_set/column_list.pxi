# A list of distinct columns, as the products with X take them.
#
# Uses: costs/units.pxi

cimport cython

from sparsekit._core.buffers cimport Arena
from sparsekit.matrix._columns cimport GATED, PACKED, SPARSE, Column, Columns


@cython.final
cdef class ColumnList(Arena):
    """Some columns of a store, in the order in which they were added. A group's columns are added together."""

    cdef Columns store
    cdef Py_ssize_t* at     # the columns
    cdef Py_ssize_t* place  # for each listed column of the store, its place in `at`
    cdef Py_ssize_t count
    cdef Py_ssize_t capacity

    def __init__(self, Columns store):
        self.store = store

    cdef int clear(self) except -1 nogil:
        """Empty the list, and make room for every column that the store now has."""
        self.count = 0
        if self.capacity < self.store.count:
            self.indices(&self.at, self.store.count)
            self.indices(&self.place, self.store.count)
            self.capacity = self.store.count
        return 0

    cdef inline void add_group(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Add the columns from `first` to `last` inclusive, unless they are listed already."""
        cdef Py_ssize_t j, count = self.count
        cdef Py_ssize_t* at = self.at
        cdef Py_ssize_t* place = self.place
        if place[first] < count and at[place[first]] == first:
            return
        for j in range(first, last + 1):
            at[count] = j
            place[j] = count
            count += 1
        self.count = count

    cdef double cost(self) noexcept nogil:
        """Return the work of one product with each column."""
        cdef double cost = 0
        cdef Py_ssize_t i
        for i in range(self.count):
            cost += column_cost(self.store.at + self.at[i])
        return cost

    cdef Py_ssize_t count_dense(self) noexcept nogil:
        """Return how many of the columns are neither sparse nor packed."""
        cdef Py_ssize_t i, dense = 0
        cdef const Column* column
        for i in range(self.count):
            column = self.store.at + self.at[i]
            if column.storage != SPARSE and column.storage != PACKED:
                dense += 1
        return dense

    cdef bint ends_gated(self) noexcept nogil:
        """Return whether the last column is gated, as all of a network's are but its intercept."""
        return self.count > 0 and self.store.at[self.at[self.count - 1]].storage == GATED
