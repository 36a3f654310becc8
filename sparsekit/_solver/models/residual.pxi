# Naive updates: the model keeps the change in the residual, and reads columns for every gradient.

cdef class ResidualModel(Model):
    """The state is [H e, e], where e = X dx has shape (K, n).

    A move uses the diagonal bound D in place of H, and touches only the entries that its columns store: their
    shifts wait in `pending`, as a multiple of D for each response. After those come the sums of each response's H e.
    A lane holds H e and then those.
    """

    cdef Hessian frozen_hessian
    cdef Py_ssize_t n, size
    cdef double* eta
    cdef double* lanes
    cdef Py_ssize_t lane_size
    cdef double* inverse      # of the Hessian's diagonal bound D
    cdef double* total        # of D, for each response
    cdef double* mass         # stored column . D, for each coefficient
    cdef double* blank        # zeros, for each lane
    cdef double* images
    cdef double* products

    def __init__(self, WorkingSet ws, Loss loss):
        super().__init__(ws, loss)
        self.frozen_hessian = loss.hessian()
        self.n, self.size = loss.n, loss.n * loss.K
        self.state_size = 2 * self.size
        if not (loss.quadratic or ws.regularizer.has_faces):  # the Hessian changes by more than this between refreshes
            self.coarseness = 0.02
        self.lane_size = apart(self.size + 2 * loss.K)
        self.doubles(&self.eta, self.size)
        self.doubles(&self.inverse, self.size)
        self.doubles(&self.total, loss.K)

    cdef int refresh(self, const double* eta) except -1 nogil:
        Model.refresh(self, eta)
        cdef const double* diagonal = &self.hessian.diagonal[0]
        cdef Py_ssize_t i
        copy(self.size, eta, self.eta)
        for i in range(self.size):
            self.inverse[i] = 1 / diagonal[i] if diagonal[i] > 1e-300 else 0
        for i in range(self.ws.K):
            self.total[i] = total(self.n, diagonal + i * self.n)
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef double cost
        cdef bint is_gated = False
        self.doubles(&self.mass, self.ws.n_coefs)
        self.indices(&self.spectrum_end, self.ws.n_blocks)
        self.pass_cost, self.refresh_cost = 0, 20 * self.size
        for i in range(self.ws.n_active):
            block, cost = self.ws.blocks + self.ws.active[i].block, 0
            for j in range(block.start, block.start + block.size):
                cost += column_cost(self.ws.columns.at + self.ws.column[j])
                is_gated |= self.ws.columns.at[self.ws.column[j]].storage == GATED
                if not self.spectrum_end[self.ws.active[i].block]:
                    self.mass[j] = self.ws.columns.stored_dot(
                        self.ws.column[j], &self.hessian.diagonal[self.ws.response[j] * self.n])
            self.pass_cost += cost
            self.refresh_cost += cost * (2 + BATCHED * block.size / self.ws.K)
        self.choose_lanes(self.size, 1 if is_gated else self.ws.columns.threads)  # gated columns share a buffer
        self.doubles(&self.lanes, (self.n_lanes + (self.n_lanes > 1)) * self.lane_size)
        self.doubles(&self.blank, self.n_lanes * apart(self.n))
        return Model.prepare(self)

    cdef void choose_lanes(self, double lane_cost, int threads) noexcept nogil:
        self.lane_cost = lane_cost
        self.n_lanes = useful_lanes(self.pass_cost + BLOCK * self.ws.n_active, lane_cost,
                                    <int>min(<Py_ssize_t>threads, self.ws.n_active))

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        cdef Py_ssize_t i, j, a, c, k, start = self.ws.blocks[b].start, d = self.ws.blocks[b].size // copies
        cdef const Column* first
        cdef const Column* second
        cdef double entry
        cdef double* blank = self.blank + lane * apart(self.n)
        for i in range(d):
            a = start + i * copies
            first, k = self.ws.columns.at + self.ws.column[a], self.ws.response[a]
            self.ws.columns.stored_axpy(self.ws.column[a], 1, &self.hessian.diagonal[k * self.n], blank)
            for j in range(i + 1):
                c, entry = start + j * copies, 0
                second = self.ws.columns.at + self.ws.column[c]
                if self.ws.response[c] == k:
                    entry = self.ws.columns.stored_dot(self.ws.column[c], blank) - first.shift * self.mass[c]
                    entry -= second.shift * (self.mass[a] - first.shift * self.total[k])
                out[i * d + j] = out[j * d + i] = entry * first.factor * second.factor
            self.ws.columns.erase(self.ws.column[a], blank)
            if d > JACOBI_ORDER:
                poll_interrupt(&self.unpolled, column_cost(first) * i)
        return 0

    cdef int block_diagonal(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        cdef Py_ssize_t i, j, at
        cdef const Column* column
        cdef const double* diagonal
        for i in range(self.ws.blocks[b].size // copies):
            at, out[i] = self.ws.blocks[b].start + i * copies, 0
            column = self.ws.columns.at + self.ws.column[at]
            diagonal = &self.hessian.diagonal[self.ws.response[at] * self.n]
            for j in range(column.entries):
                out[i] += diagonal[column.rows[j]] * (<const double*>column.values)[j] ** 2
            out[i] *= column.factor * column.factor
        return 0

    cdef void load(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k
        self.loaded = state
        zero(2 * self.ws.K, self.lanes + self.size)
        if state == NULL:
            zero(self.size, self.lanes)
            return
        copy(self.size, state, self.lanes)
        for k in range(self.ws.K):
            self.lanes[self.size + self.ws.K + k] = total(self.n, state + k * self.n)

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        cdef Py_ssize_t i, k, start = self.ws.blocks[b].start
        cdef const double* state = self.lanes + lane * self.lane_size
        cdef const double* pending = state + self.size
        cdef const double* sums = pending + self.ws.K
        cdef double product
        cdef const Column* column
        for i in range(start, start + self.ws.blocks[b].size):
            column, k = self.ws.columns.at + self.ws.column[i], self.ws.response[i]
            if column.storage == SPARSE:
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
            self.ws.columns.expect(self.ws.column[i])
        for i in range(start, start + self.ws.blocks[b].size):
            column, k = self.ws.columns.at + self.ws.column[i], self.ws.response[i]
            amount = delta[i - start] * column.factor
            if amount != 0:
                self.ws.columns.stored_axpy(self.ws.column[i], amount, &self.hessian.diagonal[k * self.n],
                                            state + k * self.n)
                pending[k] -= amount * column.shift
                sums[k] += amount * (self.mass[i] - column.shift * self.total[k])

    cdef void open_lane(self, int lane) noexcept nogil:
        copy(self.lane_size, self.lanes, self.lanes + lane * self.lane_size)

    cdef double merge_lanes(self) noexcept nogil:
        cdef Py_ssize_t k, at, lane, K = self.ws.K
        cdef const double* own = self.lanes
        cdef double* first = self.lanes + self.lane_size
        cdef const double* other
        cdef double overlap = 0, shift, other_shift
        for lane in range(2, self.n_lanes + 1):
            other = self.lanes + lane * self.lane_size
            overlap += merge(self.size, own, other, &self.hessian.diagonal[0], first)
            for k in range(K):
                at = self.size + k
                shift, other_shift = first[at] - own[at], other[at] - own[at]
                overlap += shift * (other[at + K] - own[at + K]) + other_shift * (
                    first[at + K] - own[at + K] - shift * self.total[k])
                first[at] += other_shift
                first[at + K] += other[at + K] - own[at + K]
        return overlap

    cdef void adopt_lanes(self) noexcept nogil:
        copy(self.lane_size, self.lanes + self.lane_size, self.lanes)

    cdef int store(self, double* state) except -1 nogil:
        cdef Py_ssize_t k
        copy(self.size, self.lanes, state)
        if self.loaded:
            axpy(self.size, -1, self.loaded, state)
        for k in range(self.ws.K):
            axpy(self.n, self.lanes[self.size + k], &self.hessian.diagonal[k * self.n], state + k * self.n)
        multiply(self.size, state, self.inverse, state + self.size)
        return 0 if self.hessian.is_diagonal else self.hessian.apply(state + self.size, state)

    cdef double inner(self, Step first, Step second) noexcept nogil:
        return dot(self.size, first.state + self.size, second.state)

    cdef int freeze(self) except -1 nogil:
        self.frozen_hessian.update(self.eta)
        return Model.freeze(self)

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        cdef Py_ssize_t K = self.ws.K, batch = max(PANEL // K, 1), listed = 0, c, i, j, width
        cdef const Block* block
        cdef const double* values
        cdef const double* products
        cdef double entry
        self.doubles(&self.images, (batch + 1) * self.size)
        self.doubles(&self.products, self.ws.columns.count * batch * K)
        cdef double* plain = self.images + batch * self.size
        self.ws.n_listed = 0
        while first < count:
            width = min(batch, count - first)
            for c in range(width):
                block, values = self.ws.blocks + directions[first + c].block, entries + directions[first + c].offset
                zero(self.size, plain)
                for i in range(directions[first + c].first, directions[first + c].stop):
                    if values[i] != 0:
                        self.ws.columns.combine(self.ws.column + block.start + i, 1, values + i, 1,
                                                plain + self.ws.response[block.start + i] * self.n)
                self.frozen_hessian.apply(plain, self.images + c * self.size)
            while listed < first + width:
                self.ws.list_columns(directions[listed].block)
                listed += 1
            self.ws.columns.dots(self.ws.listed, self.ws.n_listed, self.images, width * K, self.products)
            for j in range(first + width):
                block, values = self.ws.blocks + directions[j].block, entries + directions[j].offset
                for c in range(max(j - first, 0), width):
                    entry, products = 0, self.products + c * K
                    for i in range(block.start + directions[j].first, block.start + directions[j].stop):
                        entry += values[i - block.start] * products[
                            self.ws.place[self.ws.column[i]] * width * K + self.ws.response[i]]
                    out[first + c + j * stride] = entry
            first += width
            self.spend(self.coupling_cost(count) * width / count)
        return 0

    cdef double coupling_cost(self, double directions) noexcept nogil:
        cdef double size = <double>self.ws.n_active_coefs / self.ws.n_active
        return directions * (BATCHED * self.pass_cost / 2 + (3 + size + self.product_cost) * self.size
                             + directions * (4 + 2 * size) / 2)
