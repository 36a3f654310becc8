# Indicator columns, recognised among a working set's sparse ones and multiplied through codes.
#
# A *factor* is a run of columns that each hold one value, in rows that no other of them has. Several factors share a
# *bundle*, which keeps a 16-bit code for each row. Each factor is one digit of that code, in mixed radix: 0 for a row
# in none of its levels, and otherwise the level from 1. One lookup for each row then serves all of their levels.
#
# To multiply by v, the entries of v are summed by code into a table, and a level's product is the sum of the table over
# the codes with its digit. To combine columns, each amount is added to those same codes, and each row reads the table.
#
# Uses: nothing

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport uint16_t

from sparsekit._core.buffers cimport zero
from sparsekit._core.openmp cimport team, useful_threads

cdef enum:
    MOST_LEVELS = 65534     # of one factor, so that its codes fit in 16 bits
    MOST_CELLS = 4096       # of a bundle of several factors, whose table then stays in the first-level cache
    # The rest were chosen by hand.
    LEAST_CODED_ROWS = 1000  # with fewer, no factors are sought
    ROWS_IN_CELL = 32       # the least, on average, for a bundle of several factors
    SPARSEST_FACTOR = 8     # a factor gets codes if it has an entry in one of this many rows
    CODES_IN_ENTRY = 2      # codes that can be looked up for the cost of reading one sparse entry
    CODE_COST = 2           # of one lookup, in dense multiply-adds


@cython.final
cdef class Bundles(Arena):
    """The bundles of one working set. Call `choose` before each `dots` or `combine`, with the same columns."""

    def __init__(self, Py_ssize_t n, int threads):
        self.n = n
        self.threads = threads
        self.owners = []

    cdef int find(self, Column* columns, Py_ssize_t count) except -1:
        """Give codes to the factors among these sparse columns, if they fill enough rows to repay that."""
        cdef Py_ssize_t j
        cdef Py_ssize_t first = 0    # where the present run of disjoint indicators starts
        cdef Py_ssize_t entries = 0  # in that run
        cdef bint is_indicator
        if self.n < LEAST_CODED_ROWS:
            return 0
        self.unmark_rows()
        for j in range(count + 1):  # the last step only ends the last run
            is_indicator = j < count and holds_one_value(columns + j)
            if is_indicator and j - first < MOST_LEVELS and self.mark_rows(columns + j):
                entries += columns[j].entries
                continue
            if SPARSEST_FACTOR * entries >= self.n:
                self.add_factor(columns + first, j - first)
            if entries:
                self.unmark_rows()
            if is_indicator:
                self.mark_rows(columns + j)
                first = j
                entries = columns[j].entries
            else:
                first = j + 1
                entries = 0
        return 0

    cdef int unmark_rows(self) except -1:
        """Forget which rows have been marked, by taking a new mark."""
        self.mark += 1
        return self.reserve(&self.marks, self.n, sizeof(int))

    cdef bint mark_rows(self, const Column* column) noexcept nogil:
        """Mark the rows of a sparse column. Return False if one has been marked already since `unmark_rows`."""
        cdef Py_ssize_t i
        for i in range(column.entries):
            if self.marks[column.rows[i]] == self.mark:
                return False
            self.marks[column.rows[i]] = self.mark
        return True

    cdef Py_ssize_t bundle_with_room(self, Py_ssize_t radix) except -1:
        """Return the number of the first bundle that can take a digit of this radix, or else of a new one."""
        cdef Py_ssize_t b
        cdef Py_ssize_t most_cells = min(<Py_ssize_t>MOST_CELLS, self.n // ROWS_IN_CELL)
        for b in range(self.count):
            if self.at[b].cells * radix <= most_cells:
                return b
        cdef uint16_t[::1] codes = np.zeros(self.n, np.uint16)
        self.owners.append(codes)
        self.reserve(&self.at, self.count + 1, sizeof(Bundle))
        self.at[self.count] = Bundle(codes=&codes[0], cells=1, entries=0, table=NULL)
        self.count += 1
        return self.count - 1

    cdef int add_factor(self, Column* columns, Py_ssize_t levels) except -1:
        """Make these disjoint indicator columns one more digit of a bundle's codes."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t radix = levels + 1
        cdef Py_ssize_t b = self.bundle_with_room(radix)
        cdef Bundle* bundle = self.at + b
        self.reserve(&self.digits, self.n_digits + levels + 1, sizeof(Digit))
        for j in range(levels):
            self.n_digits += 1
            self.digits[self.n_digits] = Digit(bundle=b, place=bundle.cells, radix=radix, level=j + 1)
            columns[j].digit = self.n_digits
            for i in range(columns[j].entries):
                bundle.codes[columns[j].rows[i]] += <uint16_t>((j + 1) * bundle.cells)
        bundle.cells *= radix
        return 0

    cdef int choose(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil:
        """Give a table to each bundle that is quicker to read than its listed columns are."""
        cdef Py_ssize_t b, j
        cdef Py_ssize_t cells = 0
        cdef const Column* column
        if self.count == 0:
            return 0
        for b in range(self.count):
            self.at[b].entries = 0
            cells += self.at[b].cells
        for j in range(count):
            column = columns + listed[j]
            if column.digit:
                self.at[self.digits[column.digit].bundle].entries += column.entries
        self.doubles(&self.tables, cells)
        self.reserve(&self.chosen, self.count, sizeof(Bundle))
        self.n_chosen = 0
        for b in range(self.count):
            cells -= self.at[b].cells
            if CODES_IN_ENTRY * self.at[b].entries > self.n:
                self.at[b].table = self.tables + cells
                self.chosen[self.n_chosen] = self.at[b]
                self.n_chosen += 1
            else:
                self.at[b].table = NULL
        return 0

    cdef bint serves(self, const Column* column) noexcept nogil:
        """Return whether the present product takes this column through a bundle's table."""
        return column.digit and self.at[self.digits[column.digit].bundle].table != NULL

    cdef void dots(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* v,
                   double* out, Py_ssize_t stride) noexcept nogil:
        """Set out[j * stride] = column listed[j] . v, for the columns that it serves. Threads share out the bundles."""
        cdef Py_ssize_t j, part, first
        cdef const Column* column
        if self.n_chosen == 0:
            return
        cdef Py_ssize_t most_threads = min(self.threads, self.n_chosen)
        cdef Py_ssize_t parts = useful_threads(<double>CODE_COST * self.n * self.n_chosen, most_threads)
        self.clear_tables()
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            first = self.n_chosen * part // parts
            sum_by_code(self.n, self.chosen + first, self.n_chosen * (part + 1) // parts - first, v)
        for j in range(count):
            column = columns + listed[j]
            if self.serves(column):
                out[j * stride] = only_value(column) * self.add_to_level(self.digits[column.digit], 0)

    cdef void combine(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                      Py_ssize_t stride, double* out) noexcept nogil:
        """Add amounts[j * stride] * column listed[j] to out, for the columns that it serves. Threads share out rows."""
        cdef Py_ssize_t j, part
        cdef const Column* column
        if self.n_chosen == 0:
            return
        cdef Py_ssize_t parts = useful_threads(<double>CODE_COST * self.n * self.n_chosen, self.threads)
        self.clear_tables()
        for j in range(count):
            column = columns + listed[j]
            if self.serves(column):
                self.add_to_level(self.digits[column.digit], amounts[j * stride] * only_value(column))
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            add_by_code(self.n * part // parts, self.n * (part + 1) // parts, self.chosen, self.n_chosen, out)

    cdef void clear_tables(self) noexcept nogil:
        cdef Py_ssize_t b
        for b in range(self.n_chosen):
            zero(self.chosen[b].cells, self.chosen[b].table)

    cdef double add_to_level(self, Digit digit, double amount) noexcept nogil:
        """Add to each entry of the table whose code has that digit, and return their sum."""
        cdef double* table = self.at[digit.bundle].table + digit.level * digit.place
        cdef Py_ssize_t _, lower_digits
        cdef double total = 0
        for _ in range(self.at[digit.bundle].cells // (digit.place * digit.radix)):  # each value of the higher digits
            for lower_digits in range(digit.place):
                table[lower_digits] += amount
                total += table[lower_digits]
            table += digit.place * digit.radix
        return total


cdef bint holds_one_value(const Column* column) noexcept nogil:
    """Return whether the entries that a sparse column stores are all equal."""
    cdef const double* values = <const double*>column.values
    cdef Py_ssize_t i
    for i in range(1, column.entries):
        if values[i] != values[0]:
            return False
    return True


cdef inline double only_value(const Column* column) noexcept nogil:
    return (<const double*>column.values)[0]


# These take two bundles at a time, which hide each other's waits.

cdef void sum_by_code(Py_ssize_t n, const Bundle* bundles, Py_ssize_t count, const double* v) noexcept nogil:
    """Add each entry of v to each bundle's table, at its row's code."""
    cdef Bundle first, second
    cdef Py_ssize_t b, i
    cdef double value
    for b in range(0, count, 2):
        first = bundles[b]
        second = bundles[min(b + 1, count - 1)]
        for i in range(n):
            value = v[i]
            first.table[first.codes[i]] += value
            if b + 1 < count:
                second.table[second.codes[i]] += value


cdef void add_by_code(Py_ssize_t start, Py_ssize_t stop, const Bundle* bundles, Py_ssize_t count,
                      double* out) noexcept nogil:
    """Add to these rows of out what each bundle's table has at their codes."""
    cdef Bundle first, second
    cdef Py_ssize_t b, i
    cdef double from_second
    for b in range(0, count, 2):
        first = bundles[b]
        second = bundles[min(b + 1, count - 1)]
        for i in range(start, stop):
            from_second = second.table[second.codes[i]] if b + 1 < count else 0
            out[i] += first.table[first.codes[i]] + from_second
