# Naive updates: the model keeps the change in the residual, and reads columns for every gradient.
#
# Uses: costs/units.pxi, costs/models.pxi, costs/descent.pxi, working_set/blocks.pxi, working_set/column_list.pxi,
# Uses: working_set/working_set.pxi, models/model.pxi

cimport cython

from sparsekit._core.buffers cimport copy, zero
from sparsekit._core.vector cimport axpy, dot, merge, multiply, total
from sparsekit.families._loss cimport Hessian, Loss
from sparsekit.matrix._columns cimport GATED, SPARSE, Column
from sparsekit.matrix._dense.products cimport PANEL
from sparsekit.matrix._sparse.compressed cimport sparse_dot
from sparsekit.penalties._compiled cimport JACOBI_ORDER

cdef double SMALLEST_WEIGHT = 1e-300  # a row with less curvature counts as having none, since the inverse may overflow


cdef class ResidualModel(QuadraticModel):
    """The state is [H e, e], where e = X dx has shape (K, n).

    A move uses the diagonal bound D in place of H, and touches only the entries that its columns store. The columns'
    shifts wait, as a *pending* multiple of D for each response. A lane holds H e without those, then the K pending
    multiples, then the K sums of H e.
    """

    cdef Hessian frozen_hessian
    cdef Py_ssize_t n
    cdef Py_ssize_t size      # K * n
    cdef double* eta          # at the last refresh
    cdef double* lanes
    cdef Py_ssize_t lane_size
    cdef double* inverse      # of D
    cdef double* total        # of D, for each response
    cdef double* mass         # for each coefficient, the product of its stored column with D
    cdef double* blank        # n zeros, for each lane
    cdef ColumnList coupled   # the columns of the directions that `couple` has reached
    cdef double* vectors      # scratch over the rows
    cdef double* products     # scratch over columns or directions

    def __init__(self, WorkingSet ws, Loss loss):
        super().__init__(ws, loss)
        self.frozen_hessian = loss.hessian()
        self.n = loss.n
        self.size = loss.n * loss.K
        self.state_size = 2 * self.size
        if not (loss.quadratic or ws.regularizer.has_faces):
            self.coarseness = CURVED_COARSENESS
        self.lane_size = thread_stride(self.size + 2 * loss.K)
        self.coupled = ColumnList(ws.columns)
        self.doubles(&self.eta, self.size)
        self.doubles(&self.inverse, self.size)
        self.doubles(&self.total, loss.K)

    @cython.final
    cdef inline const double* bound(self, Py_ssize_t k) noexcept nogil:
        """Return D from response k on."""
        return &self.hessian.diagonal[k * self.n]

    @cython.final
    cdef inline const double* eta_change(self, Step step) noexcept nogil:
        """Return X dx for a step."""
        return step.state + self.size

    cdef int refresh(self, const double* eta) except -1 nogil:
        QuadraticModel.refresh(self, eta)
        cdef const double* diagonal = self.bound(0)
        cdef Py_ssize_t i, k
        copy(self.size, eta, self.eta)
        for i in range(self.size):
            self.inverse[i] = 1 / diagonal[i] if diagonal[i] > SMALLEST_WEIGHT else 0
        for k in range(self.ws.K):
            self.total[k] = total(self.n, self.bound(k))
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j, b
        cdef const Block* block
        cdef const Column* column
        cdef double cost
        cdef int threads = self.ws.columns.threads
        self.doubles(&self.mass, self.ws.n_coefs)
        self.indices(&self.spectrum_end, self.ws.n_blocks)
        self.pass_cost = 0
        self.refresh_cost = ROW_REFRESH * self.size
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            block = self.ws.blocks + b
            cost = 0
            for j in range(block.start, block.start + block.size):
                column = self.ws.columns.at + self.ws.column[j]
                cost += column_cost(column)
                if column.storage == GATED:  # such columns share a buffer
                    threads = 1
                if not self.spectrum_end[b]:  # the block is new since the last refresh
                    self.mass[j] = self.ws.columns.stored_dot(self.ws.column[j], self.bound(self.ws.response[j]))
            self.pass_cost += cost
            self.refresh_cost += block_refresh_cost(cost, 2, block.size, self.ws.K)
        self.choose_lanes(self.size, threads)
        # With several lanes, the model's own is one more.
        self.doubles(&self.lanes, (self.n_lanes + 1 if self.n_lanes > 1 else 1) * self.lane_size)
        self.doubles(&self.blank, self.n_lanes * thread_stride(self.n))
        return QuadraticModel.prepare(self)

    cdef void choose_lanes(self, double lane_cost, int threads) noexcept nogil:
        """Decide how many of these threads a pass over the active blocks repays."""
        self.lane_cost = lane_cost
        self.n_lanes = useful_lanes(self.pass_cost + BLOCK * self.ws.n_active, lane_cost,
                                    <int>min(<Py_ssize_t>threads, self.ws.n_active))

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        cdef Py_ssize_t i, j, a, c, k
        cdef Py_ssize_t start = self.ws.blocks[b].start
        cdef Py_ssize_t order = self.ws.blocks[b].size // copies
        cdef const Column* first
        cdef const Column* second
        cdef double entry
        cdef double* weighted = self.blank + lane * thread_stride(self.n)
        for i in range(order):
            a = start + i * copies
            first = self.ws.columns.at + self.ws.column[a]
            k = self.ws.response[a]
            self.ws.columns.stored_axpy(self.ws.column[a], 1, self.bound(k), weighted)
            for j in range(i + 1):
                c = start + j * copies
                second = self.ws.columns.at + self.ws.column[c]
                entry = 0
                if self.ws.response[c] == k:
                    entry = self.ws.columns.stored_dot(self.ws.column[c], weighted) - first.shift * self.mass[c]
                    entry -= second.shift * (self.mass[a] - first.shift * self.total[k])
                out[i * order + j] = entry * first.factor * second.factor
                out[j * order + i] = out[i * order + j]
            self.ws.columns.erase(self.ws.column[a], weighted)
            if order > JACOBI_ORDER:  # smaller blocks may be on other threads
                self.work.poll(column_cost(first) * i)
        return 0

    cdef int block_diagonal(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        """Write the block's Hessian under D, which is diagonal since its sparse columns have no shifts."""
        cdef Py_ssize_t i, j, coefficient
        cdef const Column* column
        cdef const double* diagonal
        for i in range(self.ws.blocks[b].size // copies):
            coefficient = self.ws.blocks[b].start + i * copies
            column = self.ws.columns.at + self.ws.column[coefficient]
            diagonal = self.bound(self.ws.response[coefficient])
            out[i] = 0
            for j in range(column.entries):
                out[i] += diagonal[column.rows[j]] * (<const double*>column.values)[j] ** 2
            out[i] *= column.factor * column.factor
        return 0

    cdef void load(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k
        cdef double* sums = self.lanes + self.size + self.ws.K
        self.loaded = state
        zero(2 * self.ws.K, self.lanes + self.size)
        if state == NULL:
            zero(self.size, self.lanes)
            return
        copy(self.size, state, self.lanes)
        for k in range(self.ws.K):
            sums[k] = total(self.n, state + k * self.n)

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        cdef Py_ssize_t i, k, start = self.ws.blocks[b].start
        cdef const double* state = self.lanes + lane * self.lane_size
        cdef const double* pending = state + self.size
        cdef const double* sums = pending + self.ws.K
        cdef double product
        cdef const Column* column
        for i in range(start, start + self.ws.blocks[b].size):
            column = self.ws.columns.at + self.ws.column[i]
            k = self.ws.response[i]
            if column.storage == SPARSE:  # a call would cost as much as a short product
                product = sparse_dot(column.entries, <const double*>column.values, column.rows, state + k * self.n)
            else:
                product = self.ws.columns.stored_dot(self.ws.column[i], state + k * self.n)
            out[i - start] = column.factor * (product + pending[k] * self.mass[i] - column.shift * sums[k])

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        cdef Py_ssize_t i, k, start = self.ws.blocks[b].start
        cdef double* state = self.lanes + lane * self.lane_size
        cdef double* pending = state + self.size
        cdef double* sums = pending + self.ws.K
        cdef const Column* column
        cdef double amount
        for i in range(self.ws.blocks[ahead].start, self.ws.blocks[ahead].start + self.ws.blocks[ahead].size):
            self.ws.columns.prefetch_column(self.ws.column[i])
        for i in range(start, start + self.ws.blocks[b].size):
            column = self.ws.columns.at + self.ws.column[i]
            k = self.ws.response[i]
            amount = delta[i - start] * column.factor
            if amount != 0:
                self.ws.columns.stored_axpy(self.ws.column[i], amount, self.bound(k), state + k * self.n)
                pending[k] -= amount * column.shift
                sums[k] += amount * (self.mass[i] - column.shift * self.total[k])

    cdef void open_lane(self, int lane) noexcept nogil:
        copy(self.lane_size, self.lanes, self.lanes + lane * self.lane_size)

    cdef double merge_lanes(self) noexcept nogil:
        cdef Py_ssize_t k, lane, pending_at, sum_at
        cdef const double* own = self.lanes
        cdef double* first = self.lanes + self.lane_size
        cdef const double* other
        cdef double overlap = 0, first_shift, other_shift, first_sum, other_sum
        for lane in range(2, self.n_lanes + 1):
            other = self.lanes + lane * self.lane_size
            overlap += merge(self.size, own, other, self.bound(0), first)
            for k in range(self.ws.K):
                pending_at = self.size + k
                sum_at = pending_at + self.ws.K
                first_shift = first[pending_at] - own[pending_at]
                other_shift = other[pending_at] - own[pending_at]
                first_sum = first[sum_at] - own[sum_at]
                other_sum = other[sum_at] - own[sum_at]
                overlap += first_shift * other_sum + other_shift * (first_sum - first_shift * self.total[k])
                first[pending_at] += other_shift
                first[sum_at] += other_sum
        return overlap

    cdef void adopt_lanes(self) noexcept nogil:
        copy(self.lane_size, self.lanes + self.lane_size, self.lanes)

    cdef int store(self, double* state) except -1 nogil:
        cdef Py_ssize_t k
        cdef const double* pending = self.lanes + self.size
        copy(self.size, self.lanes, state)
        if self.loaded:
            axpy(self.size, -1, self.loaded, state)
        for k in range(self.ws.K):
            axpy(self.n, pending[k], self.bound(k), state + k * self.n)
        multiply(self.size, state, self.inverse, state + self.size)
        if not self.hessian.is_diagonal:  # so far the state has D e
            self.hessian.apply(state + self.size, state)
        return 0

    cdef double inner(self, Step first, Step second) noexcept nogil:
        return dot(self.size, self.eta_change(first), second.state)

    cdef int freeze(self) except -1 nogil:
        self.frozen_hessian.update(self.eta)
        return QuadraticModel.freeze(self)

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        """Apply the Hessian to the images under X of a panel of directions, and multiply that by all the columns."""
        cdef Py_ssize_t c, j, width
        cdef Py_ssize_t K = self.ws.K
        cdef Py_ssize_t panel = max(PANEL // K, 1)
        cdef Py_ssize_t n_listed = 0
        self.doubles(&self.vectors, (panel + 1) * self.size)
        self.doubles(&self.products, self.ws.columns.count * panel * K)
        cdef double* image = self.vectors + panel * self.size
        self.coupled.clear()
        while first < count:
            width = min(panel, count - first)
            for c in range(width):
                self.find_image(directions + first + c, entries, image)
                self.frozen_hessian.apply(image, self.vectors + c * self.size)
            while n_listed < first + width:
                self.ws.list_block(directions[n_listed].block, self.coupled)
                n_listed += 1
            self.ws.columns.dots(self.coupled.at, self.coupled.count, self.vectors, width * K, self.products)
            for j in range(first + width):
                for c in range(max(j - first, 0), width):
                    out[first + c + j * stride] = self.dot_products(directions + j, entries, c * K, width * K)
            first += width
            self.work.spend(self.coupling_cost(count) * width / count)
        return 0

    @cython.final
    cdef int find_image(self, const Direction* direction, const double* entries, double* out) except -1 nogil:
        """Write X times a direction, with shape (K, n)."""
        cdef Py_ssize_t i, start = self.ws.blocks[direction.block].start
        cdef const double* values = entries + direction.offset
        zero(self.size, out)
        for i in range(direction.first, direction.stop):
            if values[i] != 0:
                self.ws.columns.combine(self.ws.column + start + i, 1, values + i, 1,
                                        out + self.ws.response[start + i] * self.n)
        return 0

    @cython.final
    cdef inline double dot_products(self, const Direction* direction, const double* entries, Py_ssize_t offset,
                                    Py_ssize_t stride) noexcept nogil:
        """Return a direction's product with the part of `products` that has K entries from `offset` in each row."""
        cdef Py_ssize_t i, place, start = self.ws.blocks[direction.block].start
        cdef double result = 0
        for i in range(direction.first, direction.stop):
            place = self.coupled.place[self.ws.column[start + i]] * stride + offset + self.ws.response[start + i]
            result += entries[direction.offset + i] * self.products[place]
        return result

    cdef double coupling_cost(self, double directions) noexcept nogil:
        cdef double block_size = <double>self.ws.n_active_coefs / self.ws.n_active
        return residual_coupling_cost(directions, block_size, self.pass_cost, self.product_cost, self.size)
