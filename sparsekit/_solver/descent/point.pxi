# Where a descent has got to, and the moves that leave the loss as it is.
#
# Uses: working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi

cimport cython

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.vector cimport axpy, dot


@cython.final
cdef class DescentPoint(Arena):
    """A point over the active blocks, with the step that led to it from the working set's x.

    The two parts of a step are adjacent, so one kernel call of `length` entries handles both.
    """

    cdef WorkingSet ws
    cdef QuadraticModel model
    cdef Py_ssize_t size    # the number of active coefficients
    cdef Py_ssize_t length  # that, and the size of the model's state
    cdef double* x
    cdef double* start_gradient
    cdef double* norms      # of each active block of x
    cdef Step total
    cdef double* memory

    def __init__(self, QuadraticModel model):
        self.ws = model.ws
        self.model = model

    cdef int begin(self) except -1 nogil:
        """Start at the working set's x and gradient."""
        cdef Py_ssize_t i, start
        cdef const Active* active
        self.size = self.ws.n_active_coefs
        self.length = self.size + self.model.state_size
        self.doubles(&self.memory, self.length + 2 * self.size + self.ws.n_active)
        self.total = self.step_at(self.memory)
        self.x = self.memory + self.length
        self.start_gradient = self.x + self.size
        self.norms = self.start_gradient + self.size
        self.clear_total()
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            start = self.ws.blocks[active.block].start
            copy(active.size, self.ws.x + start, self.x + active.offset)
            copy(active.size, self.ws.gradient + start, self.start_gradient + active.offset)
            self.find_norm(i)
        return 0

    cdef inline Step step_at(self, double* memory) noexcept nogil:
        """Return a step that lies in `length` entries of memory."""
        return Step(memory, memory + self.size)

    cdef inline void clear_total(self) noexcept nogil:
        zero(self.length, self.total.dx)

    cdef inline void add_to_total(self, Step step) noexcept nogil:
        axpy(self.length, 1, step.dx, self.total.dx)

    cdef inline void find_norm(self, Py_ssize_t i) noexcept nogil:
        self.norms[i] = block_norm(self.ws.active[i].size, self.x + self.ws.active[i].offset)

    cdef void shift(self, const double* dx) noexcept nogil:
        """Add dx to x. The total is left to the caller, who has the step's state."""
        cdef Py_ssize_t i
        axpy(self.size, 1, dx, self.x)
        for i in range(self.ws.n_active):
            self.find_norm(i)

    cdef int jump(self, const double* guess) except -1 nogil:
        """Take as the first step the one to a guess over the working set."""
        cdef Py_ssize_t i, k
        cdef const Active* active
        cdef const double* target
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            target = guess + self.ws.blocks[active.block].start
            for k in range(active.size):
                self.total.dx[active.offset + k] = target[k] - self.x[active.offset + k]
                self.x[active.offset + k] = target[k]
            self.find_norm(i)
        self.model.load(NULL)
        self.model.move_all(self.total.dx)
        return self.model.store(self.total.state)

    cdef double linear_change(self) noexcept nogil:
        """Return the change in the loss that its gradient at the start promises."""
        return dot(self.size, self.start_gradient, self.total.dx)

    cdef void write_to(self, double* out) noexcept nogil:
        """Copy x into the active blocks of a vector over the working set."""
        cdef Py_ssize_t i
        cdef const Active* active
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            copy(active.size, self.x + active.offset, out + self.ws.blocks[active.block].start)

    cdef inline void centre(self, double* dx) noexcept nogil:
        """Remove from x what the loss cannot see, and add the same change to dx."""
        if self.model.relative:
            self.centre_responses(dx)
        if self.ws.has_centred:
            self.centre_factors(dx)

    cdef void centre_factors(self, double* dx) noexcept nogil:
        """Move the means of the centred factors to the intercept, which is the first active block if there is one."""
        cdef Py_ssize_t i
        cdef const Active* active
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            if self.ws.blocks[active.block].is_centred:
                self.ws.move_mean(self.ws.blocks + active.block, active.offset, self.x, dx)
                self.find_norm(i)
        self.find_norm(0)

    cdef void centre_responses(self, double* dx) noexcept nogil:
        """Take out each column's mean over the responses, which the loss cannot see and the penalty charges for.

        Sweeps would remove it very slowly, since their bound on the Hessian has curvature there. With no penalty,
        Newton steps can make it so large that the linear predictor loses its digits.
        """
        cdef Py_ssize_t i, j, k, K = self.ws.K
        cdef const Active* active
        cdef const Block* block
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block = self.ws.blocks + active.block
            if block.term.has_faces:
                continue
            if self.ws.responses_of(block) > 1:
                for j in range(active.size // K):
                    self.centre_column(dx, active.offset + j * K, 1)
                self.find_norm(i)
            elif self.starts_free_group(i):
                for j in range(active.size):
                    self.centre_column(dx, active.offset + j, active.size)
                for k in range(K):
                    self.find_norm(i + k)

    cdef bint starts_free_group(self, Py_ssize_t first) noexcept nogil:
        """Return whether the active blocks from there are one group's, one for each response, and none is penalised."""
        cdef Py_ssize_t i, column = self.ws.column[self.ws.blocks[self.ws.active[first].block].start]
        cdef const Block* block
        if first + self.ws.K > self.ws.n_active:
            return False
        for i in range(first, first + self.ws.K):
            block = self.ws.blocks + self.ws.active[i].block
            if self.ws.column[block.start] != column:
                return False
            if self.ws.lam * block.term.weight > 0 or block.term.threshold > 0 or block.term.has_faces:
                return False
        return True

    cdef inline void centre_column(self, double* dx, Py_ssize_t first, Py_ssize_t stride) noexcept nogil:
        """Centre the K coefficients that lie `stride` apart from `first`."""
        cdef Py_ssize_t k
        cdef double mean = 0
        for k in range(self.ws.K):
            mean += self.x[first + k * stride]
        mean /= self.ws.K
        for k in range(self.ws.K):
            self.x[first + k * stride] -= mean
            dx[first + k * stride] -= mean
