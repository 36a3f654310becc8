# Indicator columns, recognised among sparse ones and multiplied through codes.
#
# A *factor* is a run of columns that each hold one value, in rows that no other of them has. Several factors share a
# *bundle*, in which each is one digit of a row's code. One lookup for each row then serves all of their levels.

cdef enum:
    MOST_CELLS = 4096  # of a bundle of several factors, whose table stays in the first-level cache
    MOST_LEVELS = 65534


@cython.final
cdef class Bundles(Arena):
    def __init__(self, Py_ssize_t n, int threads):
        self.n, self.threads, self.owners = n, threads, []

    cdef int find(self, Column* columns, Py_ssize_t count) except -1:
        """Give codes to the factors among these sparse columns, if they fill enough rows to repay that."""
        cdef Py_ssize_t j, first = 0, entries = 0
        cdef bint constant
        if self.n < 1000:
            return 0
        self.forget_rows()
        for j in range(count + 1):
            constant = j < count and is_constant(columns + j)
            if constant and j - first < MOST_LEVELS and self.claim_rows(columns + j):
                entries += columns[j].entries
                continue
            if 8 * entries >= self.n:
                self.add_factor(columns + first, j - first)
            if entries:
                self.forget_rows()
            first, entries = j + 1, 0
            if constant:
                self.claim_rows(columns + j)
                first, entries = j, columns[j].entries
        return 0

    cdef int forget_rows(self) except -1:
        self.era += 1
        return self.reserve(&self.claims, self.n, sizeof(int))

    cdef bint claim_rows(self, const Column* column) noexcept nogil:
        """Returns False if another column has claimed one of them since `forget_rows`."""
        cdef Py_ssize_t i
        for i in range(column.entries):
            if self.claims[column.rows[i]] == self.era:
                return False
            self.claims[column.rows[i]] = self.era
        return True

    cdef int add_factor(self, Column* columns, Py_ssize_t levels) except -1:
        cdef Py_ssize_t i, j, b = 0, radix = levels + 1  # 0 is for a row in none of the levels
        cdef uint16_t[::1] codes
        while b < self.count and self.at[b].cells * radix > min(<Py_ssize_t>MOST_CELLS, self.n // 32):
            b += 1
        if b == self.count:
            codes = np.zeros(self.n, np.uint16)
            self.owners.append(codes)
            self.reserve(&self.at, b + 1, sizeof(Bundle))
            self.at[b], self.count = Bundle(&codes[0], 1, 0, NULL), b + 1
        cdef Bundle* bundle = self.at + b
        self.reserve(&self.digits, self.n_digits + levels + 1, sizeof(Digit))
        for j in range(levels):
            self.n_digits += 1
            columns[j].digit, self.digits[self.n_digits] = self.n_digits, Digit(b, bundle.cells, radix, j + 1)
            for i in range(columns[j].entries):
                bundle.codes[columns[j].rows[i]] += <uint16_t>((j + 1) * bundle.cells)
        bundle.cells *= radix
        return 0

    cdef int choose(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil:
        """Give a table to each bundle that is quicker to read than its listed columns are."""
        cdef Py_ssize_t b, j, cells = 0
        for b in range(self.count):
            self.at[b].entries, cells = 0, cells + self.at[b].cells
        for j in range(count if self.count else 0):
            if columns[listed[j]].digit:
                self.at[self.digits[columns[listed[j]].digit].bundle].entries += columns[listed[j]].entries
        self.doubles(&self.tables, cells)
        self.reserve(&self.chosen, self.count, sizeof(Bundle))
        self.n_chosen = 0
        for b in range(self.count):
            cells -= self.at[b].cells
            self.at[b].table = self.tables + cells if 2 * self.at[b].entries > self.n else NULL
            if self.at[b].table:
                self.chosen[self.n_chosen], self.n_chosen = self.at[b], self.n_chosen + 1
        return 0

    cdef bint serves(self, const Column* column) noexcept nogil:
        return column.digit and self.at[self.digits[column.digit].bundle].table != NULL

    cdef void dots(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* v,
                   double* out, Py_ssize_t stride) noexcept nogil:
        """out[j * stride] = column listed[j] . v, for the columns that it serves."""
        cdef Py_ssize_t j, part, first, parts = self.clear_tables(min(self.threads, self.n_chosen))
        cdef const Column* column
        if not self.n_chosen:
            return
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            first = self.n_chosen * part // parts
            sum_by_code(self.n, self.chosen + first, self.n_chosen * (part + 1) // parts - first, v)
        for j in range(count):
            column = columns + listed[j]
            if self.serves(column):
                out[j * stride] = (<const double*>column.values)[0] * self.visit(self.digits[column.digit], 0)

    cdef void combine(self, const Column* columns, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                      Py_ssize_t stride, double* out) noexcept nogil:
        """out += sum_j amounts[j * stride] * column listed[j], over the columns that it serves."""
        cdef Py_ssize_t j, part, parts = self.clear_tables(self.threads)
        cdef const Column* column
        if not self.n_chosen:
            return
        for j in range(count):
            column = columns + listed[j]
            if self.serves(column):
                self.visit(self.digits[column.digit], amounts[j * stride] * (<const double*>column.values)[0])
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            add_by_code(self.n * part // parts, self.n * (part + 1) // parts, self.chosen, self.n_chosen, out)

    cdef int clear_tables(self, Py_ssize_t threads) noexcept nogil:
        """Returns how many of the threads a product should use."""
        cdef Py_ssize_t b
        for b in range(self.n_chosen):
            zero(self.chosen[b].cells, self.chosen[b].table)
        return useful_threads(2.0 * self.n * self.n_chosen, threads)

    cdef double visit(self, Digit digit, double amount) noexcept nogil:
        """Add to each entry of the table whose code has that digit, and return their sum."""
        cdef double* table = self.at[digit.bundle].table + digit.level * digit.place
        cdef Py_ssize_t _, low
        cdef double result = 0
        for _ in range(self.at[digit.bundle].cells // (digit.place * digit.radix)):
            for low in range(digit.place):
                table[low] += amount
                result += table[low]
            table += digit.place * digit.radix
        return result


cdef bint is_constant(const Column* column) noexcept nogil:
    cdef const double* values = <const double*>column.values
    cdef Py_ssize_t i
    for i in range(1, column.entries):
        if values[i] != values[0]:
            return False
    return True


# These take two bundles at a time, which hide each other's waits.

cdef void sum_by_code(Py_ssize_t n, const Bundle* bundles, Py_ssize_t count, const double* v) noexcept nogil:
    cdef Bundle first, second
    cdef Py_ssize_t b, i
    cdef double value
    for b in range(0, count, 2):
        first, second = bundles[b], bundles[min(b + 1, count - 1)]
        for i in range(n):
            value = v[i]
            first.table[first.codes[i]] += value
            if b + 1 < count:
                second.table[second.codes[i]] += value


cdef void add_by_code(Py_ssize_t start, Py_ssize_t stop, const Bundle* bundles, Py_ssize_t count,
                      double* out) noexcept nogil:
    cdef Bundle first, second
    cdef Py_ssize_t b, i
    for b in range(0, count, 2):
        first, second = bundles[b], bundles[min(b + 1, count - 1)]
        for i in range(start, stop):
            out[i] += first.table[first.codes[i]] + (second.table[second.codes[i]] if b + 1 < count else 0)
