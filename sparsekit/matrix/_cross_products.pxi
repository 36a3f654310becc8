# X'WX from the rows, a block of them at a time. A row with k sparse entries costs k^2 / 2.

cdef enum:
    BLOCK_ENTRIES = 32768  # of a block's dense panel, or its sparse entries; it stays in the second-level cache


cdef struct Entry:
    Py_ssize_t column
    double value


# What one thread keeps. The sums are among dense columns; of sparse ones with dense ones; and among sparse ones.
cdef struct Share:
    double* dense
    double* mixed
    double* sparse
    double* roots
    double* panel        # in float32, the block's own sums follow it
    Py_ssize_t* cursors  # for each sparse column, its first entry that is still to come
    Py_ssize_t* ends     # of each row's entries
    Entry* entries


@cython.final
cdef class CrossProducts(Arena):
    """Dense columns are centred as they are read, and the last of them is all ones. Sparse ones are centred after."""

    def __init__(self, Columns columns):
        self.columns = columns

    cdef double cost(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil:
        """Of `compute`, in float64 entries read from cache; infinite for columns that it cannot read."""
        cdef double n = self.columns.n, dense = 1, entries = 0
        cdef Py_ssize_t j
        cdef const Column* column
        for j in range(count):
            column = self.columns.at + listed[j]
            if column.storage == PACKED or column.storage == GATED:
                return INFINITY
            dense += column.storage != SPARSE
            entries += column.entries if column.storage == SPARSE else 0
        return (n * dense * (3 + dense / (20 if self.may_round and entries == 0 else 10))
                + entries * (12 + dense + 2.5 * entries / n) + 8.0 * count * count)

    cdef int compute(self, const Py_ssize_t* listed, Py_ssize_t count, const double* weights) except -1 nogil:
        """Find the products of the listed columns under weights that are not negative, for `read_line`."""
        cdef Py_ssize_t part, start = 0, stop, n = self.columns.n
        cdef double work = self.cost(listed, count), unpolled = 0
        cdef int threads = useful_threads(work / 10, min(self.columns.threads, 1 + (1 << 22) // (count * count)))
        self.sort(listed, count)
        cdef Py_ssize_t d = self.n_dense, s = self.n_sparse, sums = d * d + s * d + s * s
        self.enlarge(&self.memory, threads * (sums + self.rows * (1 + d) + d * d), sizeof(double))
        self.indices(&self.counters, threads * (s + self.rows + 1))
        self.enlarge(&self.entries, threads * self.capacity * sizeof(Entry), 1)
        self.reserve(&self.shares, threads * sizeof(Share), 1)
        cdef Share* shares = <Share*>self.shares
        cdef double* own
        for part in range(threads):
            own = self.memory + part * (sums + self.rows * (1 + d) + d * d)
            shares[part] = Share(own, own + d * d, own + d * d + s * d, own + sums, own + sums + self.rows,
                                 self.counters + part * (s + self.rows + 1),
                                 self.counters + part * (s + self.rows + 1) + s,
                                 <Entry*>self.entries + part * self.capacity)
            zero(sums, own)
        cdef Py_ssize_t stretch = max(<Py_ssize_t>(n * min(2e8 / work, 1)), threads * self.rows)
        while start < n:
            stop = min(start + stretch, n)
            for part in prange(threads, num_threads=team(threads), schedule="static"):
                add_rows(self, shares + part, start + (stop - start) * part // threads,
                         start + (stop - start) * (part + 1) // threads, weights)
            poll_interrupt(&unpolled, work * (stop - start) / n)
            start = stop
        for part in range(1, threads):
            axpy(sums, 1, shares[part].dense, self.memory)
        return 0

    cdef int sort(self, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil:
        """Part the dense columns from the sparse, and size the blocks."""
        cdef Py_ssize_t j, entries = 0, n = self.columns.n
        cdef const Column* column
        self.indices(&self.place, count)
        self.reserve(&self.dense, count, sizeof(Column*))
        self.reserve(&self.sparse, count, sizeof(Column*))
        self.listed, self.n_dense, self.n_sparse = listed, 0, 0
        for j in range(count):
            column = self.columns.at + listed[j]
            if column.storage == SPARSE:
                self.sparse[self.n_sparse], self.place[j] = column, self.n_sparse
                self.n_sparse, entries = self.n_sparse + 1, entries + column.entries
            else:
                self.dense[self.n_dense], self.place[j] = column, self.n_dense
                self.n_dense += 1
        self.n_dense += 1
        self.has_entries = entries > 0
        self.single = self.may_round and not entries and self.n_dense > 16
        self.rows = min(max(<Py_ssize_t>(BLOCK_ENTRIES * (1 + self.single) / (self.n_dense + 2.0 * entries / n)), 256),
                        4096, n)
        self.capacity = min(self.rows * self.n_sparse, entries)
        return 0

    cdef void read_line(self, Py_ssize_t j, double* out) noexcept nogil:
        """The products of listed column j, as the solver sees it, with those up to it."""
        cdef Py_ssize_t i, b, a = self.place[j], d = self.n_dense, s = self.n_sparse
        cdef const double* mixed = self.memory + d * d
        cdef const Column* first = self.columns.at + self.listed[j]
        cdef const Column* second
        cdef double entry, whole = self.memory[d * d - 1]
        cdef double mass = self.memory[a * d + d - 1] if first.storage != SPARSE else (
            mixed[a * d + d - 1] - first.shift * whole)
        for i in range(j + 1):
            second, b = self.columns.at + self.listed[i], self.place[i]
            if second.storage != SPARSE and first.storage != SPARSE:
                entry = self.memory[b * d + a]
            elif second.storage != SPARSE:
                entry = mixed[a * d + b] - first.shift * self.memory[b * d + d - 1]
            elif first.storage != SPARSE:
                entry = mixed[b * d + a] - second.shift * mass
            else:
                entry = mixed[s * d + a * s + b] - first.shift * mixed[b * d + d - 1] - second.shift * mass
            out[i] = entry * first.factor * second.factor


cdef void add_rows(CrossProducts self, Share* share, Py_ssize_t start, Py_ssize_t stop,
                   const double* weights) noexcept nogil:
    cdef Py_ssize_t i, j, rows, d = self.n_dense
    # Sparse entries read the panel by rows. Without them it keeps the columns' own order, which is quicker.
    cdef Py_ssize_t down = d if self.has_entries else 1, across = 1 if self.has_entries else self.rows
    for j in range(self.n_sparse):
        share.cursors[j] = first_from(self.sparse[j], start)
    while start < stop:
        rows = min(self.rows, stop - start)
        for i in range(rows):
            share.roots[i] = sqrt(weights[start + i])
        if self.single:
            add_rounded(self, share, start, rows)
            start += rows
            continue
        for i in range(rows):
            share.panel[i * down + (d - 1) * across] = share.roots[i]
        for j in range(d - 1):
            pack(self.dense + j, j + 2 < d, start, rows, share.roots, 1, share.panel + j * across, down)
        add_gram(not self.has_entries, d, rows, 1, share.panel, max(down, across), share.dense, d, 1)
        if self.has_entries:
            transpose(self, share, start, rows)
            add_entries(self, share, rows)
        start += rows


cdef inline double size_of(CrossProducts self, Py_ssize_t j) noexcept nogil:
    return self.columns.sizes[self.dense[j] - self.columns.at] if j < self.n_dense - 1 else 1


cdef void add_rounded(CrossProducts self, Share* share, Py_ssize_t start, Py_ssize_t rows) noexcept nogil:
    """Add a block of dense rows in float32. Each column is first divided by its size, to stay within range."""
    cdef Py_ssize_t i, j, d = self.n_dense
    cdef float* panel = <float*>share.panel
    cdef float* sums = panel + self.rows * d
    cdef double top = 1e-300
    for i in range(rows):
        top = max(top, share.roots[i])
    for i in range(rows):
        share.roots[i] = share.roots[i] / top if share.roots[i] > 1e-8 * top else 0  # subnormal products are slow
        panel[(d - 1) * self.rows + i] = <float>share.roots[i]
    for j in range(d - 1):
        pack(self.dense + j, j + 2 < d, start, rows, share.roots, 1 / size_of(self, j), panel + j * self.rows, 1)
    memset(sums, 0, d * d * sizeof(float))
    add_gram(True, d, rows, 1, panel, self.rows, sums, d, 1)
    for j in range(d):
        for i in range(j, d):
            share.dense[j * d + i] += top * top * sums[j * d + i] * size_of(self, j) * size_of(self, i)


cdef void transpose(CrossProducts self, Share* share, Py_ssize_t start, Py_ssize_t rows) noexcept nogil:
    """List a block's sparse entries row by row, times the roots of the weights."""
    cdef Py_ssize_t i, j, at, size, stop = start + rows
    cdef Py_ssize_t* ends = share.ends
    cdef const int32_t* row
    cdef const double* values
    memset(ends, 0, (rows + 1) * sizeof(Py_ssize_t))
    for j in range(self.n_sparse):
        row, at, size = self.sparse[j].rows, share.cursors[j], self.sparse[j].entries
        while at < size and row[at] < stop:
            ends[row[at] - start + 1] += 1
            at += 1
    for i in range(rows):
        ends[i + 1] += ends[i]
    for j in range(self.n_sparse):
        row, at, size = self.sparse[j].rows, share.cursors[j], self.sparse[j].entries
        values = <const double*>self.sparse[j].values
        while at < size and row[at] < stop:
            i = row[at] - start
            share.entries[ends[i]] = Entry(j, values[at] * share.roots[i])
            ends[i] += 1
            at += 1
        share.cursors[j] = at


cdef void add_entries(CrossProducts self, Share* share, Py_ssize_t rows) noexcept nogil:
    cdef Py_ssize_t i, a, b, stop, first = 0, d = self.n_dense, s = self.n_sparse
    cdef const Entry* entries = share.entries
    cdef double* line
    cdef double* next_line
    cdef double value, next_value
    cdef Entry other
    for i in range(rows):
        stop = share.ends[i]
        if (stop - first) & 1:
            share.sparse[entries[first].column * (s + 1)] += entries[first].value * entries[first].value
        for a in range(first + ((stop - first) & 1), stop, 2):  # two lines share each reading of the row
            line, value = share.sparse + entries[a].column * s, entries[a].value
            next_line, next_value = share.sparse + entries[a + 1].column * s, entries[a + 1].value
            for b in range(first, a + 1):
                other = entries[b]
                line[other.column] += value * other.value
                next_line[other.column] += next_value * other.value
            next_line[entries[a + 1].column] += next_value * next_value
        for a in range(first, stop):
            if d == 1:
                share.mixed[entries[a].column] += entries[a].value * share.roots[i]
            else:
                short_axpy(d, entries[a].value, share.panel + i * d, share.mixed + entries[a].column * d)
        first = stop


cdef Py_ssize_t first_from(const Column* column, Py_ssize_t row) noexcept nogil:
    """The place of a sparse column's first entry in that row or a later one."""
    cdef Py_ssize_t middle, low = 0, high = column.entries
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if column.rows[middle] < row else (low, middle)
    return low


cdef void pack(const Column** columns, bint has_next, Py_ssize_t start, Py_ssize_t rows, const double* roots,
               double scale, floating* out, Py_ssize_t stride) noexcept nogil:
    """Write some rows of the first column, centred and weighted. Those of the next begin to load meanwhile."""
    cdef const double* doubles = <const double*>columns[0].values + start
    cdef const float* singles = <const float*>columns[0].values + start
    cdef const char* ahead = <const char*>columns[has_next].values
    cdef Py_ssize_t i, item = 8 if columns[has_next].storage == DOUBLE else 4
    cdef double shift = columns[0].shift
    for i in range(rows * item // 64):
        prefetch(ahead + start * item + 64 * i)
    if columns[0].storage == DOUBLE:
        for i in range(rows):
            out[i * stride] = <floating>(scale * roots[i] * (doubles[i] - shift))
    else:
        for i in range(rows):
            out[i * stride] = <floating>(scale * roots[i] * (singles[i] - shift))
