"""The groups that the solver has fetched, their penalty, and the optimality conditions."""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, isnan, sqrt

from .._core.vector cimport short_dot
from .costs cimport column_cost

# At lambda 0 nothing else sets a scale, so gradients are measured against this share of their natural size.
cdef double UNPENALIZED_SHARE = 1e-4
# A fit should be feasible whatever the tolerance, so a breach that is more than rounding counts many times over.
cdef double ROUNDED_BREACH = 1e-10, BREACH_WEIGHT = 1e6


@cython.final
cdef class WorkingSet(Arena):
    """Groups are *blocks* here, in order of arrival. With an intercept, block 0 is the intercept."""

    def __init__(self, Columns columns, Py_ssize_t K, bint intercept, double l1_ratio, Regions regions):
        self.columns, self.K, self.l1_ratio = columns, K, l1_ratio
        self.n_intercepts = K if intercept else 0
        if regions is not None:
            self.regions, self.constrained = regions, ConstrainedBlock(regions)

    def add(self, const Py_ssize_t[:] terms, const Py_ssize_t[:] sizes, const double[:] weights, const double[:] units,
            const double[:] noises, const Py_ssize_t[:] column, const Py_ssize_t[:] response, const double[:] lean):
        """Append blocks: five arrays with an entry for each block, then three with one for each coefficient."""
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
            tilt = sqrt(short_dot(sizes[i], self.lean + self.n_coefs, self.lean + self.n_coefs))
            self.blocks[self.n_blocks] = Block(
                self.n_coefs, sizes[i], weights[i], units[i], noises[i], tilt, 0, 0, 1, NULL)
            if self.regions is not None and terms[i] >= 0 and self.regions.at[terms[i]].m:
                self.blocks[self.n_blocks].region = self.regions.at + terms[i]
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
        self.lam, self.drift_scale = lam, INFINITY
        for i in range(self.n_watched):
            block = self.blocks + self.watched[i]
            strength = block.scale = lam * block.weight
            block.threshold, block.ridge = strength * self.l1_ratio, strength * (1 - self.l1_ratio)
            if block.threshold == 0:
                block.scale = min(strength or lam, block.unit) if lam > 0 else UNPENALIZED_SHARE * block.unit
                block.scale = max(block.scale, block.noise / tol, 1e-300)
            # The intercept's gradient enters every group's certificate, times that group's column means.
            if lam > 0 and 3 * block.tilt * self.drift_scale > block.scale:
                self.drift_scale = block.scale / (3 * block.tilt)
        self.drift_scale = min(max(self.drift_scale, self.blocks[0].noise / tol, 1e-300), self.blocks[0].scale)

    cdef void list_columns(self, Py_ssize_t b) noexcept nogil:
        """Add a block's columns to the list, which setting n_listed to 0 empties."""
        cdef Py_ssize_t i, j
        for i in range(self.blocks[b].start, self.blocks[b].start + self.blocks[b].size):
            j = self.column[i]
            if self.place[j] >= self.n_listed or self.listed[self.place[j]] != j:
                self.listed[self.n_listed], self.place[j] = j, self.n_listed
                self.n_listed += 1

    cdef void list_live(self) noexcept nogil:
        cdef Py_ssize_t i
        self.n_listed = 0
        for i in range(self.n_live):
            self.list_columns(self.live[i].block)

    cdef void list_watched(self) noexcept nogil:
        cdef Py_ssize_t i
        self.n_listed = 0
        for i in range(self.n_watched):
            self.list_columns(self.watched[i])

    cdef double listed_cost(self) noexcept nogil:
        """Of one product with each listed column."""
        cdef double cost = 0
        cdef Py_ssize_t i
        for i in range(self.n_listed):
            cost += column_cost(self.columns.at + self.listed[i])
        return cost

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
        cdef double square = short_dot(block.size, x, x), stiffness, miss, breach
        cdef Py_ssize_t i
        if square == 0 and short_dot(block.size, gradient, gradient) <= block.threshold * block.threshold:
            return 0
        if block.region:
            miss = self.constrained.violation(block.region, x, gradient, block.threshold, block.ridge, block.threshold)
            if square == 0:
                miss -= block.threshold
            else:
                breach = self.regions.infeasibility(block.region, x)
                miss = max(block.scale * max(breach, BREACH_WEIGHT * (breach - ROUNDED_BREACH)), miss)
        elif square == 0:
            miss = sqrt(short_dot(block.size, gradient, gradient)) - block.threshold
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

    cdef int choose_live(self, double margin) except -1 nogil:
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
            if short_dot(block.size, x, x) == 0 and near > 0:
                if short_dot(block.size, gradient, gradient) < near * near:
                    continue
                if block.region and self.constrained.violation(block.region, x, gradient, 0, 0, near) < near:
                    continue
            self.live[self.n_live] = Live(self.watched[i], self.n_live_coefs, block.size)
            self.n_live += 1
            self.n_live_coefs += block.size
        return 0

    cdef int make_feasible(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.n_watched):
            block = self.blocks + self.watched[i]
            if block.region:
                self.regions.project(block.region, self.x + block.start, self.work)
        return 0
