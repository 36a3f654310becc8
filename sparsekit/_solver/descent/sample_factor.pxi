# A float32 Cholesky factor of the n x n matrix I + sum_g c_g A_g A_g', where A is X times the roots of the weights.

cdef enum:
    GATHERED_AT_ONCE = 256


@cython.final
cdef class SampleFactor(Arena):
    """Arrays of c run over the active blocks. A wide block's A_g A_g' is formed once and kept; that is its *kernel*."""

    cdef WorkingSet ws
    cdef SingleModel model
    cdef int n
    cdef Py_ssize_t packed, n_kernels, built_on
    cdef float** kernel_of      # X_g X_g' over the square of the block's scale: the lower triangle, by columns; or NULL
    cdef const float** lines
    cdef double* amounts
    cdef double* roots          # of the weights, over the largest
    cdef float* root_pairs      # their products, laid out like a kernel
    cdef float* total
    cdef float* lower
    cdef float* panel
    cdef Py_ssize_t n_gathered
    cdef double* compliance     # of each block, when the factor was built
    cdef double stretch         # the factored matrix times this stands for the present one
    cdef double identity_share  # about how much of that matrix is I, on average over its eigenvectors

    def __init__(self, SingleModel model):
        self.model, self.ws, self.n, self.built_on = model, model.ws, <int>min(model.n, 1 << 30), -1
        self.packed = (<Py_ssize_t>self.n * (self.n + 1) // 2 // SK_PADDING + 1) * SK_PADDING

    cdef double cost(self) noexcept nogil:
        """The work of building it for the active blocks."""
        cdef Py_ssize_t i, kernels = 0, columns = 0
        for i in range(self.ws.n_active):
            if keeps_kernel(self.ws.active[i].size, self.n):
                kernels += 1
            else:
                columns += self.ws.active[i].size
        return sample_factor_cost(self.n, max(kernels, self.n_kernels), columns)

    cdef double scale(self, Py_ssize_t b) noexcept nogil:
        """The size of the block's largest column, by which it is divided to stay within float32's range."""
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t j
        cdef double largest = 0
        for j in range(block.start, block.start + block.size):
            largest = max(largest, self.model.scales[j])
        return largest

    cdef bint stretches_to(self, const double* compliance) noexcept nogil:
        """Set `stretch` for these c, and return whether that will do. Along a path they grow nearly in proportion."""
        cdef Py_ssize_t i, b
        cdef double weight, change = 0, before = 0, whole = 0
        if self.built_on != self.model.refreshes:
            return False
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            weight = self.ws.active[i].size * self.scale(b) ** 2
            before, whole = before + weight * self.compliance[b], whole + weight * compliance[i]
        cdef double growth = whole / before if before > 0 else 1
        self.stretch = growth + self.identity_share * (1 - growth)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            change += self.ws.active[i].size * self.scale(b) ** 2 * fabs(compliance[i] - growth * self.compliance[b])
        change += whole * fabs(growth - 1) * min(4 * self.identity_share, 1)
        return growth > 0 and change <= whole * tolerable_change(
            self.cost(), sample_pass_cost(self.n, self.ws.n_active_coefs))

    cdef int build(self, const double* compliance) except -1 nogil:
        """Returns whether float32 could factor it."""
        cdef Py_ssize_t i, j, b, at = 0, count = 0, n = self.n
        cdef int info = 0
        self.reserve(&self.lower, n * n, sizeof(float))
        self.reserve(&self.panel, GATHERED_AT_ONCE * n, sizeof(float))
        self.reserve(&self.total, self.packed, sizeof(float))
        self.reserve(&self.root_pairs, self.packed, sizeof(float))
        self.reserve(&self.lines, self.ws.n_active, sizeof(float*))
        self.doubles(&self.amounts, self.ws.n_active)
        self.doubles(&self.roots, n)
        self.reserve(&self.kernel_of, self.ws.n_blocks, sizeof(float*))
        if self.built_on != self.model.refreshes:
            for i in range(n):
                self.roots[i] = sqrt(self.model.weights[i])
            for j in range(n):
                for i in range(j, n):
                    self.root_pairs[at + i - j] = <float>(self.roots[i] * self.roots[j])
                at += n - j
        zero(self.ws.n_blocks, self.compliance)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            self.compliance[b] = compliance[i]
            if compliance[i] > 0 and not self.kernel_of[b] and keeps_kernel(self.ws.active[i].size, n):
                self.add_kernel(b)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            if compliance[i] > 0 and self.kernel_of[b]:
                self.lines[count] = self.kernel_of[b]
                self.amounts[count] = compliance[i] * self.model.top * self.scale(b) ** 2
                count += 1
        memset(self.total, 0, self.packed * sizeof(float))
        self.model.singles.move(self.packed, count, <Lines>self.lines, self.amounts, self.root_pairs, self.total)
        at = 0
        for j in range(n):
            memcpy(self.lower + j * (n + 1), self.total + at, (n - j) * sizeof(float))
            self.lower[j * (n + 1)] += 1
            at += n - j
        for i in range(self.ws.n_active):
            if compliance[i] > 0 and not self.kernel_of[self.ws.active[i].block]:
                self.gather(self.ws.active[i].block, sqrt(compliance[i] * self.model.top), True)
        self.flush()
        info = cholesky(self.n, self.lower, self.n, self.ws.columns.threads)
        self.built_on = self.model.refreshes if info == 0 else -1
        self.stretch, self.identity_share = 1, 0
        for j in range(n if info == 0 else 0):
            self.identity_share += min(1 / (<double>self.lower[j * (n + 1)] * self.lower[j * (n + 1)]), 1) / n
        self.model.spend(self.cost())
        return info == 0

    cdef int add_kernel(self, Py_ssize_t b) except -1 nogil:
        cdef Py_ssize_t j, n = self.n
        cdef float* start = <float*>self.claim(self.packed * sizeof(float))
        cdef float* kernel = start
        memset(kernel + self.packed - SK_PADDING, 0, SK_PADDING * sizeof(float))
        for j in range(n):
            memset(self.lower + j * (n + 1), 0, (n - j) * sizeof(float))
        self.gather(b, 1 / self.scale(b), False)
        self.flush()
        for j in range(n):
            memcpy(kernel, self.lower + j * (n + 1), (n - j) * sizeof(float))
            kernel += n - j
        self.n_kernels += 1
        self.kernel_of[b] = start
        return self.model.spend(sample_factor_cost(n, 0, self.ws.blocks[b].size) - sample_factor_cost(n, 0, 0))

    cdef int gather(self, Py_ssize_t b, double factor, bint weighted) except -1 nogil:
        """Queue the block's columns, times a factor, for their outer products to be added to `lower`."""
        cdef Py_ssize_t i, j
        cdef float* column
        cdef const float* line
        cdef double amount
        for j in range(self.ws.blocks[b].start, self.ws.blocks[b].start + self.ws.blocks[b].size):
            if self.n_gathered == GATHERED_AT_ONCE:
                self.flush()
            column, line = self.panel + self.n_gathered * self.n, self.model.lines[j]
            amount = factor * self.model.scales[j]
            if amount > 1e-12:  # less would not count, and its square is subnormal
                for i in range(self.n):
                    column[i] = <float>(amount * line[i] * (self.roots[i] if weighted else 1))
                self.n_gathered += 1
        return 0

    cdef int flush(self) except -1 nogil:
        cdef int count = <int>self.n_gathered
        if count:
            add_gram(False, self.n, count, 1, self.panel, self.n, self.lower, self.n, self.ws.columns.threads)
        self.n_gathered = 0
        return poll_interrupt(&self.model.unpolled, <double>count * self.n * self.n)

    cdef void solve(self, bint transposed, Py_ssize_t count, float* vectors) noexcept nogil:
        """Multiply padded vectors by the inverse of the lower factor, or of its transpose."""
        solve_columns(transposed, self.n, count, self.lower, vectors, self.model.stride, self.ws.columns.threads)
        cdef float shrink = <float>(1 / sqrt(self.stretch))
        cdef Py_ssize_t i
        for i in range(count * self.model.stride):
            vectors[i] *= shrink
