# A float32 Cholesky factor of the n x n matrix I + sum_g c_g A_g A_g', where A is X times the roots of the weights.
#
# Uses: costs/samples.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/single_columns.pxi,
# Uses: models/single.pxi

cimport cython
from libc.math cimport fabs, sqrt

from sparsekit._core.blas cimport add_gram, cholesky, solve_columns
from sparsekit._core.buffers cimport Arena, zero

cdef double LEAST_AMOUNT = 1e-12  # a smaller multiple of a column would not count, and its square is subnormal


@cython.final
cdef class SampleFactor(Arena):
    """Arrays of c run over the active blocks. A wide block's X_g X_g' is formed once and kept; that is its *kernel*.

    A *packed* matrix is a lower triangle, stored by columns without gaps.
    """

    cdef WorkingSet ws
    cdef SingleModel model
    cdef int n
    cdef float* lower
    cdef Py_ssize_t built_on    # the model's count of refreshes when `lower` was factored; -1 if it is not a factor
    cdef double* compliance     # of each block of the working set, at that time
    cdef double stretch         # the factored matrix times this stands for the present one
    cdef double identity_share  # about how much of that matrix is I, on average over its eigenvectors
    cdef double* roots          # of the weights, over the largest

    cdef Py_ssize_t packed_size
    cdef float* root_pairs      # the products of the roots, packed
    cdef float** kernel_of      # each block: packed, and over the square of the block's scale; or NULL
    cdef Py_ssize_t n_kernels
    cdef const float** kernels  # those in the present sum, and
    cdef double* amounts        # their multiples
    cdef float* kernel_sum

    cdef float* gathered        # columns whose outer products wait to be added to `lower`
    cdef Py_ssize_t n_gathered

    def __init__(self, SingleModel model):
        self.model = model
        self.ws = model.ws
        self.n = <int>min(model.n, 1 << 30)  # BLAS takes an int, and no factor of so many rows is ever built
        self.built_on = -1
        self.packed_size = (<Py_ssize_t>self.n * (self.n + 1) // 2 // SK_PADDING + 1) * SK_PADDING

    cdef double cost(self) noexcept nogil:
        """Return the work of building the factor for the active blocks."""
        cdef Py_ssize_t i, kernels = 0, columns = 0
        for i in range(self.ws.n_active):
            if keeps_kernel(self.ws.active[i].size, self.n):
                kernels += 1
            else:
                columns += self.ws.active[i].size
        return sample_factor_cost(self.n, max(kernels, self.n_kernels), columns)

    cdef double scale(self, Py_ssize_t b) noexcept nogil:
        """Return the size of a block's largest column, by which it is divided to stay within float32's range."""
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t j
        cdef double largest = 0
        for j in range(block.start, block.start + block.size):
            largest = max(largest, self.model.scales[j])
        return largest

    cdef int update(self, const double* compliance) except -1 nogil:
        """Make the factor stand for the matrix of these c, and return whether float32 could do that."""
        self.doubles(&self.compliance, self.ws.n_blocks)
        return self.stretches_to(compliance) or self.build(compliance)

    cdef bint stretches_to(self, const double* compliance) noexcept nogil:
        """Set `stretch` for these c, and return whether that will do. Along a path they grow nearly in proportion."""
        cdef Py_ssize_t i, b
        cdef double weight, change = 0, old_trace = 0, trace = 0
        if self.built_on != self.model.refreshes:
            return False
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            weight = self.ws.active[i].size * self.scale(b) ** 2
            old_trace += weight * self.compliance[b]
            trace += weight * compliance[i]
        cdef double growth = trace / old_trace if old_trace > 0 else 1
        self.stretch = growth + self.identity_share * (1 - growth)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            weight = self.ws.active[i].size * self.scale(b) ** 2
            change += weight * fabs(compliance[i] - growth * self.compliance[b])
        change += trace * fabs(growth - 1) * min(4 * self.identity_share, 1)  # the identity does not grow
        cdef double tolerable = tolerable_change(self.cost(), sample_pass_cost(self.n, self.ws.n_active_coefs))
        return growth > 0 and change <= trace * tolerable

    cdef int build(self, const double* compliance) except -1 nogil:
        """Form and factor the matrix of these c, and return whether float32 could factor it."""
        cdef Py_ssize_t i, j, b, n = self.n
        cdef double pivot
        self.make_room()
        if self.built_on != self.model.refreshes:
            self.find_roots()
        zero(self.ws.n_blocks, self.compliance)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            self.compliance[b] = compliance[i]
            if compliance[i] > 0 and not self.kernel_of[b] and keeps_kernel(self.ws.active[i].size, n):
                self.add_kernel(b)
        self.sum_kernels(compliance)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            if compliance[i] > 0 and not self.kernel_of[b]:
                self.gather(b, sqrt(compliance[i] * self.model.top_weight), True)
        self.flush()
        cdef bint is_factored = cholesky(self.n, self.lower, self.n, self.ws.columns.threads) == 0
        self.built_on = self.model.refreshes if is_factored else -1
        self.stretch = 1
        self.identity_share = 0
        if is_factored:
            for j in range(n):
                pivot = self.lower[j * (n + 1)]
                self.identity_share += min(1 / (pivot * pivot), 1) / n
        self.model.work.spend(self.cost())
        return is_factored

    cdef int make_room(self) except -1 nogil:
        cdef Py_ssize_t n = self.n
        self.reserve(&self.lower, n * n, sizeof(float))
        self.reserve(&self.gathered, GATHERED_AT_ONCE * n, sizeof(float))
        self.reserve(&self.kernel_sum, self.packed_size, sizeof(float))
        self.reserve(&self.root_pairs, self.packed_size, sizeof(float))
        self.reserve(&self.kernels, self.ws.n_active, sizeof(float*))
        self.reserve(&self.kernel_of, self.ws.n_blocks, sizeof(float*))
        self.doubles(&self.amounts, self.ws.n_active)
        return self.doubles(&self.roots, n)

    cdef void find_roots(self) noexcept nogil:
        """Set `roots` and `root_pairs` from the model's weights."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t at = 0
        cdef Py_ssize_t n = self.n
        for i in range(n):
            self.roots[i] = sqrt(self.model.weights[i])
        for j in range(n):
            for i in range(j, n):
                self.root_pairs[at + i - j] = <float>(self.roots[i] * self.roots[j])
            at += n - j

    cdef int sum_kernels(self, const double* compliance) except -1 nogil:
        """Set `lower` to the identity plus the terms of the blocks that have kernels."""
        cdef Py_ssize_t i, j, b
        cdef Py_ssize_t at = 0
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t n = self.n
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            if compliance[i] > 0 and self.kernel_of[b]:
                self.kernels[count] = self.kernel_of[b]
                self.amounts[count] = compliance[i] * self.model.top_weight * self.scale(b) ** 2
                count += 1
        zero_floats(self.packed_size, self.kernel_sum)
        self.model.singles.add_sum(self.packed_size, count, <FloatVectors>self.kernels, self.amounts, self.root_pairs,
                                   self.kernel_sum)
        for j in range(n):
            copy_floats(n - j, self.kernel_sum + at, self.lower + j * (n + 1))
            self.lower[j * (n + 1)] += 1
            at += n - j
        return 0

    cdef int add_kernel(self, Py_ssize_t b) except -1 nogil:
        """Form and keep a block's kernel. This overwrites `lower`."""
        cdef Py_ssize_t j
        cdef Py_ssize_t at = 0
        cdef Py_ssize_t n = self.n
        cdef float* kernel = <float*>self.claim(self.packed_size * sizeof(float))
        zero_floats(SK_PADDING, kernel + self.packed_size - SK_PADDING)
        for j in range(n):
            zero_floats(n - j, self.lower + j * (n + 1))
        self.gather(b, 1 / self.scale(b), False)
        self.flush()
        for j in range(n):
            copy_floats(n - j, self.lower + j * (n + 1), kernel + at)
            at += n - j
        self.n_kernels += 1
        self.kernel_of[b] = kernel
        return self.model.work.spend(sample_factor_cost(n, 0, self.ws.blocks[b].size) - sample_factor_cost(n, 0, 0))

    cdef int gather(self, Py_ssize_t b, double factor, bint weighted) except -1 nogil:
        """Queue a block's columns, times a factor, for their outer products to be added to `lower`."""
        cdef Py_ssize_t i, j
        cdef float* target
        cdef const float* column
        cdef double amount
        for j in range(self.ws.blocks[b].start, self.ws.blocks[b].start + self.ws.blocks[b].size):
            if self.n_gathered == GATHERED_AT_ONCE:
                self.flush()
            amount = factor * self.model.scales[j]
            if amount > LEAST_AMOUNT:
                column = self.model.copy_of[j]
                target = self.gathered + self.n_gathered * self.n
                for i in range(self.n):
                    target[i] = <float>(amount * column[i] * (self.roots[i] if weighted else 1))
                self.n_gathered += 1
        return 0

    cdef int flush(self) except -1 nogil:
        """Add the outer products of the gathered columns to `lower`."""
        cdef int count = <int>self.n_gathered
        if count:
            add_gram(False, self.n, count, 1, self.gathered, self.n, self.lower, self.n, self.ws.columns.threads)
        self.n_gathered = 0
        return self.model.work.poll(<double>count * self.n * self.n)

    cdef void solve(self, bint transposed, Py_ssize_t count, float* vectors) noexcept nogil:
        """Multiply padded vectors by the inverse of the lower factor, or of its transpose."""
        solve_columns(transposed, self.n, count, self.lower, vectors, self.model.stride, self.ws.columns.threads)
        cdef float shrink = <float>(1 / sqrt(self.stretch))
        cdef Py_ssize_t i
        for i in range(count * self.model.stride):
            vectors[i] *= shrink
