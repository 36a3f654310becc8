# Products with a run of a working set's sparse columns, as they are stored. Columns that a bundle serves are skipped.
# V has shape (k, n), and A has shape (count, k).
# Uses: _categorical/bundles.pxi

from cython.parallel cimport prange

from sparsekit._core.buffers cimport zero
from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport axpy
from sparsekit.matrix._dense.products cimport PANEL, fill_panel
from sparsekit.matrix._sparse.compressed cimport sk_sparse_panel_dot, sparse_axpy, sparse_dot

# These were all chosen by hand.
cdef enum:
    SPARSE_DOT_COST = 3         # of one entry, in dense multiply-adds
    SPARSE_AXPY_COST = 2        # likewise
    ROW_ENTRIES_FOR_THREAD = 4  # entries for each row that repay a thread's fetching a whole vector from another core
    ROW_ENTRIES_FOR_PANEL = 2   # entries for each row that repay laying out a panel
    CHUNKS_FOR_THREAD = 8       # columns differ in length, so each thread takes several scattered chunks of them


cdef inline Py_ssize_t unbundled_entries(Columns store, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil:
    """Count the entries of the listed columns that no bundle serves."""
    cdef Py_ssize_t j
    cdef Py_ssize_t entries = 0
    for j in range(count):
        if not store.bundles.serves(store.at + listed[j]):
            entries += store.at[listed[j]].entries
    return entries


cdef void sparse_run_dots(Columns store, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                          double* out) noexcept nogil:
    """Set out[j, r] = column listed[j] . V[r]."""
    cdef Py_ssize_t j, width
    cdef Py_ssize_t r = 0
    cdef Py_ssize_t n = store.n
    cdef const Column* column
    cdef Py_ssize_t entries = unbundled_entries(store, listed, count)
    if entries == 0:  # the intercept, or columns that bundles serve
        zero(count * k, out)
        return
    cdef Py_ssize_t most_threads = min(<Py_ssize_t>store.threads, entries // (ROW_ENTRIES_FOR_THREAD * n))
    cdef int threads = useful_threads(<double>SPARSE_DOT_COST * entries, most_threads)
    cdef Py_ssize_t chunk = max(count // (CHUNKS_FOR_THREAD * threads), 1)
    while r < k:
        width = min(k - r, <Py_ssize_t>PANEL) if entries > ROW_ENTRIES_FOR_PANEL * n else 1
        if width > 1:
            fill_panel(V + r * n, n, width, store.panel, threads)
        for j in prange(count, num_threads=team(threads), schedule="static", chunksize=chunk):
            column = store.at + listed[j]
            if store.bundles.serves(column):
                continue
            if width > 1:
                sk_sparse_panel_dot(column.entries, column.entries, <const double*>column.values, column.rows,
                                    store.panel, width, out + j * k + r)
            else:
                out[j * k + r] = sparse_dot(column.entries, <const double*>column.values, column.rows, V + r * n)
        r += width


cdef int sparse_run_combine(Columns store, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                            double* out) except -1 nogil:
    """Add sum_j A[j, r] * column listed[j] to out[r].

    Threads take a share of the k results if there are enough, and otherwise of the columns.
    """
    cdef Py_ssize_t r, part, first, last, entries, most_threads
    cdef Py_ssize_t n = store.n
    cdef int threads = 1
    if store.threads > 1:
        entries = unbundled_entries(store, listed, count)
        most_threads = min(<Py_ssize_t>store.threads, max(k, entries // (ROW_ENTRIES_FOR_THREAD * n)))
        threads = useful_threads(<double>SPARSE_AXPY_COST * entries * k, most_threads)
    if threads == 1:
        for r in range(k):
            add_sparse_columns(store, listed, count, A + r, k, out + r * n)
    elif threads <= k:
        for r in prange(k, num_threads=team(threads), schedule="static"):
            add_sparse_columns(store, listed, count, A + r, k, out + r * n)
    else:
        store.enlarge(&store.partial_sums, threads * n, sizeof(double))
        for r in range(k):
            for part in prange(threads, num_threads=team(threads), schedule="static"):
                first = count * part // threads
                last = count * (part + 1) // threads
                zero(n, store.partial_sums + part * n)
                add_sparse_columns(store, listed + first, last - first, A + first * k + r, k,
                                   store.partial_sums + part * n)
            for part in range(threads):
                axpy(n, 1, store.partial_sums + part * n, out + r * n)
    return 0


cdef void add_sparse_columns(Columns store, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                             Py_ssize_t stride, double* out) noexcept nogil:
    """Add sum_j amounts[j * stride] * column listed[j] to the vector out."""
    cdef const Column* column
    cdef Py_ssize_t j
    for j in range(count):
        column = store.at + listed[j]
        if amounts[j * stride] != 0 and not store.bundles.serves(column):
            sparse_axpy(column.entries, amounts[j * stride], <const double*>column.values, column.rows, NULL, out)
