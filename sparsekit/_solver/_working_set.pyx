"""The groups that the solver has fetched, their penalty, and the optimality conditions."""

from libc.math cimport INFINITY, copysign, fabs, isnan, sqrt

from .._vector cimport short_dot

# At lambda 0 nothing else sets a scale, so gradients are measured against this share of their natural size.
cdef double UNPENALIZED_SHARE = 1e-4


cdef class WorkingSet(Arena):
    """Groups are *blocks* here, in order of arrival. With an intercept, block 0 is the intercept."""

    def __init__(self, Columns columns, Py_ssize_t K, bint intercept, double l1_ratio, double reach):
        """`reach` is the least weight over norm of column means among all groups."""
        self.columns, self.K, self.l1_ratio, self.reach = columns, K, l1_ratio, reach
        self.n_intercepts = K if intercept else 0

    def add(self, const Py_ssize_t[:] sizes, const double[:] weights, const double[:] units, const double[:] noises,
            const Py_ssize_t[:] column, const Py_ssize_t[:] response, const double[:] lean):
        """Append blocks: four arrays with an entry for each block, then three with one for each coefficient."""
        cdef Py_ssize_t i, blocks = self.n_blocks + sizes.shape[0], coefs = self.n_coefs + column.shape[0]
        self.reserve(&self.blocks, blocks, sizeof(Block))
        self.reserve(&self.live, blocks, sizeof(Live))
        self.indices(&self.watched, blocks)
        self.indices(&self.column, coefs)
        self.indices(&self.response, coefs)
        self.doubles(&self.lean, coefs)
        self.doubles(&self.x, coefs)
        self.doubles(&self.gradient, coefs)
        self.indices(&self.listed, self.columns.count)
        self.indices(&self.place, self.columns.count)
        for i in range(column.shape[0]):
            self.column[self.n_coefs + i], self.response[self.n_coefs + i] = column[i], response[i]
            self.lean[self.n_coefs + i] = lean[i]
        for i in range(sizes.shape[0]):
            self.blocks[self.n_blocks] = Block(self.n_coefs, sizes[i], weights[i], units[i], noises[i], 0, 0, 1)
            self.n_blocks += 1
            self.n_coefs += sizes[i]
            self.widest = max(self.widest, sizes[i])
        self.doubles(&self.work, self.widest)

    def watch(self, const Py_ssize_t[:] blocks):
        """Choose the blocks that the next solve considers; the others stay at zero."""
        self.n_watched = blocks.shape[0]
        for i in range(self.n_watched):
            self.watched[i] = blocks[i]

    cdef void set_lambda(self, double lam, double tol) noexcept nogil:
        cdef Py_ssize_t i
        cdef Block* block
        cdef double strength
        self.lam = lam
        for i in range(self.n_watched):
            block = self.blocks + self.watched[i]
            strength = lam * block.weight
            block.threshold, block.ridge = strength * self.l1_ratio, strength * (1 - self.l1_ratio)
            if block.threshold > 0:
                block.scale = strength
                continue
            if lam == 0:
                block.scale = UNPENALIZED_SHARE * block.unit
            else:
                block.scale = min(strength if strength > 0 else lam, block.unit)
            block.scale = max(block.scale, block.noise / tol, 1e-300)

    cdef void list_columns(self, Py_ssize_t b) noexcept nogil:
        """Add a block's columns to the list, which setting n_listed to 0 empties."""
        cdef Py_ssize_t i, j
        for i in range(self.blocks[b].start, self.blocks[b].start + self.blocks[b].size):
            j = self.column[i]
            if self.place[j] >= self.n_listed or self.listed[self.place[j]] != j:
                self.listed[self.n_listed], self.place[j] = j, self.n_listed
                self.n_listed += 1

    cdef double penalty(self, const double* x) noexcept nogil:
        cdef double result = 0, square
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.n_watched):
            block = self.blocks + self.watched[i]
            square = short_dot(block.size, x + block.start, x + block.start)
            if square != 0:
                result += block.threshold * sqrt(square) + block.ridge * square / 2
        return result

    cdef double violation(self, Py_ssize_t b, const double* x, const double* gradient) except -1 nogil:
        """How far minus the loss's gradient is from the subdifferential of the block's penalty at x."""
        cdef const Block* block = self.blocks + b
        cdef double square = short_dot(block.size, x, x), stiffness, miss
        cdef Py_ssize_t i
        if square == 0:
            square = short_dot(block.size, gradient, gradient)
            if square <= block.threshold * block.threshold:
                return 0
            miss = sqrt(square) - block.threshold
        else:
            stiffness, square = block.ridge + block.threshold / sqrt(square), 0
            for i in range(block.size):
                miss = gradient[i] + stiffness * x[i]
                square += miss * miss
            miss = sqrt(square)
        return INFINITY if isnan(miss) else max(miss, 0)

    cdef double drift(self, Py_ssize_t k) noexcept nogil:
        """The gradient in response k's intercept, less its rounding error."""
        return copysign(max(fabs(self.gradient[k]) - self.blocks[0].noise, 0), self.gradient[k])

    cdef double certificate(self) except -1 nogil:
        """The largest scaled violation among the watched blocks, for the columns as the caller gave them."""
        cdef double worst = 0
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef const double* gradient
        cdef bint drifts = False
        for i in range(self.n_intercepts if self.lam > 0 else 0):
            drifts |= self.drift(i) != 0
        for i in range(self.n_watched):
            block = self.blocks + self.watched[i]
            gradient = self.gradient + block.start
            if drifts:
                for j in range(block.size):
                    self.work[j] = gradient[j] + self.lean[block.start + j] * self.drift(self.response[block.start + j])
                gradient = self.work
            worst = max(worst, self.violation(self.watched[i], self.x + block.start, gradient) / block.scale)
        return worst

    cdef void choose_live(self, double margin) noexcept nogil:
        """Make live the watched blocks that are not zero, or are within `margin` of their threshold."""
        cdef Py_ssize_t i
        cdef const Block* block
        cdef const double* x
        cdef const double* gradient
        cdef double near
        self.n_live = self.n_live_coefs = 0
        for i in range(self.n_watched):
            block = self.blocks + self.watched[i]
            x, gradient, near = self.x + block.start, self.gradient + block.start, (1 - margin) * block.threshold
            if short_dot(block.size, gradient, gradient) >= near * near or short_dot(block.size, x, x) != 0:
                self.live[self.n_live] = Live(self.watched[i], self.n_live_coefs, block.size)
                self.n_live += 1
                self.n_live_coefs += block.size
