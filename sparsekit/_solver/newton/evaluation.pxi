# The loss and its gradient on the screened blocks, at the working set's x.

cdef class Evaluator(Arena):
    cdef WorkingSet ws
    cdef double value

    cdef int evaluate(self) except -1 nogil:
        """Find `value`."""
        return 0

    cdef double differentiate(self) except -1 nogil:
        """Set the working set's gradient to that at the point last evaluated. Returns the work of both."""
        return 0

    cdef double noise(self, double objective, const double* curvature) noexcept nogil:
        """The rounding error in an objective of that size. `curvature` is NULL for a quadratic loss."""


@cython.final
cdef class RowEvaluator(Evaluator):
    """Reads the columns.

    In *mixed precision* it reads their float32 copies instead, and only to follow changes from the last exact
    point, so the error is a small share of those changes. Such solutions must be certified afterwards.
    """

    cdef Loss loss
    cdef const double[::1] offset
    cdef Py_ssize_t size
    cdef double* eta
    cdef double* residual
    cdef double* table      # a row for each listed column, and an entry in it for each solution and response

    cdef SingleColumns singles    # None, except in mixed precision
    cdef double* evaluated  # the x that eta belongs to
    cdef double* derived    # the residual that the gradient belongs to
    cdef double* departure  # eta where a line search began

    def __init__(self, WorkingSet ws, Loss loss, offset):
        self.ws, self.loss, self.size = ws, loss, offset.size
        self.offset = read_only(offset.ravel())
        loss.threads = ws.columns.threads
        self.doubles(&self.eta, self.size)
        self.doubles(&self.residual, self.size)

    cdef int begin_mixed_precision(self, bint differentiated) except -1 nogil:
        """Call at a point that is evaluated, once `singles` is set."""
        self.doubles(&self.evaluated, self.ws.n_coefs)
        self.doubles(&self.derived, self.size)
        self.doubles(&self.departure, self.size)
        copy(self.ws.n_coefs, self.ws.x, self.evaluated)
        if differentiated:
            copy(self.size, self.residual, self.derived)
        else:
            zero(self.size, self.derived)
            zero(self.ws.n_coefs, self.ws.gradient)
        self.ws.list_screened()
        return self.singles.admit(self.ws.listed, self.ws.n_listed)

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i
        if self.singles is None:
            long_shift(self.size, 0, &self.offset[0], self.eta, self.ws.columns.threads)
            self.add_predictors(self.ws.x, 1, self.eta)
        else:
            for i in range(self.ws.n_coefs):
                self.evaluated[i] = self.ws.x[i] - self.evaluated[i]
            self.add_predictors(self.evaluated, 1, self.eta)
            copy(self.ws.n_coefs, self.ws.x, self.evaluated)
        return self.loss.evaluate(self.eta, &self.value, self.residual)

    cdef int follow(self, const double* change, double length, bint departs) except -1 nogil:
        """In a mixed-precision line search: evaluate, given that eta is that much of `change` from its start."""
        if departs:
            copy(self.size, self.eta, self.departure)
        else:
            copy(self.size, self.departure, self.eta)
        if length > 0:
            axpy(self.size, length, change, self.eta)
        copy(self.ws.n_coefs, self.ws.x, self.evaluated)
        return self.loss.evaluate(self.eta, &self.value, self.residual)

    cdef double differentiate(self) except -1 nogil:
        cdef Py_ssize_t i
        self.ws.list_screened()
        if self.singles is None:
            self.correlate(self.residual, 1)
            self.read_gradient(0, 1)
            return 2 * self.ws.listed_cost() + self.loss.cost * self.size
        for i in range(self.size):
            self.derived[i] = self.residual[i] - self.derived[i]
        self.correlate(self.derived, 1)
        self.read_gradient(0, 1)
        copy(self.size, self.residual, self.derived)
        return (SINGLE_SHARE + BATCHED) * self.ws.listed_cost() + self.loss.cost * self.size

    cdef double noise(self, double objective, const double* curvature) noexcept nogil:
        cdef double result = 1e-13 * fabs(objective)
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.ws.n_screened):  # columns that cancel in eta leave their rounding errors there
            block = self.ws.blocks + self.ws.screened[i]
            result += 0.1 * block.noise * sqrt(short_dot(block.size, self.ws.x + block.start, self.ws.x + block.start))
        if curvature:
            result += 1e-14 * sensitivity(self.size, curvature, self.residual, self.eta)
        for i in range(0 if curvature else self.size):
            result += 1e-14 * fabs(self.residual[i] * self.eta[i])
        return result * (1 + self.size / 2000.0)  # the errors of a long sum of like terms do not cancel

    cdef int add_predictors(self, const double* solutions, Py_ssize_t count, double* out) except -1 nogil:
        """Add X b for each solution b to out, of shape (count, K, n)."""
        cdef Py_ssize_t i, k, row, place, K = self.ws.K, stride = self.ws.n_coefs
        cdef const Block* block
        cdef const double* x
        self.ws.n_listed = 0
        self.doubles(&self.table, self.ws.columns.count * count * K)
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            for row in range(count):
                x, k = solutions + row * stride + block.start, self.ws.n_listed
                if short_dot(block.size, x, x) == 0:
                    continue
                self.ws.list_columns(self.ws.screened[i])
                if self.ws.n_listed > k:
                    zero((self.ws.n_listed - k) * count * K, self.table + k * count * K)
                for k in range(block.start, block.start + block.size):
                    place = self.ws.place[self.ws.column[k]]
                    self.table[(place * count + row) * K + self.ws.response[k]] = x[k - block.start]
        if self.singles is not None:
            return self.singles.combine(self.ws.listed, self.ws.n_listed, self.table, count * K, out)
        return self.ws.columns.combine(self.ws.listed, self.ws.n_listed, self.table, count * K, out)

    cdef int find_predictors(self, const double* solutions, Py_ssize_t count, double* out) except -1 nogil:
        """Write the offset plus X b for each solution b to out, of shape (count, K, n)."""
        cdef Py_ssize_t row
        for row in range(count):
            copy(self.size, &self.offset[0], out + row * self.size)
        return self.add_predictors(solutions, count, out)

    cdef int find_residuals(self, const double* solutions, Py_ssize_t count, double* values,
                            double* out) except -1 nogil:
        """The loss and minus its gradient in eta, for several solutions from one reading of the columns."""
        cdef Py_ssize_t row
        self.find_predictors(solutions, count, out)
        for row in range(count):
            self.loss.evaluate(out + row * self.size, values + row, self.residual)
            copy(self.size, self.residual, out + row * self.size)
        return 0

    cdef int correlate(self, const double* residuals, Py_ssize_t count) except -1 nogil:
        """Fill the table with the products of the listed columns and that many residuals."""
        cdef Py_ssize_t width = count * self.ws.K
        self.doubles(&self.table, self.ws.n_listed * width)
        if self.singles is not None:
            return self.singles.dots(self.ws.listed, self.ws.n_listed, residuals, width, self.table)
        return self.ws.columns.dots(self.ws.listed, self.ws.n_listed, residuals, width, self.table)

    cdef void read_gradient(self, Py_ssize_t row, Py_ssize_t count) noexcept nogil:
        """From one of the table's `count` residuals. In mixed precision that is a change of residual."""
        cdef Py_ssize_t i, k, K = self.ws.K
        cdef const Block* block
        cdef const double* table = self.table + row * K
        cdef double* gradient = self.ws.gradient
        cdef bint changes = self.singles is not None
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            for k in range(block.start, block.start + block.size):
                gradient[k] = (gradient[k] if changes else 0) - table[
                    self.ws.place[self.ws.column[k]] * count * K + self.ws.response[k]]


@cython.final
cdef class GramEvaluator(Evaluator):
    """For a quadratic loss whose model holds every screened column. It finds the gradient along with the value."""

    cdef GramModel model
    cdef double* linear  # minus the gradient at zero
    cdef Py_ssize_t n_linear
    cdef double base_value

    def __init__(self, WorkingSet ws):
        self.ws = ws

    cdef int find_linear_terms(self, RowEvaluator rows) except -1 nogil:
        """Of the blocks that have none yet."""
        cdef Py_ssize_t b, i
        rows.loss.evaluate(&rows.offset[0], &self.base_value, rows.residual)
        self.doubles(&self.linear, self.ws.n_coefs)
        self.ws.n_listed = 0
        for b in range(self.ws.n_blocks):
            if self.ws.blocks[b].start >= self.n_linear:
                self.ws.list_columns(b)
        rows.correlate(rows.residual, 1)
        for i in range(self.n_linear, self.ws.n_coefs):
            self.linear[i] = rows.table[self.ws.place[self.ws.column[i]] * self.ws.K + self.ws.response[i]]
        self.n_linear = self.ws.n_coefs
        return 0

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef const Block* block
        self.model.load(NULL)
        for i in range(self.ws.n_screened):
            self.model.queue(self.ws.screened[i], self.ws.x + self.ws.blocks[self.ws.screened[i]].start)
        self.model.flush()
        self.value = self.base_value
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            self.model.find_gradient(self.ws.screened[i], self.ws.gradient + block.start, 0)
            for k in range(block.start, block.start + block.size):
                self.ws.gradient[k] = self.ws.gradient[k] - self.linear[k]
                self.value += self.ws.x[k] * (self.ws.gradient[k] - self.linear[k]) / 2
        return 0

    cdef double differentiate(self) except -1 nogil:
        return <double>self.model.state_size * self.model.state_size / self.ws.K

    cdef double noise(self, double objective, const double* curvature) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const Block* block
        cdef double terms = 0  # what the fit's norm would be if no columns cancelled
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            for k in range(block.start, block.start + block.size):
                terms += fabs(self.ws.x[k]) * sqrt(self.model.gram[self.model.line[k] * (self.model.capacity + 1)])
        return 1e-13 * (fabs(objective) + fabs(self.base_value)) + 1e-15 * terms * terms
