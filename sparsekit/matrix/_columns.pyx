"""The columns of a working set, each in the storage that its matrix gave, centred and scaled implicitly."""

import numpy as np

cimport cython
from cython cimport floating
from cython.parallel cimport prange
from libc.math cimport INFINITY, sqrt
from libc.string cimport memset

from .._core.blas cimport add_gram
from .._core.buffers cimport zero
from .._core.interrupt cimport poll_interrupt
from .._core.openmp cimport team, useful_threads
from .._core.vector cimport (
    axpy, axpy_single, dot, dot_single, prefetch, short_axpy, standardise, weighted_axpy, weighted_axpy_single
)
from ._genotypes.bits cimport ACROSS, Calls, call_axpy, call_combine, call_cross, call_dot, call_dots
from ._dense.lines cimport PANEL, Lines, fill_panel, line_combine, line_dots, long_shift, long_total, sk_add_gated
from ._sparse.compressed cimport sk_sparse_panel_dot, sparse_axpy, sparse_dot

from ._dense.lines import addresses_of

include "_categorical/bundles.pxi"
include "_cross_products.pxi"
include "_genotypes/products.pxi"


cdef class Columns(Arena):
    def __init__(self, Py_ssize_t n, int threads):
        self.n, self.threads, self.owners, self.bundles, self.ones = n, threads, [], Bundles(n, threads), np.ones(1)

    cdef Column* extend(self, owner, const double[:] shifts, const double[:] factors) except NULL:
        """Make room for more columns, whose memory `owner` keeps alive, and return the first."""
        cdef Py_ssize_t j, first = self.count, count = first + shifts.shape[0]
        self.reserve(&self.at, count, sizeof(Column))
        self.indices(&self.addresses, count)
        self.doubles(&self.fills, count)
        self.doubles(&self.sizes, count)
        self.owners.append(owner)
        self.count = count
        for j in range(first, count):
            self.at[j].shift, self.at[j].factor, self.sizes[j] = shifts[j - first], factors[j - first], 1
        return self.at + first

    def add_dense(self, array, indices, shifts, factors):
        """Refer to array[:, indices], whose columns are contiguous."""
        cdef const Py_ssize_t[::1] addresses = addresses_of(array.T, indices)
        cdef Column* added = self.extend(array, shifts, factors)
        cdef Storage storage = SINGLE if array.itemsize == 4 else DOUBLE
        for j in range(addresses.shape[0]):
            added[j].storage, added[j].values, added[j].entries = storage, <void*>addresses[j], self.n

    cdef narrowed(self, rows):
        if self.n >= 2 ** 31:
            raise ValueError(f"a sparse X must have fewer than 2**31 rows, but has {self.n}")
        return np.ascontiguousarray(rows, np.int32)

    def add_sparse(self, data, rows, starts, shifts, factors):
        """Refer to every column of a CSC matrix with sorted rows."""
        cdef const Py_ssize_t[::1] start = np.asarray(starts, dtype=np.intp)
        cdef const int32_t[::1] index = self.narrowed(rows if len(rows) else [0])
        cdef bint indicators = not len(data) or (data[0] == 1 and (data == 1).all())
        if indicators and self.ones.shape[0] < self.n:
            self.owners.append(self.ones)
            self.ones = np.ones(self.n)
        cdef const double[::1] values = self.ones if indicators else data
        cdef Column* added = self.extend((values, index), shifts, factors)
        cdef Py_ssize_t j
        for j in range(start.shape[0] - 1):
            added[j].storage, added[j].entries = SPARSE, start[j + 1] - start[j]
            added[j].values = &values[0] + (0 if indicators or not added[j].entries else start[j])
            added[j].rows = &index[0] + start[j]
        self.bundles.find(added, start.shape[0] - 1)

    def note_spreads(self, const double[:] spreads):
        """The root mean squares of the last columns added, as the solver sees them."""
        cdef Py_ssize_t j, first = self.count - spreads.shape[0]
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
        self.bundles.forget_rows()
        for j in range(first, first + count):
            if self.at[j].storage != SPARSE or not self.bundles.claim_rows(self.at + j):
                return False
            if self.at[j].shift != 0 and not may_shift:
                return False
        return True

    def uncentre(self, Py_ssize_t first, Py_ssize_t count):
        """Leave out the shifts of these columns, and return the constant that this adds to each."""
        cdef double[::1] lifts = np.empty(count)
        cdef Py_ssize_t j
        for j in range(count):
            lifts[j] = self.at[first + j].factor * self.at[first + j].shift
            self.at[first + j].shift = 0
        return lifts.base

    def add_spread(self, array, indices, rows, choices, shifts, factors):
        """Refer to the float64 array[:, indices], with the entries of the j-th in the rows rows[choices[j]]."""
        rows = self.narrowed(rows)
        cdef const Py_ssize_t[::1] values = addresses_of(array.T, indices), places = addresses_of(rows, choices)
        cdef Column* added = self.extend((array, rows), shifts, factors)
        for j in range(values.shape[0]):
            added[j].storage, added[j].entries = SPARSE, len(array)
            added[j].values, added[j].rows = <void*>values[j], <int32_t*>places[j]

    def add_packed(self, lines, const double[:] fills, shifts, factors):
        """Refer to every row of an array of two-bit calls."""
        cdef const Py_ssize_t[::1] addresses = addresses_of(lines)
        cdef Column* added = self.extend(lines, shifts, factors)
        for j in range(addresses.shape[0]):
            added[j].storage, added[j].values, added[j].entries = PACKED, <void*>addresses[j], self.n
            added[j].fill = fills[j]

    def add_gated(self, array, indices, gates, choices, shifts, factors):
        """Refer to the float64 array[:, indices], with the j-th masked by the bits gates[choices[j]]."""
        cdef const Py_ssize_t[::1] values = addresses_of(array.T, indices), masks = addresses_of(gates, choices)
        cdef Column* added = self.extend((array, gates), shifts, factors)
        self.doubles(&self.masked, self.n)
        for j in range(values.shape[0]):
            added[j].storage, added[j].entries = GATED, self.n
            added[j].values, added[j].gate = <void*>values[j], <uint8_t*>masks[j]

    def add_ones(self):
        cdef Column* added = self.extend(None, self.ones[:1], self.ones[:1])
        added.storage, added.entries, added.shift = SPARSE, 0, -1

    cdef double stored_dot(self, Py_ssize_t j, const double* v) noexcept nogil:
        cdef const Column* column = self.at + j
        if column.storage == DOUBLE:
            return dot(self.n, <const double*>column.values, v)
        if column.storage == SINGLE:
            return dot_single(self.n, <const float*>column.values, v)
        if column.storage == PACKED:
            return call_dot(self.n, column.values, column.fill, v)
        if column.storage == GATED:
            zero(self.n, self.masked)
            sk_add_gated(self.n, column.gate, v, self.masked)
            return dot(self.n, <const double*>column.values, self.masked)
        return sparse_dot(column.entries, <const double*>column.values, column.rows, v)

    cdef void stored_axpy(self, Py_ssize_t j, double a, const double* weights, double* v) noexcept nogil:
        """v += a * weights * column, where NULL weights are ones."""
        cdef const Column* column = self.at + j
        cdef const double* values = <const double*>column.values
        cdef Py_ssize_t i
        if column.storage == SPARSE:
            sparse_axpy(column.entries, a, values, column.rows, weights, v)
        elif column.storage == PACKED:
            call_axpy(self.n, a, column.values, column.fill, weights, v)
        elif column.storage == GATED:
            for i in range(self.n):
                self.masked[i] = a * values[i] * (weights[i] if weights else 1)
            sk_add_gated(self.n, column.gate, self.masked, v)
        elif column.storage == DOUBLE and weights:
            weighted_axpy(self.n, a, values, weights, v)
        elif column.storage == DOUBLE:
            axpy(self.n, a, values, v)
        elif weights:
            weighted_axpy_single(self.n, a, <const float*>column.values, weights, v)
        else:
            axpy_single(self.n, a, <const float*>column.values, v)

    cdef void expect(self, Py_ssize_t j) noexcept nogil:
        """Start to load the beginning of a sparse column, which is often all of it."""
        cdef const Column* column = self.at + j
        cdef Py_ssize_t line
        for line in range(min((column.entries + 7) // 8, 6) if column.storage == SPARSE else 0):
            prefetch(<const double*>column.values + 8 * line)
            prefetch(column.rows + 8 * line)

    cdef void erase(self, Py_ssize_t j, double* v) noexcept nogil:
        """Zero the entries of v that the column stores."""
        cdef Py_ssize_t i
        if self.at[j].storage == SPARSE:
            for i in range(self.at[j].entries):
                v[self.at[j].rows[i]] = 0
        else:
            zero(self.n, v)

    cdef Py_ssize_t run(self, const Py_ssize_t* listed, Py_ssize_t count) noexcept nogil:
        """Count the leading columns that share a storage and a gate, and note their addresses."""
        cdef Py_ssize_t j = 0
        cdef const Column* first = self.at + listed[0]
        while j < count and self.at[listed[j]].storage == first.storage and self.at[listed[j]].gate == first.gate:
            self.addresses[j] = <Py_ssize_t>self.at[listed[j]].values
            self.fills[j] = self.at[listed[j]].fill
            j += 1
        return j

    cdef void sparse_dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                          double* out) noexcept nogil:
        cdef Py_ssize_t j, width, r = 0, entries = 0
        cdef const Column* column
        for j in range(count):
            entries += 0 if self.bundles.serves(self.at + listed[j]) else self.at[listed[j]].entries
        if entries == 0:  # the intercept, or columns that bundles serve
            zero(count * k, out)
            return
        # Each thread must first fetch all of V from another core.
        cdef int threads = useful_threads(3.0 * entries, min(<Py_ssize_t>self.threads, entries // (4 * self.n)))
        cdef Py_ssize_t share = max(count // (8 * threads), 1)
        while r < k:
            width = min(k - r, <Py_ssize_t>PANEL) if entries > 2 * self.n else 1
            if width > 1:
                fill_panel(V + r * self.n, self.n, width, self.panel, threads)
            for j in prange(count, num_threads=team(threads), schedule="static", chunksize=share):
                column = self.at + listed[j]
                if self.bundles.serves(column):
                    continue
                if width > 1:
                    sk_sparse_panel_dot(column.entries, column.entries, <const double*>column.values, column.rows,
                                        self.panel, width, out + j * k + r)
                else:
                    out[j * k + r] = sparse_dot(column.entries, <const double*>column.values, column.rows,
                                                V + r * self.n)
            r += width

    cdef int sparse_combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                            double* out) except -1 nogil:
        """Threads take a share of the results if there are enough, and otherwise of the columns."""
        cdef Py_ssize_t j, r, part, n = self.n, entries = 0
        for j in range(count if self.threads > 1 else 0):
            entries += 0 if self.bundles.serves(self.at + listed[j]) else self.at[listed[j]].entries
        cdef int threads = useful_threads(2.0 * entries * k, min(<Py_ssize_t>self.threads, max(k, entries // (4 * n))))
        if threads == 1:
            for r in range(k):
                self.add_sparse_columns(listed, count, A + r, k, out + r * n)
        elif threads <= k:
            for r in prange(k, num_threads=team(threads), schedule="static"):
                self.add_sparse_columns(listed, count, A + r, k, out + r * n)
        else:
            self.enlarge(&self.parts, threads * n, sizeof(double))
            for r in range(k):
                for part in prange(threads, num_threads=team(threads), schedule="static"):
                    zero(n, self.parts + part * n)
                    j = count * part // threads
                    self.add_sparse_columns(listed + j, count * (part + 1) // threads - j, A + j * k + r, k,
                                            self.parts + part * n)
                for part in range(threads):
                    axpy(n, 1, self.parts + part * n, out + r * n)
        return 0

    cdef void add_sparse_columns(self, const Py_ssize_t* listed, Py_ssize_t count, const double* amounts,
                                 Py_ssize_t stride, double* out) noexcept nogil:
        cdef const Column* column
        cdef Py_ssize_t j
        for j in range(count):
            column = self.at + listed[j]
            if amounts[j * stride] != 0 and not self.bundles.serves(column):
                sparse_axpy(column.entries, amounts[j * stride], <const double*>column.values, column.rows, NULL, out)

    cdef int read(self, Py_ssize_t j, double* out) except -1 nogil:
        """Write out one column."""
        cdef const Column* column = self.at + j
        cdef double one = 1
        if column.storage == DOUBLE:
            standardise(self.n, column.shift, column.factor, <const double*>column.values, out)
            return 0
        zero(self.n, out)
        return self.combine(&j, 1, &one, 1, out)

    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil:
        """out[j, r] = column listed[j] . V[r], for V of shape (k, n)."""
        cdef Py_ssize_t j, r, length, first = 0, n = self.n
        cdef const Column* column
        cdef double mass
        if k > 1:
            self.enlarge(&self.panel, n * PANEL, sizeof(double))
        self.bundles.choose(self.at, listed, count)
        while first < count:
            length, column = self.run(listed + first, count - first), self.at + listed[first]
            if column.storage == SPARSE:
                self.sparse_dots(listed + first, length, V, k, out + first * k)
            elif column.storage == PACKED:
                call_dots(Calls(self.addresses, self.fills, length, n), V, k, out + first * k, self.threads)
            elif column.storage == GATED:
                self.doubles(&self.masked, k * n)
                zero(k * n, self.masked)
                for r in range(k):
                    sk_add_gated(n, column.gate, V + r * n, self.masked + r * n)
                line_dots(Lines(self.addresses, length, n, False), self.masked, k, self.panel, out + first * k,
                          self.threads)
            else:
                line_dots(Lines(self.addresses, length, n, column.storage == SINGLE), V, k, self.panel,
                          out + first * k, self.threads)
            first += length
        for r in range(k):
            self.bundles.dots(self.at, listed, count, V + r * n, out + r, k)
            mass = long_total(n, V + r * n, self.threads)
            for j in range(count):
                column = self.at + listed[j]
                out[j * k + r] = column.factor * (out[j * k + r] - column.shift * mass)
        return 0

    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil:
        """out[r] += sum_j A[j, r] * column listed[j], for out of shape (k, n)."""
        cdef Py_ssize_t j, r, length, first = 0, n = self.n
        cdef const Column* column
        cdef double constant
        self.doubles(&self.scratch, count * k)
        cdef double* scaled = self.scratch
        self.bundles.choose(self.at, listed, count if count > 1 else 0)
        for r in range(k):
            constant = 0
            for j in range(count):
                column = self.at + listed[j]
                scaled[j * k + r] = column.factor * A[j * k + r]
                constant -= column.shift * scaled[j * k + r]
            if constant != 0:
                long_shift(n, constant, out + r * n, out + r * n, self.threads)
            self.bundles.combine(self.at, listed, count, scaled + r, k, out + r * n)
        while first < count:
            length, column = self.run(listed + first, count - first), self.at + listed[first]
            if column.storage == SPARSE:
                self.sparse_combine(listed + first, length, scaled + first * k, k, out)
            elif column.storage == PACKED:
                call_combine(Calls(self.addresses, self.fills, length, n), scaled + first * k, k, out, self.threads)
            elif column.storage == GATED:
                self.doubles(&self.masked, k * n)
                zero(k * n, self.masked)
                line_combine(Lines(self.addresses, length, n, False), scaled + first * k, k, self.masked, self.threads)
                for r in range(k):
                    sk_add_gated(n, column.gate, self.masked + r * n, out + r * n)
            else:
                line_combine(Lines(self.addresses, length, n, column.storage == SINGLE), scaled + first * k, k, out,
                             self.threads)
            first += length
        return 0
