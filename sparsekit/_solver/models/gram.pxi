# Covariance updates: the model keeps its Hessian as a matrix, and its state is the change in gradient.
#
# Uses: costs/models.pxi, working_set/blocks.pxi, working_set/column_list.pxi, working_set/working_set.pxi,
# Uses: models/model.pxi, models/gram_matrix.pxi

cimport cython
from libc.math cimport fabs

from sparsekit._core.buffers cimport copy, zero
from sparsekit._core.vector cimport axpy, outer
from sparsekit.families._loss cimport Loss
from sparsekit.matrix._dense.products cimport add_columns


cdef inline bint has_nonzero(Py_ssize_t size, const double* x) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        if x[j] != 0:
            return True
    return False


@cython.final
cdef class GramModel(QuadraticModel):
    """The state has an entry for each row of the matrix, once for each response that shares the matrix."""

    cdef GramMatrix matrix
    cdef ColumnList wanted     # the active columns, and those that are expected to join them
    cdef double* working       # the state that moves change
    cdef Py_ssize_t* row_of    # each coefficient's row of the matrix, if its column is admitted, and
    cdef Py_ssize_t* place     # its entry in the state
    cdef Py_ssize_t* active_place  # the same for each active coefficient
    cdef Py_ssize_t* addresses     # of rows that wait to be added to the state
    cdef double* queued            # for each of those, an amount for each copy
    cdef Py_ssize_t n_queued
    cdef double* slopes

    def __init__(self, WorkingSet ws, Loss loss):
        """`loss` is None if the working set's columns are those of a Gram matrix: see `locate`."""
        super().__init__(ws, loss)
        self.keeps_gradient = True
        self.matrix = GivenGramMatrix(self) if loss is None else GramMatrix(self)
        self.wanted = ColumnList(ws.columns)

    def locate(self, indices):
        """Say which columns of the caller's Gram matrix the working set's are."""
        self.matrix.locate(indices)

    cdef void allow_rounding(self, bint allowed) noexcept nogil:
        self.matrix.allow_rounding(allowed)

    cdef Py_ssize_t columns_held(self) noexcept nogil:
        return self.matrix.n_columns

    cdef int refresh(self, const double* eta) except -1 nogil:
        self.matrix.clear(eta)
        self.frozen = False
        self.is_rough = False
        return QuadraticModel.refresh(self, eta)

    cdef int admit(self, ColumnList columns) except -1 nogil:
        """Extend the matrix to these columns, and lay out the state for it."""
        cdef Py_ssize_t i, width = self.matrix.width
        self.matrix.admit(columns)
        self.precision = self.matrix.precision
        self.is_rough = self.matrix.is_rough
        self.state_size = self.matrix.order * self.copies
        self.doubles(&self.working, self.state_size)
        self.indices(&self.addresses, self.matrix.order)
        self.doubles(&self.queued, self.state_size)
        self.indices(&self.row_of, self.ws.n_coefs)
        self.indices(&self.place, self.ws.n_coefs)
        for i in range(self.ws.n_coefs):
            self.row_of[i] = (self.matrix.slot[self.ws.column[i]] - 1) * width
            if width > 1:
                self.row_of[i] += self.ws.response[i]
            self.place[i] = self.row_of[i]
            if self.copies > 1:
                self.place[i] += self.ws.response[i] * self.matrix.order
        return 0

    cdef int list_wanted(self) except -1 nogil:
        """List the active columns, and then some whose blocks are near their thresholds."""
        cdef Py_ssize_t i, most = most_with_lookahead(self.ws.active_columns.count, self.matrix.width)
        cdef const Block* block
        self.wanted.clear()
        for i in range(self.ws.n_active):
            self.ws.list_block(self.ws.active[i].block, self.wanted)
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            if self.wanted.count + block.size // self.ws.K > most:
                continue
            if not self.ws.regularizer.stays_zero(&block.term, self.ws.gradient + block.start, LOOKAHEAD):
                self.ws.list_block(self.ws.screened[i], self.wanted)
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j, start
        if self.matrix.has_all(self.ws.active_columns):
            self.admit(self.ws.active_columns)
        else:  # the reading of X that this takes may as well serve the columns to come
            self.list_wanted()
            self.admit(self.wanted)
        self.indices(&self.active_place, self.ws.n_active_coefs)
        for i in range(self.ws.n_active):
            start = self.ws.blocks[self.ws.active[i].block].start
            for j in range(self.ws.active[i].size):
                self.active_place[self.ws.active[i].offset + j] = self.place[start + j]
        self.pass_cost = <double>self.ws.n_active_coefs * self.matrix.order
        if self.hessian is not None:
            self.refresh_cost = min(self.matrix.cost_by_rows(), self.matrix.cost_by_columns(0))
        return QuadraticModel.prepare(self)

    cdef inline const double* row(self, Py_ssize_t coefficient) noexcept nogil:
        """Return a coefficient's row of the matrix."""
        return self.matrix.row(self.row_of[coefficient])

    cdef inline double diagonal_entry(self, Py_ssize_t coefficient) noexcept nogil:
        return self.row(coefficient)[self.row_of[coefficient]]

    cdef inline double* state_for(self, Py_ssize_t coefficient) noexcept nogil:
        """Return the part of the working state that a coefficient's row is added to."""
        return self.working + self.place[coefficient] - self.row_of[coefficient]

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef Py_ssize_t start = self.ws.blocks[b].start
        cdef Py_ssize_t order = self.ws.blocks[b].size // copies
        cdef const double* row
        for i in range(order):
            row = self.row(start + i * copies)
            for j in range(order):
                out[i * order + j] = row[self.row_of[start + j * copies]]
        return 0

    cdef int block_diagonal(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        """Write Gershgorin's bound, which is exact where the Hessian is diagonal."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t start = self.ws.blocks[b].start
        cdef Py_ssize_t order = self.ws.blocks[b].size // copies
        cdef const double* row
        for i in range(order):
            row = self.row(start + i * copies)
            out[i] = 0
            for j in range(order):
                out[i] += fabs(row[self.row_of[start + j * copies]])
        return 0

    cdef void load(self, const double* state) noexcept nogil:
        self.loaded = state
        if state:
            copy(self.state_size, state, self.working)
        else:
            zero(self.state_size, self.working)

    cdef int store(self, double* state) except -1 nogil:
        copy(self.state_size, self.working, state)
        if self.loaded:
            axpy(self.state_size, -1, self.loaded, state)
        return 0

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        cdef const Py_ssize_t* place = self.place + self.ws.blocks[b].start
        cdef Py_ssize_t j
        for j in range(self.ws.blocks[b].size):
            out[j] = self.working[place[j]]

    cdef inline bint spans_copies(self, const Block* block) noexcept nogil:
        """Return whether a block has a coefficient for each of several responses that share the matrix."""
        return block.size > 1 and self.row_of[block.start] == self.row_of[block.start + 1]

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t j
        cdef Py_ssize_t n_rows = block.size
        cdef Py_ssize_t copies = 1
        if not has_nonzero(block.size, delta):
            return
        if self.spans_copies(block):
            copies = self.copies
            n_rows //= copies
        if n_rows == 1:
            outer(self.matrix.order, copies, delta, self.row(block.start), self.state_for(block.start))
            return
        for j in range(n_rows):
            self.addresses[j] = <Py_ssize_t>self.row(block.start + j * copies)
        add_columns(self.matrix.order, n_rows, self.addresses, delta, copies, self.state_for(block.start))

    cdef void queue(self, Py_ssize_t b, const double* delta) noexcept nogil:
        """Make a move that may wait until `flush`, since many rows at once are quicker to add than one at a time."""
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t j, copies = self.copies
        if copies > 1 and not self.spans_copies(block):
            self.flush()
            self.move(b, delta, b, 0)
            return
        if not has_nonzero(block.size, delta):
            return
        for j in range(block.size):
            self.queued[self.n_queued * copies + j] = delta[j]
        j = 0
        while j < block.size:
            self.addresses[self.n_queued] = <Py_ssize_t>self.row(block.start + j)
            self.n_queued += 1
            j += copies

    cdef void flush(self) noexcept nogil:
        if self.n_queued:
            add_columns(self.matrix.order, self.n_queued, self.addresses, self.queued, self.copies, self.working)
        self.n_queued = 0

    cdef void move_all(self, const double* dx) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.ws.n_active):
            self.queue(self.ws.active[i].block, dx + self.ws.active[i].offset)
        self.flush()

    cdef void move_screened(self, const double* dx) noexcept nogil:
        """Change every screened block, by a vector over the working set. All must have been admitted."""
        cdef Py_ssize_t i
        for i in range(self.ws.n_screened):
            self.queue(self.ws.screened[i], dx + self.ws.blocks[self.ws.screened[i]].start)
        self.flush()

    cdef double inner(self, Step first, Step second) noexcept nogil:
        cdef double even = 0, odd = 0, last = 0  # two sums hide the latency of an addition
        cdef Py_ssize_t i, size = self.ws.n_active_coefs
        for i in range(0, size - 1, 2):
            even += first.dx[i] * second.state[self.active_place[i]]
            odd += first.dx[i + 1] * second.state[self.active_place[i + 1]]
        if size % 2:
            last = first.dx[size - 1] * second.state[self.active_place[size - 1]]
        return even + odd + last

    cdef void add_gradient_change(self, Step step, double* gradient) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const Block* block
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            for k in range(block.start, block.start + block.size):
                if self.matrix.slot[self.ws.column[k]]:
                    gradient[k] += step.state[self.place[k]]

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef const Py_ssize_t* place
        cdef double slope
        for i in range(count):
            place = self.place + self.ws.blocks[directions[i].block].start
            slope = 0
            for j in range(directions[i].first, directions[i].stop):
                slope += entries[directions[i].offset + j] * self.working[place[j]]
            out[i] += slope

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        cdef Py_ssize_t i, j, start
        cdef const double* values
        self.doubles(&self.slopes, count)
        for i in range(first, count):
            start = self.ws.blocks[directions[i].block].start
            values = entries + directions[i].offset
            self.load(NULL)
            for j in range(directions[i].first, directions[i].stop):
                if values[j] != 0:
                    axpy(self.matrix.order, values[j], self.row(start + j), self.state_for(start + j))
            zero(i + 1, self.slopes)
            self.add_slopes(directions, entries, i + 1, self.slopes)
            for j in range(i + 1):
                out[i + j * stride] = self.slopes[j]
            self.work.spend(self.coupling_cost(count) / count)
        return 0

    cdef double coupling_cost(self, double directions) noexcept nogil:
        return gram_coupling_cost(directions, self.ws.n_active, self.ws.n_active_coefs, self.matrix.order,
                                  self.state_size)
