# X'WX for packed columns, when every row has the same weight or none. It is then a matter of counting.

@cython.final
cdef class PackedProducts(Arena):
    def __init__(self, Columns columns):
        self.columns = columns

    cdef bint serves(self, const Py_ssize_t* listed, Py_ssize_t first, Py_ssize_t count,
                     const double* weights) noexcept nogil:
        """Whether `extend` applies, and beats multiplying by a panel of the new columns at a time."""
        cdef Py_ssize_t i, others = 0
        for i in range(count):
            if self.columns.at[listed[i]].storage != PACKED:
                others += 1 if i < first else count
        if count - first <= 2 * PANEL or 8 * others > count:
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
        cdef Py_ssize_t j, c, held = 0, n = self.columns.n
        cdef double one = 1
        self.indices(&self.addresses, count)
        self.indices(&self.places, count)
        self.doubles(&self.fills, count)
        self.doubles(&self.counts, count * ACROSS)
        self.doubles(&self.image, n)
        for j in range(count):
            if self.columns.at[listed[j]].storage == PACKED:
                self.addresses[held] = <Py_ssize_t>self.columns.at[listed[j]].values
                self.fills[held], self.places[held] = self.columns.at[listed[j]].fill, j
                held += 1
                continue
            zero(n, self.image)
            self.columns.combine(listed + j, 1, &one, 1, self.image)
            for c in range(n):
                self.image[c] *= weights[c]
            self.columns.dots(listed + first, count - first, self.image, 1, gram + j * stride + first)
            for c in range(first, count):
                gram[c * stride + j] = gram[j * stride + c]
        memset(self.image, 0xaa, (n + 3) // 4)  # a line with one copy in every sample
        j = held - (count - first)
        while j < held:
            self.fill_panel(listed, j, min(j + ACROSS - 1, held), weights, gram, stride)
            j += ACROSS - 1
        return 0

    cdef int fill_panel(self, const Py_ssize_t* listed, Py_ssize_t start, Py_ssize_t stop, const double* weights,
                        double* gram, Py_ssize_t stride) except -1 nogil:
        """Pair these packed columns with those up to them. The line of ones comes last, for the sums that centre."""
        cdef Py_ssize_t j, c, width = stop - start + 1, n = self.columns.n, rows = 0
        cdef Py_ssize_t[ACROSS] addresses
        cdef double[ACROSS] fills
        cdef const Column* left
        cdef const Column* right
        cdef double entry, unpolled = 0
        for c in range(start, stop):
            addresses[c - start], fills[c - start] = self.addresses[c], self.fills[c]
        addresses[width - 1], fills[width - 1] = <Py_ssize_t>self.image, 0
        for j in range(n):
            rows += weights[j] != 0
        call_cross(Calls(self.addresses, self.fills, stop, n), Calls(&addresses[0], &fills[0], width, n), weights,
                   self.counts, self.columns.threads)
        cdef const double* sums = self.counts + width - 1
        for j in range(stop):
            left = self.columns.at + listed[self.places[j]]
            for c in range(max(start, j), stop):
                right = self.columns.at + listed[self.places[c]]
                entry = self.counts[j * width + c - start] - right.shift * sums[j * width]
                entry -= left.shift * (sums[c * width] - right.shift * rows)
                entry *= self.weight * left.factor * right.factor
                gram[self.places[j] * stride + self.places[c]] = gram[self.places[c] * stride + self.places[j]] = entry
        return poll_interrupt(&unpolled, 2.0 * n * stop)
