# The Gram matrix X'WX of some of a working set's columns, built from a block of rows at a time.
#
# Each row is multiplied by the root of its weight. The d dense columns of a block are centred and copied to a *panel*,
# which BLAS multiplies by itself. The last of them is all ones, and so gives every column's weighted sum. The s sparse
# columns' entries are listed row by row, and a row with k of them costs k^2 / 2. They are centred only afterwards, by
#
#     (x - a)'W(z - b) = x'Wz - a * z'W1 - b * (x - a)'W1.
#
# Each thread takes its own rows, and adds to three arrays that lie one after another:
#
#     dense    (d, d)   entry [b, a] for b <= a
#     mixed    (s, d)   each sparse column with each dense one
#     sparse   (s, s)   entry [a, b] for b <= a
#
# Uses: nothing

cimport cython
from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memset

from .._core.blas cimport add_gram
from .._core.buffers cimport zero
from .._core.interrupt cimport poll_interrupt
from .._core.openmp cimport team, useful_threads
from .._core.vector cimport axpy, prefetch, short_axpy

# Sizes, chosen by hand.
cdef enum:
    BLOCK_DOUBLES = 32768         # in a block's panel and sparse entries, which then stay in the second-level cache
    DOUBLES_IN_ENTRY = 2          # the size of a `RowEntry`
    LEAST_BLOCK_ROWS = 256
    MOST_BLOCK_ROWS = 4096
    MOST_EXTRA_SUMS = 4194304     # 2^22, in the copies of the sums that threads after the first need
    MOST_UNROUNDED = 16           # dense columns; so few gain nothing from float32
    WORK_BETWEEN_POLLS = 200000000
    CACHE_LINE_BYTES = 64

# Costs, in float64 entries read from cache. They were chosen by hand.
cdef enum:
    PANEL_ENTRY_COST = 3          # to centre, weight and copy a dense entry
    DOUBLE_PAIRS_IN_UNIT = 10     # entries of the dense sums that BLAS updates for one unit of work
    SINGLE_PAIRS_IN_UNIT = 20     # the same in float32
    LISTED_ENTRY_COST = 12        # to list a sparse entry by row
    RESULT_COST = 8               # to clear, merge and read one entry of the result
    WORK_IN_MULTIPLY_ADD = 10     # `useful_threads` is given this fraction of the work
cdef double SPARSE_PAIR_COST = 2.5  # for a pair of sparse entries in one row

# In float32, rows whose weight's root is below this share of the largest are dropped: subnormal products are slow.
cdef double NEGLIGIBLE_ROOT = 1e-8
cdef double LEAST_ROOT = 1e-300  # stands for the largest root in a block without weight, to avoid dividing by zero


cdef struct RowEntry:
    Py_ssize_t column  # its place among the sparse columns
    double value


# What one thread keeps.
cdef struct CrossWorkspace:
    double* dense
    double* mixed
    double* sparse
    double* roots        # of the block's weights
    double* panel        # in float32, the block's own sums follow it
    Py_ssize_t* cursors  # for each sparse column, its first entry that is still to come
    Py_ssize_t* ends     # of each row's entries
    RowEntry* entries


@cython.final
cdef class CrossProducts(Arena):
    """The weighted products of dense and sparse columns with each other. Call `compute`, and then `read_row`."""

    def __init__(self, Columns columns):
        self.columns = columns

    cdef double cost(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil:
        """Return the work of `compute`, which is infinite for columns that it cannot read."""
        cdef double n = self.columns.n
        cdef double dense = 1
        cdef double entries = 0
        cdef Py_ssize_t j
        cdef const Column* column
        for j in range(count):
            column = self.columns.at + listed[j]
            if column.storage == PACKED or column.storage == GATED:
                return INFINITY
            if column.storage == SPARSE:
                entries += column.entries
            else:
                dense += 1
        cdef double pairs_in_unit = SINGLE_PAIRS_IN_UNIT if self.may_round and entries == 0 else DOUBLE_PAIRS_IN_UNIT
        cdef double dense_work = n * dense * (<double>PANEL_ENTRY_COST + dense / pairs_in_unit)
        cdef double sparse_work = entries * (<double>LISTED_ENTRY_COST + dense + SPARSE_PAIR_COST * entries / n)
        return dense_work + sparse_work + <double>RESULT_COST * count * count

    cdef int compute(self, const Py_ssize_t* listed, Py_ssize_t count, const double* weights) except -1 nogil:
        """Find the products of the listed columns, under weights that are not negative."""
        cdef Py_ssize_t part, stop
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t n = self.columns.n
        cdef double work = self.cost(listed, count)
        cdef double unpolled = 0
        cdef Py_ssize_t most_threads = min(self.columns.threads, 1 + MOST_EXTRA_SUMS // (count * count))
        cdef int threads = useful_threads(work / <double>WORK_IN_MULTIPLY_ADD, most_threads)
        self.sort_columns(listed, count)
        self.prepare_workspaces(threads)
        cdef CrossWorkspace* workspaces = <CrossWorkspace*>self.workspaces
        cdef Py_ssize_t rows_between_polls = <Py_ssize_t>(n * min(<double>WORK_BETWEEN_POLLS / work, 1))
        rows_between_polls = max(rows_between_polls, threads * self.block_rows)
        while start < n:
            stop = min(start + rows_between_polls, n)
            for part in prange(threads, num_threads=team(threads), schedule="static"):
                add_rows(self, workspaces + part, start + (stop - start) * part // threads,
                         start + (stop - start) * (part + 1) // threads, weights)
            poll_interrupt(&unpolled, work * (stop - start) / n)
            start = stop
        for part in range(1, threads):
            axpy(count_sums(self.n_dense, self.n_sparse), 1, workspaces[part].dense, self.memory)
        return 0

    cdef int sort_columns(self, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil:
        """Part the dense columns from the sparse, choose the precision, and size the blocks."""
        cdef Py_ssize_t j
        cdef Py_ssize_t entries = 0
        cdef Py_ssize_t n = self.columns.n
        cdef const Column* column
        self.indices(&self.place, count)
        self.reserve(&self.dense, count, sizeof(Column*))
        self.reserve(&self.sparse, count, sizeof(Column*))
        self.listed = listed
        self.n_dense = 0
        self.n_sparse = 0
        for j in range(count):
            column = self.columns.at + listed[j]
            if column.storage == SPARSE:
                self.sparse[self.n_sparse] = column
                self.place[j] = self.n_sparse
                self.n_sparse += 1
                entries += column.entries
            else:
                self.dense[self.n_dense] = column
                self.place[j] = self.n_dense
                self.n_dense += 1
        self.n_dense += 1  # the column of ones
        self.has_entries = entries > 0
        self.single = self.may_round and not self.has_entries and self.n_dense > MOST_UNROUNDED

        cdef double block_values = 2 * BLOCK_DOUBLES if self.single else BLOCK_DOUBLES
        cdef double row_values = self.n_dense + <double>DOUBLES_IN_ENTRY * entries / n
        cdef Py_ssize_t rows = max(<Py_ssize_t>(block_values / row_values), <Py_ssize_t>LEAST_BLOCK_ROWS)
        self.block_rows = min(rows, <Py_ssize_t>MOST_BLOCK_ROWS, n)
        self.block_entries = min(self.block_rows * self.n_sparse, entries)
        return 0

    cdef int prepare_workspaces(self, int threads) except -1 nogil:
        """Give each thread its memory, with the sums at zero."""
        cdef Py_ssize_t part
        cdef Py_ssize_t d = self.n_dense
        cdef Py_ssize_t s = self.n_sparse
        cdef Py_ssize_t n_doubles = count_sums(d, s) + self.block_rows * (1 + d) + d * d
        cdef Py_ssize_t n_counters = s + self.block_rows + 1
        cdef CrossWorkspace* workspace
        self.enlarge(&self.memory, threads * n_doubles, sizeof(double))
        self.indices(&self.counters, threads * n_counters)
        self.enlarge(&self.entries, threads * self.block_entries * sizeof(RowEntry), 1)
        self.reserve(&self.workspaces, threads * sizeof(CrossWorkspace), 1)
        for part in range(threads):
            workspace = <CrossWorkspace*>self.workspaces + part
            workspace.dense = self.memory + part * n_doubles
            workspace.mixed = workspace.dense + d * d
            workspace.sparse = workspace.mixed + s * d
            workspace.roots = workspace.sparse + s * s
            workspace.panel = workspace.roots + self.block_rows
            workspace.cursors = self.counters + part * n_counters
            workspace.ends = workspace.cursors + s
            workspace.entries = <RowEntry*>self.entries + part * self.block_entries
            zero(count_sums(d, s), workspace.dense)
        return 0

    cdef void read_row(self, Py_ssize_t j, double* out) noexcept nogil:
        """Set out[i] to the product of the listed columns i and j as the solver sees them, for each i up to j."""
        cdef Py_ssize_t i, b
        cdef Py_ssize_t a = self.place[j]
        cdef Py_ssize_t d = self.n_dense
        cdef Py_ssize_t s = self.n_sparse
        cdef Py_ssize_t ones = d - 1
        cdef const double* dense = self.memory
        cdef const double* mixed = dense + d * d
        cdef const double* sparse = mixed + s * d
        cdef const Column* first = self.columns.at + self.listed[j]
        cdef const Column* second
        cdef double entry, centred_sum
        if first.storage == SPARSE:
            centred_sum = mixed[a * d + ones] - first.shift * dense[ones * d + ones]
        else:
            centred_sum = dense[a * d + ones]
        for i in range(j + 1):
            second = self.columns.at + self.listed[i]
            b = self.place[i]
            if second.storage != SPARSE and first.storage != SPARSE:
                entry = dense[b * d + a]
            elif second.storage != SPARSE:
                entry = mixed[a * d + b] - first.shift * dense[b * d + ones]
            elif first.storage != SPARSE:
                entry = mixed[b * d + a] - second.shift * centred_sum
            else:
                entry = sparse[a * s + b] - first.shift * mixed[b * d + ones] - second.shift * centred_sum
            out[i] = entry * first.factor * second.factor


cdef inline Py_ssize_t count_sums(Py_ssize_t d, Py_ssize_t s) noexcept nogil:
    """Return the size of the three arrays of sums, for d dense and s sparse columns."""
    return d * d + s * d + s * s


cdef void add_rows(CrossProducts cross, CrossWorkspace* workspace, Py_ssize_t start, Py_ssize_t stop,
                   const double* weights) noexcept nogil:
    """Add the products over these rows to a thread's sums."""
    cdef Py_ssize_t i, j, rows
    for j in range(cross.n_sparse):
        workspace.cursors[j] = first_entry_from(cross.sparse[j], start)
    while start < stop:
        rows = min(cross.block_rows, stop - start)
        for i in range(rows):
            workspace.roots[i] = sqrt(weights[start + i])
        if cross.single:
            add_single_block(cross, workspace, start, rows)
        else:
            add_double_block(cross, workspace, start, rows)
        if cross.has_entries:
            list_entries_by_row(cross, workspace, start, rows)
            add_entries(cross, workspace, rows)
        start += rows


cdef void add_double_block(CrossProducts cross, CrossWorkspace* workspace, Py_ssize_t start,
                           Py_ssize_t rows) noexcept nogil:
    """Fill the panel with a block's dense columns, and add their products in float64."""
    cdef Py_ssize_t i, j
    cdef Py_ssize_t d = cross.n_dense
    # Sparse entries read the panel by rows. Without them it keeps the columns' own order, which is quicker.
    cdef bint by_column = not cross.has_entries
    cdef Py_ssize_t row_step = 1 if by_column else d
    cdef Py_ssize_t column_step = cross.block_rows if by_column else 1
    for i in range(rows):
        workspace.panel[i * row_step + (d - 1) * column_step] = workspace.roots[i]
    for j in range(d - 1):
        prefetch_next_column(cross, j, start, rows)
        copy_weighted(cross.dense[j], start, rows, workspace.roots, 1, workspace.panel + j * column_step, row_step)
    add_gram(by_column, d, rows, 1, workspace.panel, max(row_step, column_step), workspace.dense, d, 1)


cdef void add_single_block(CrossProducts cross, CrossWorkspace* workspace, Py_ssize_t start,
                           Py_ssize_t rows) noexcept nogil:
    """Add a block's dense products in float32. To stay within range, roots and columns are divided by their sizes."""
    cdef Py_ssize_t i, j
    cdef Py_ssize_t d = cross.n_dense
    cdef Py_ssize_t height = cross.block_rows
    cdef double* roots = workspace.roots
    cdef float* panel = <float*>workspace.panel
    cdef float* sums = panel + height * d
    cdef double largest = LEAST_ROOT
    for i in range(rows):
        largest = max(largest, roots[i])
    cdef double negligible = NEGLIGIBLE_ROOT * largest
    for i in range(rows):
        roots[i] = roots[i] / largest if roots[i] > negligible else 0
        panel[(d - 1) * height + i] = <float>roots[i]
    for j in range(d - 1):
        prefetch_next_column(cross, j, start, rows)
        copy_weighted(cross.dense[j], start, rows, roots, 1 / size_of(cross, j), panel + j * height, 1)
    memset(sums, 0, d * d * sizeof(float))
    add_gram(True, d, rows, 1, panel, height, sums, d, 1)
    for j in range(d):
        for i in range(j, d):
            workspace.dense[j * d + i] += largest * largest * sums[j * d + i] * size_of(cross, j) * size_of(cross, i)


cdef inline double size_of(CrossProducts cross, Py_ssize_t j) noexcept nogil:
    """Return the root mean square of dense column j after its shift."""
    if j == cross.n_dense - 1:
        return 1
    return cross.columns.sizes[cross.dense[j] - cross.columns.at]


cdef inline void prefetch_next_column(CrossProducts cross, Py_ssize_t j, Py_ssize_t start,
                                      Py_ssize_t rows) noexcept nogil:
    """Start to load a block's rows of the stored dense column after j, or of j itself if it is the last."""
    cdef const Column* column = cross.dense[min(j + 1, cross.n_dense - 2)]
    cdef Py_ssize_t i
    cdef Py_ssize_t item_size = sizeof(double) if column.storage == DOUBLE else sizeof(float)
    for i in range(rows * item_size // CACHE_LINE_BYTES):
        prefetch(<const char*>column.values + start * item_size + CACHE_LINE_BYTES * i)


cdef void copy_weighted(const Column* column, Py_ssize_t start, Py_ssize_t rows, const double* roots, double scale,
                        floating* out, Py_ssize_t stride) noexcept nogil:
    """Write scale * roots * (stored - shift) for some rows of a dense column."""
    cdef const double* doubles = <const double*>column.values + start
    cdef const float* singles = <const float*>column.values + start
    cdef Py_ssize_t i
    cdef double shift = column.shift
    if column.storage == DOUBLE:
        for i in range(rows):
            out[i * stride] = <floating>(scale * roots[i] * (doubles[i] - shift))
    else:
        for i in range(rows):
            out[i * stride] = <floating>(scale * roots[i] * (singles[i] - shift))


cdef void list_entries_by_row(CrossProducts cross, CrossWorkspace* workspace, Py_ssize_t start,
                              Py_ssize_t rows) noexcept nogil:
    """List a block's sparse entries row by row, times the roots of the weights. It is a counting sort."""
    cdef Py_ssize_t i, j, at, size
    cdef Py_ssize_t stop = start + rows
    cdef Py_ssize_t* ends = workspace.ends
    cdef const int32_t* row
    cdef const double* values
    memset(ends, 0, (rows + 1) * sizeof(Py_ssize_t))
    for j in range(cross.n_sparse):
        row = cross.sparse[j].rows
        size = cross.sparse[j].entries
        at = workspace.cursors[j]
        while at < size and row[at] < stop:
            ends[row[at] - start + 1] += 1
            at += 1
    for i in range(rows):
        ends[i + 1] += ends[i]
    # ends[i] is now where row i starts, and it reaches the row's end as the entries are placed.
    for j in range(cross.n_sparse):
        row = cross.sparse[j].rows
        size = cross.sparse[j].entries
        values = <const double*>cross.sparse[j].values
        at = workspace.cursors[j]
        while at < size and row[at] < stop:
            i = row[at] - start
            workspace.entries[ends[i]] = RowEntry(j, values[at] * workspace.roots[i])
            ends[i] += 1
            at += 1
        workspace.cursors[j] = at


cdef void add_entries(CrossProducts cross, CrossWorkspace* workspace, Py_ssize_t rows) noexcept nogil:
    """Add the products of each row's listed entries with each other, and with that row of the panel."""
    cdef Py_ssize_t i, a, b, stop, paired
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t d = cross.n_dense
    cdef Py_ssize_t s = cross.n_sparse
    cdef const RowEntry* entries = workspace.entries
    cdef double* sums
    cdef double* next_sums
    cdef double value, next_value
    cdef RowEntry other
    for i in range(rows):
        stop = workspace.ends[i]
        # Entries go in twos, which share each reading of the row. An odd first one has only its own square.
        paired = first
        if (stop - first) & 1:
            workspace.sparse[entries[first].column * (s + 1)] += entries[first].value * entries[first].value
            paired += 1
        for a in range(paired, stop, 2):
            sums = workspace.sparse + entries[a].column * s
            value = entries[a].value
            next_sums = workspace.sparse + entries[a + 1].column * s
            next_value = entries[a + 1].value
            for b in range(first, a + 1):
                other = entries[b]
                sums[other.column] += value * other.value
                next_sums[other.column] += next_value * other.value
            next_sums[entries[a + 1].column] += next_value * next_value
        for a in range(first, stop):
            if d == 1:
                workspace.mixed[entries[a].column] += entries[a].value * workspace.roots[i]
            else:
                short_axpy(d, entries[a].value, workspace.panel + i * d, workspace.mixed + entries[a].column * d)
        first = stop


cdef Py_ssize_t first_entry_from(const Column* column, Py_ssize_t row) noexcept nogil:
    """Return the place of a sparse column's first entry in that row or a later one."""
    cdef Py_ssize_t middle
    cdef Py_ssize_t low = 0
    cdef Py_ssize_t high = column.entries
    while low < high:
        middle = (low + high) // 2
        if column.rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low
