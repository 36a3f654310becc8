"""The columns of a working set, each in the storage that its matrix gave, centred and scaled implicitly.

`Columns.at` has a `Column` for each, which points at memory that `Columns.owners` keeps alive. The solver sees
x = factor * (stored - shift), so with a vector v and an amount a,

    x . v = factor * (stored . v - shift * sum(v))    and    a * x = (a * factor) * stored - a * factor * shift.

Only the stored column is read, and a sparse or packed one stays so. A product with a list of columns is cut into *runs*
of neighbours that share a storage, and each run goes to that storage's kernel. The k vectors of a product are the rows
of a (k, n) array, and its k results or amounts for each listed column are the rows of a (count, k) array.
"""

import numpy as np

from .._core.buffers cimport zero
from .._core.vector cimport (
    axpy, axpy_single, dot, dot_single, prefetch, standardise, weighted_axpy, weighted_axpy_single
)
from ._dense.products cimport PANEL, DenseColumns, dense_combine, dense_dots, long_shift, long_total, sk_add_gated
from ._genotypes.bits cimport Records, record_axpy, record_combine, record_dot, record_dots
from ._sparse.compressed cimport sparse_axpy, sparse_dot

from ._dense.products import addresses_of

include "_categorical/bundles.pxi"
include "_sparse/products.pxi"
include "_cross_products.pxi"
include "_genotypes/products.pxi"

cdef enum:
    DOUBLES_IN_CACHE_LINE = 8
    PREFETCHED_CACHE_LINES = 6  # of a sparse column; chosen by hand


cdef class Columns(Arena):
    """A growing list of columns of length n. In each `add_` method, `shifts` and `factors` have an entry for each."""

    def __init__(self, Py_ssize_t n, int threads):
        self.n = n
        self.threads = threads
        self.owners = []
        self.bundles = Bundles(n, threads)
        self.ones = np.ones(1)

    cdef Column* extend(self, owner, const double[:] shifts, const double[:] factors) except NULL:
        """Make room for more columns, whose memory `owner` keeps alive, and return the first."""
        cdef Py_ssize_t j
        cdef Py_ssize_t first = self.count
        cdef Py_ssize_t count = first + shifts.shape[0]
        self.reserve(&self.at, count, sizeof(Column))
        self.indices(&self.addresses, count)
        self.doubles(&self.fills, count)
        self.doubles(&self.sizes, count)
        self.owners.append(owner)
        self.count = count
        for j in range(first, count):
            self.at[j].shift = shifts[j - first]
            self.at[j].factor = factors[j - first]
            self.sizes[j] = 1
        return self.at + first

    cdef as_int32_rows(self, rows):
        """Return row numbers in the type that sparse columns keep, or raise if n is too large for it."""
        if self.n >= 2 ** 31:
            raise ValueError(f"a sparse X must have fewer than 2**31 rows, but has {self.n}")
        return np.ascontiguousarray(rows, np.int32)

    def add_dense(self, array, indices, shifts, factors):
        """Refer to array[:, indices], whose columns are contiguous. None stands for all of them."""
        cdef const Py_ssize_t[::1] addresses = addresses_of(array.T, indices)
        cdef Column* added = self.extend(array, shifts, factors)
        cdef Storage storage = SINGLE if array.itemsize == sizeof(float) else DOUBLE
        for j in range(addresses.shape[0]):
            added[j].storage = storage
            added[j].values = <void*>addresses[j]
            added[j].entries = self.n

    def add_sparse(self, data, rows, starts, shifts, factors):
        """Refer to every column of a CSC matrix with sorted rows. If it holds only ones, `data` is not kept."""
        cdef const Py_ssize_t[::1] start = np.asarray(starts, dtype=np.intp)
        cdef const int32_t[::1] index = self.as_int32_rows(rows if len(rows) else [0])  # index[0] must exist
        cdef bint are_indicators = not len(data) or (data[0] == 1 and (data == 1).all())
        if are_indicators and self.ones.shape[0] < self.n:
            self.owners.append(self.ones)
            self.ones = np.ones(self.n)
        cdef const double[::1] values = self.ones if are_indicators else data
        cdef Column* added = self.extend((values, index), shifts, factors)
        cdef Py_ssize_t j
        for j in range(start.shape[0] - 1):
            added[j].storage = SPARSE
            added[j].entries = start[j + 1] - start[j]
            added[j].rows = &index[0] + start[j]
            if are_indicators or added[j].entries == 0:
                added[j].values = &values[0]
            else:
                added[j].values = &values[0] + start[j]
        self.bundles.find(added, start.shape[0] - 1)

    def add_spread(self, array, indices, rows, choices, shifts, factors):
        """Refer to the float64 array[:, indices], with the entries of the j-th in the rows rows[choices[j]]."""
        rows = self.as_int32_rows(rows)
        cdef const Py_ssize_t[::1] value_addresses = addresses_of(array.T, indices)
        cdef const Py_ssize_t[::1] row_addresses = addresses_of(rows, choices)
        cdef Column* added = self.extend((array, rows), shifts, factors)
        for j in range(value_addresses.shape[0]):
            added[j].storage = SPARSE
            added[j].entries = len(array)
            added[j].values = <void*>value_addresses[j]
            added[j].rows = <int32_t*>row_addresses[j]

    def add_packed(self, records, const double[:] fills, shifts, factors):
        """Refer to every row of an array of two-bit calls. A missing call in row j stands for fills[j]."""
        cdef const Py_ssize_t[::1] addresses = addresses_of(records)
        cdef Column* added = self.extend(records, shifts, factors)
        for j in range(addresses.shape[0]):
            added[j].storage = PACKED
            added[j].values = <void*>addresses[j]
            added[j].entries = self.n
            added[j].fill = fills[j]

    def add_gated(self, array, indices, gates, choices, shifts, factors):
        """Refer to the float64 array[:, indices], with the j-th masked by the bits gates[choices[j]]."""
        cdef const Py_ssize_t[::1] value_addresses = addresses_of(array.T, indices)
        cdef const Py_ssize_t[::1] gate_addresses = addresses_of(gates, choices)
        cdef Column* added = self.extend((array, gates), shifts, factors)
        self.doubles(&self.masked, self.n)
        for j in range(value_addresses.shape[0]):
            added[j].storage = GATED
            added[j].entries = self.n
            added[j].values = <void*>value_addresses[j]
            added[j].gate = <uint8_t*>gate_addresses[j]

    def add_ones(self):
        """Add the intercept's column, as an empty sparse one that is shifted to 1."""
        cdef Column* added = self.extend(None, self.ones[:1], self.ones[:1])
        added.storage = SPARSE
        added.entries = 0
        added.shift = -1

    def note_copy(self, double n_bytes):
        """Add to the tally of memory that was taken to copy columns."""
        self.copied_bytes += n_bytes

    def note_spreads(self, const double[:] spreads):
        """Record the root mean squares, as the solver sees them, of the columns that were added last."""
        cdef Py_ssize_t j
        cdef Py_ssize_t first = self.count - spreads.shape[0]
        for j in range(spreads.shape[0]):
            if spreads[j] > 0 and self.at[first + j].factor != 0:
                self.sizes[first + j] = spreads[j] / abs(self.at[first + j].factor)

    def are_disjoint(self, Py_ssize_t first, Py_ssize_t count, bint may_shift):
        """Return whether no two of these columns share a row as they are stored, as with a factor's levels.

        Without their shifts, their products with each other are then zero under any weights. Unless they `may_shift`,
        they must have none.
        """
        cdef Py_ssize_t j
        if self.at[first].storage != SPARSE:
            return False
        self.bundles.unmark_rows()
        for j in range(first, first + count):
            if self.at[j].storage != SPARSE or not self.bundles.mark_rows(self.at + j):
                return False
            if self.at[j].shift != 0 and not may_shift:
                return False
        return True

    def uncentre(self, Py_ssize_t first, Py_ssize_t count):
        """Leave out the shifts of these columns, and return the constant that this adds to each."""
        cdef double[::1] constants = np.empty(count)
        cdef Py_ssize_t j
        for j in range(count):
            constants[j] = self.at[first + j].factor * self.at[first + j].shift
            self.at[first + j].shift = 0
        return constants.base

    cdef double stored_dot(self, Py_ssize_t j, const double* v) noexcept nogil:
        """Return the product of the stored column j with v."""
        cdef const Column* column = self.at + j
        if column.storage == DOUBLE:
            return dot(self.n, <const double*>column.values, v)
        if column.storage == SINGLE:
            return dot_single(self.n, <const float*>column.values, v)
        if column.storage == PACKED:
            return record_dot(self.n, column.values, column.fill, v)
        if column.storage == GATED:
            zero(self.n, self.masked)
            sk_add_gated(self.n, column.gate, v, self.masked)
            return dot(self.n, <const double*>column.values, self.masked)
        return sparse_dot(column.entries, <const double*>column.values, column.rows, v)

    cdef void stored_axpy(self, Py_ssize_t j, double a, const double* weights, double* v) noexcept nogil:
        """Add a * weights * the stored column j to v. NULL weights are ones."""
        cdef const Column* column = self.at + j
        cdef const double* values = <const double*>column.values
        cdef Py_ssize_t i
        if column.storage == SPARSE:
            sparse_axpy(column.entries, a, values, column.rows, weights, v)
        elif column.storage == PACKED:
            record_axpy(self.n, a, column.values, column.fill, weights, v)
        elif column.storage == GATED:
            for i in range(self.n):
                self.masked[i] = a * values[i] * weights[i] if weights else a * values[i]
            sk_add_gated(self.n, column.gate, self.masked, v)
        elif column.storage == DOUBLE and weights:
            weighted_axpy(self.n, a, values, weights, v)
        elif column.storage == DOUBLE:
            axpy(self.n, a, values, v)
        elif weights:
            weighted_axpy_single(self.n, a, <const float*>column.values, weights, v)
        else:
            axpy_single(self.n, a, <const float*>column.values, v)

    cdef void prefetch_column(self, Py_ssize_t j) noexcept nogil:
        """Start to load the beginning of a sparse column, which is often all of it."""
        cdef const Column* column = self.at + j
        if column.storage != SPARSE:
            return
        cdef Py_ssize_t i
        cdef Py_ssize_t cache_lines = (column.entries + DOUBLES_IN_CACHE_LINE - 1) // DOUBLES_IN_CACHE_LINE
        for i in range(min(cache_lines, <Py_ssize_t>PREFETCHED_CACHE_LINES)):
            prefetch(<const double*>column.values + DOUBLES_IN_CACHE_LINE * i)
            prefetch(column.rows + DOUBLES_IN_CACHE_LINE * i)

    cdef void erase(self, Py_ssize_t j, double* v) noexcept nogil:
        """Zero the entries of v that column j stores."""
        cdef Py_ssize_t i
        if self.at[j].storage == SPARSE:
            for i in range(self.at[j].entries):
                v[self.at[j].rows[i]] = 0
        else:
            zero(self.n, v)

    cdef Py_ssize_t next_run(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil:
        """Count the leading columns that share a storage and a gate, and list them in `addresses` and `fills`."""
        cdef Py_ssize_t j = 0
        cdef const Column* first = self.at + listed[0]
        while j < count and self.at[listed[j]].storage == first.storage and self.at[listed[j]].gate == first.gate:
            self.addresses[j] = <Py_ssize_t>self.at[listed[j]].values
            self.fills[j] = self.at[listed[j]].fill
            j += 1
        return j

    cdef int read(self, Py_ssize_t j, double* out) except -1 nogil:
        """Write the n values of column j to out."""
        cdef const Column* column = self.at + j
        cdef double one = 1
        if column.storage == DOUBLE:
            standardise(self.n, column.shift, column.factor, <const double*>column.values, out)
            return 0
        zero(self.n, out)
        return self.combine(&j, 1, &one, 1, out)

    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil:
        """Set out[j, r] = column listed[j] . V[r], for V of shape (k, n)."""
        cdef Py_ssize_t j, r, length
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t n = self.n
        cdef const Column* column
        cdef double total
        if k > 1:
            self.enlarge(&self.panel, n * PANEL, sizeof(double))
        self.bundles.choose(self.at, listed, count)
        while first < count:
            length = self.next_run(listed + first, count - first)
            run_dots(self, listed + first, length, V, k, out + first * k)
            first += length
        for r in range(k):
            self.bundles.dots(self.at, listed, count, V + r * n, out + r, k)
            total = long_total(n, V + r * n, self.threads)
            for j in range(count):
                column = self.at + listed[j]
                out[j * k + r] = column.factor * (out[j * k + r] - column.shift * total)
        return 0

    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil:
        """Add sum_j A[j, r] * column listed[j] to out[r], for out of shape (k, n)."""
        cdef Py_ssize_t j, r, length
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t n = self.n
        cdef const Column* column
        cdef double constant
        self.doubles(&self.amounts, count * k)
        cdef double* amounts = self.amounts
        if count > 1:
            self.bundles.choose(self.at, listed, count)
        else:  # one column is quicker to read than its bundle's codes
            self.bundles.choose(self.at, NULL, 0)
        for r in range(k):
            constant = 0
            for j in range(count):
                column = self.at + listed[j]
                amounts[j * k + r] = column.factor * A[j * k + r]
                constant -= column.shift * amounts[j * k + r]
            if constant != 0:
                long_shift(n, constant, out + r * n, out + r * n, self.threads)
            self.bundles.combine(self.at, listed, count, amounts + r, k, out + r * n)
        while first < count:
            length = self.next_run(listed + first, count - first)
            run_combine(self, listed + first, length, amounts + first * k, k, out)
            first += length
        return 0


cdef inline int run_dots(Columns store, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                         double* out) except -1 nogil:
    """Set out[j, r] = stored column listed[j] . V[r], for the run that `next_run` has just found."""
    cdef Py_ssize_t r
    cdef Py_ssize_t n = store.n
    cdef const Column* first = store.at + listed[0]
    cdef DenseColumns dense = DenseColumns(store.addresses, count, n, first.storage == SINGLE)
    if first.storage == SPARSE:
        sparse_run_dots(store, listed, count, V, k, out)
    elif first.storage == PACKED:
        record_dots(Records(store.addresses, store.fills, count, n), V, k, out, store.threads)
    elif first.storage == GATED:  # the gate is applied once to V, and not to each column
        store.doubles(&store.masked, k * n)
        zero(k * n, store.masked)
        for r in range(k):
            sk_add_gated(n, first.gate, V + r * n, store.masked + r * n)
        dense_dots(dense, store.masked, k, store.panel, out, store.threads)
    else:
        dense_dots(dense, V, k, store.panel, out, store.threads)
    return 0


cdef inline int run_combine(Columns store, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                            double* out) except -1 nogil:
    """Add sum_j A[j, r] * stored column listed[j] to out[r], for the run that `next_run` has just found."""
    cdef Py_ssize_t r
    cdef Py_ssize_t n = store.n
    cdef const Column* first = store.at + listed[0]
    cdef DenseColumns dense = DenseColumns(store.addresses, count, n, first.storage == SINGLE)
    if first.storage == SPARSE:
        sparse_run_combine(store, listed, count, A, k, out)
    elif first.storage == PACKED:
        record_combine(Records(store.addresses, store.fills, count, n), A, k, out, store.threads)
    elif first.storage == GATED:  # the gate is applied once to the sum, and not to each column
        store.doubles(&store.masked, k * n)
        zero(k * n, store.masked)
        dense_combine(dense, A, k, store.masked, store.threads)
        for r in range(k):
            sk_add_gated(n, first.gate, store.masked + r * n, out + r * n)
    else:
        dense_combine(dense, A, k, out, store.threads)
    return 0
