"""The columns of a working set, each in the storage that its matrix gave, centred and scaled implicitly."""

import numpy as np

from .._core.buffers cimport zero
from .._core.vector cimport axpy, axpy_single, dot, dot_single, prefetch, total, weighted_axpy, weighted_axpy_single
from ._genotypes.bits cimport Calls, call_axpy, call_combine, call_dot, call_dots
from ._dense.lines cimport PANEL, Lines, fill_panel, line_combine, line_dots, sk_add_gated, sk_sparse_panel_dot

from ._dense.lines import addresses_of


cdef inline double sparse_dot(const Column* column, const double* v) noexcept nogil:
    cdef const double* values = <const double*>column.values
    cdef double even = 0, odd = 0
    cdef Py_ssize_t i
    for i in range(0, column.entries - 1, 2):
        even += values[i] * v[column.rows[i]]
        odd += values[i + 1] * v[column.rows[i + 1]]
    if column.entries & 1:
        even += values[column.entries - 1] * v[column.rows[column.entries - 1]]
    return even + odd


cdef class Columns(Arena):
    def __init__(self, Py_ssize_t n, int threads):
        self.n, self.threads, self.owners = n, threads, []

    cdef Column* extend(self, owner, const double[:] shifts, const double[:] factors) except NULL:
        """Make room for more columns, whose memory `owner` keeps alive, and return the first."""
        cdef Py_ssize_t j, first = self.count, count = first + shifts.shape[0]
        self.reserve(&self.at, count, sizeof(Column))
        self.indices(&self.addresses, count)
        self.doubles(&self.fills, count)
        self.owners.append(owner)
        self.count = count
        for j in range(first, count):
            self.at[j].shift, self.at[j].factor = shifts[j - first], factors[j - first]
        return self.at + first

    def add_dense(self, array, indices, shifts, factors):
        """Refer to array[:, indices], whose columns are contiguous."""
        cdef const Py_ssize_t[::1] addresses = addresses_of(array.T, indices)
        cdef Column* added = self.extend(array, shifts, factors)
        cdef Storage storage = SINGLE if array.itemsize == 4 else DOUBLE
        for j in range(addresses.shape[0]):
            added[j].storage, added[j].values, added[j].entries = storage, <void*>addresses[j], self.n

    def add_sparse(self, data, rows, starts, shifts, factors):
        """Add every column of a CSC matrix."""
        # The spare entry gives an empty matrix an address.
        cdef const double[::1] values = np.append(data, 0.0)
        cdef const Py_ssize_t[::1] index = np.append(rows, 0).astype(np.intp, copy=False)
        cdef const Py_ssize_t[::1] start = np.asarray(starts, dtype=np.intp)
        cdef Column* added = self.extend((values, index), shifts, factors)
        cdef Py_ssize_t j
        for j in range(start.shape[0] - 1):
            added[j].storage, added[j].entries = SPARSE, start[j + 1] - start[j]
            added[j].values, added[j].rows = &values[start[j]], &index[start[j]]

    def add_spread(self, array, indices, rows, choices, shifts, factors):
        """Refer to the float64 array[:, indices], with the entries of the j-th in the rows rows[choices[j]]."""
        cdef const Py_ssize_t[::1] values = addresses_of(array.T, indices), places = addresses_of(rows, choices)
        cdef Column* added = self.extend((array, rows), shifts, factors)
        for j in range(values.shape[0]):
            added[j].storage, added[j].entries = SPARSE, len(array)
            added[j].values, added[j].rows = <void*>values[j], <Py_ssize_t*>places[j]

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
        one = np.ones(1)
        cdef Column* added = self.extend(None, -one, one)
        added.storage, added.entries = SPARSE, 0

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
        return sparse_dot(column, v)

    cdef void stored_axpy(self, Py_ssize_t j, double a, const double* weights, double* v) noexcept nogil:
        """v += a * weights * column, where NULL weights are ones."""
        cdef const Column* column = self.at + j
        cdef const double* values = <const double*>column.values
        cdef Py_ssize_t i
        if column.storage == SPARSE and weights:
            for i in range(column.entries):
                v[column.rows[i]] += a * values[i] * weights[column.rows[i]]
        elif column.storage == SPARSE:
            for i in range(column.entries):
                v[column.rows[i]] += a * values[i]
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
        for j in range(count if k > 1 else 0):
            entries += self.at[listed[j]].entries
        while r < k:
            width = min(k - r, <Py_ssize_t>PANEL) if entries > 2 * self.n else 1
            if width > 1:
                fill_panel(V + r * self.n, self.n, width, self.panel)
            for j in range(count):
                column = self.at + listed[j]
                if width > 1:
                    sk_sparse_panel_dot(column.entries, <const double*>column.values, column.rows, self.panel, width,
                                        out + j * k + r)
                else:
                    out[j * k + r] = sparse_dot(column, V + r * self.n)
            r += width

    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil:
        """out[j, r] = column listed[j] . V[r], for V of shape (k, n)."""
        cdef Py_ssize_t j, r, length, first = 0, n = self.n
        cdef const Column* column
        cdef double mass
        if k > 1:
            self.doubles(&self.panel, n * PANEL)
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
            mass = total(n, V + r * n)
            for j in range(count):
                column = self.at + listed[j]
                out[j * k + r] = column.factor * (out[j * k + r] - column.shift * mass)
        return 0

    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil:
        """out[r] += sum_j A[j, r] * column listed[j], for out of shape (k, n)."""
        cdef Py_ssize_t i, j, r, length, first = 0, n = self.n
        cdef const Column* column
        cdef double constant
        self.doubles(&self.scratch, count * k)
        cdef double* scaled = self.scratch
        for r in range(k):
            constant = 0
            for j in range(count):
                column = self.at + listed[j]
                scaled[j * k + r] = column.factor * A[j * k + r]
                constant -= column.shift * scaled[j * k + r]
            if constant != 0:
                for i in range(r * n, (r + 1) * n):
                    out[i] += constant
        while first < count:
            length, column = self.run(listed + first, count - first), self.at + listed[first]
            if column.storage == SPARSE:
                for r in range(k):
                    for j in range(first, first + length):
                        if scaled[j * k + r] != 0:
                            self.stored_axpy(listed[j], scaled[j * k + r], NULL, out + r * n)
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
