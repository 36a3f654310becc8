# Three ways to find the loss and its gradient on the screened blocks, at the working set's x.
#
# Uses: costs/units.pxi, working_set/blocks.pxi, working_set/column_list.pxi, working_set/working_set.pxi,
# Uses: models/model.pxi, models/gram.pxi, models/single.pxi

cimport cython
from libc.math cimport fabs, sqrt

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.vector cimport axpy, sensitivity
from sparsekit.families._loss cimport Loss
from sparsekit.matrix._dense.products cimport long_shift

from sparsekit._core.types import read_only

# Bounds on rounding errors, as shares of the size of what is summed. They were chosen by hand, as multiples of 2e-16.
cdef double OBJECTIVE_ROUNDING = 1e-13
cdef double ETA_ROUNDING = 1e-14
cdef double GRAM_ROUNDING = 1e-15
cdef double CANCELLATION_SHARE = 0.1  # of a block's norm times the rounding error in its gradient
cdef double LONG_SUM = 2000           # terms, at which the errors of like terms have added up to double the bound


cdef class Evaluator(Arena):
    """The interface through which proximal Newton sees the loss."""

    cdef WorkingSet ws
    cdef double loss_value  # at the point last evaluated

    cdef int evaluate(self) except -1 nogil:
        """Find the loss at the working set's x."""
        return 0

    cdef int evaluate_along(self, Step step, double length, bint is_first) except -1 nogil:
        """Evaluate in a line search, where x is that much of a step from its start. The first trial says so."""
        return self.evaluate()

    cdef double differentiate(self) except -1 nogil:
        """Set the working set's gradient to that at the point last evaluated, and return the work of both."""
        return 0

    cdef double noise(self, double objective, const double* curvature) noexcept nogil:
        """Return the rounding error in an objective of that size. `curvature` is NULL for a quadratic loss."""


cdef class RowEvaluator(Evaluator):
    """Reads the columns of X in float64. It can also evaluate several solutions from one reading."""

    cdef Loss loss
    cdef const double[::1] offset
    cdef Py_ssize_t size     # K * n, which is that of the offset and the next two
    cdef double* eta
    cdef double* residual
    cdef double* table       # amounts of some columns or products with them, with shape (columns, solutions, K)
    cdef ColumnList nonzero  # the columns whose amounts are in the table

    def __init__(self, WorkingSet ws, Loss loss, offset):
        self.ws = ws
        self.loss = loss
        self.size = offset.size
        self.offset = read_only(offset.ravel())
        self.nonzero = ColumnList(ws.columns)
        loss.threads = ws.columns.threads
        self.doubles(&self.eta, self.size)
        self.doubles(&self.residual, self.size)

    cdef int evaluate(self) except -1 nogil:
        long_shift(self.size, 0, &self.offset[0], self.eta, self.ws.columns.threads)
        self.add_predictors(self.ws.x, 1, self.eta)
        return self.loss.evaluate(self.eta, &self.loss_value, self.residual)

    cdef double differentiate(self) except -1 nogil:
        self.correlate(self.ws.screened_columns, self.residual, 1)
        self.read_gradient(0, 1)
        return 2 * self.ws.screened_columns.cost() + self.loss_cost()

    cdef double loss_cost(self) noexcept nogil:
        """Return the work of evaluating the loss at a known eta."""
        return self.loss.cost * self.size

    cdef double noise(self, double objective, const double* curvature) noexcept nogil:
        cdef double result = OBJECTIVE_ROUNDING * fabs(objective)
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.ws.n_screened):  # columns that cancel in eta leave their rounding errors there
            block = self.ws.blocks + self.ws.screened[i]
            result += CANCELLATION_SHARE * block.noise * block_norm(block.size, self.ws.x + block.start)
        if curvature:
            result += ETA_ROUNDING * sensitivity(self.size, curvature, self.residual, self.eta)
        else:
            for i in range(self.size):
                result += ETA_ROUNDING * fabs(self.residual[i] * self.eta[i])
        return result * (1 + self.size / LONG_SUM)

    cdef void take_over(self, RowEvaluator other) noexcept nogil:
        """Continue from the point that another evaluator last evaluated."""
        copy(self.size, other.eta, self.eta)
        copy(self.size, other.residual, self.residual)
        self.loss_value = other.loss_value

    cdef int tabulate(self, const double* solutions, Py_ssize_t count) except -1 nogil:
        """List the screened columns that some of these solutions use, and put their amounts in the table."""
        cdef Py_ssize_t i, k, row, place, n_listed
        cdef Py_ssize_t K = self.ws.K
        cdef Py_ssize_t width = count * K
        cdef const Block* block
        cdef const double* x
        self.nonzero.clear()
        self.doubles(&self.table, self.ws.columns.count * width)
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            for row in range(count):
                x = solutions + row * self.ws.n_coefs
                if is_zero(block.size, x + block.start):
                    continue
                n_listed = self.nonzero.count
                self.ws.list_block(self.ws.screened[i], self.nonzero)
                if self.nonzero.count > n_listed:
                    zero((self.nonzero.count - n_listed) * width, self.table + n_listed * width)
                for k in range(block.start, block.start + block.size):
                    place = self.nonzero.place[self.ws.column[k]]
                    self.table[place * width + row * K + self.ws.response[k]] = x[k]
        return 0

    cdef int add_predictors(self, const double* solutions, Py_ssize_t count, double* out) except -1 nogil:
        """Add X b for each solution b to out, of shape (count, K, n)."""
        self.tabulate(solutions, count)
        return self.ws.columns.combine(self.nonzero.at, self.nonzero.count, self.table, count * self.ws.K, out)

    cdef int find_predictors(self, const double* solutions, Py_ssize_t count, double* out) except -1 nogil:
        """Write the offset plus X b for each solution b to out, of shape (count, K, n)."""
        cdef Py_ssize_t row
        for row in range(count):
            copy(self.size, &self.offset[0], out + row * self.size)
        return self.add_predictors(solutions, count, out)

    cdef int find_residuals(self, const double* solutions, Py_ssize_t count, double* losses,
                            double* out) except -1 nogil:
        """Write the loss and the residual of each of several solutions, from one reading of the columns."""
        cdef Py_ssize_t row
        self.find_predictors(solutions, count, out)
        for row in range(count):
            self.loss.evaluate(out + row * self.size, losses + row, self.residual)
            copy(self.size, self.residual, out + row * self.size)
        return 0

    cdef int correlate(self, ColumnList columns, const double* residuals, Py_ssize_t count) except -1 nogil:
        """Fill the table with the products of some columns and that many residuals."""
        cdef Py_ssize_t width = count * self.ws.K
        self.doubles(&self.table, columns.count * width)
        return self.ws.columns.dots(columns.at, columns.count, residuals, width, self.table)

    cdef int correlate_at_zero(self, ColumnList columns, double* loss) except -1 nogil:
        """Write the loss at zero coefficients, and fill the table with some columns' products with that residual."""
        self.loss.evaluate(&self.offset[0], loss, self.residual)
        return self.correlate(columns, self.residual, 1)

    cdef void read_gradient(self, Py_ssize_t row, Py_ssize_t count) noexcept nogil:
        """Set the working set's gradient from one of the `count` residuals that met the screened columns."""
        zero(self.ws.n_coefs, self.ws.gradient)
        subtract_products(self.ws, self.table + row * self.ws.K, count * self.ws.K)


cdef void subtract_products(WorkingSet ws, const double* table, Py_ssize_t stride) noexcept nogil:
    """Subtract from the working set's gradient a table with K entries, `stride` apart, for each screened column."""
    cdef Py_ssize_t i, k
    cdef const Block* block
    cdef const Py_ssize_t* place = ws.screened_columns.place
    cdef double* gradient = ws.gradient
    for i in range(ws.n_screened):
        block = ws.blocks + ws.screened[i]
        for k in range(block.start, block.start + block.size):
            gradient[k] -= table[place[ws.column[k]] * stride + ws.response[k]]


@cython.final
cdef class MixedEvaluator(RowEvaluator):
    """Reads float32 copies of the columns, but only to follow changes from an exactly evaluated point.

    So its error is a small share of those changes. Its solutions must still be certified afterwards.
    """

    cdef SingleModel model
    cdef double* evaluated       # the x that eta belongs to
    cdef double* differentiated  # the residual that the gradient belongs to
    cdef double* departure       # eta where the present line search began

    def __init__(self, RowEvaluator exact, SingleModel model, bint has_gradient):
        """Start where `exact` last evaluated. `has_gradient` says that the working set has the gradient there too."""
        super().__init__(exact.ws, exact.loss, exact.offset.base)
        self.model = model
        self.take_over(exact)
        self.doubles(&self.evaluated, self.ws.n_coefs)
        self.doubles(&self.differentiated, self.size)
        self.doubles(&self.departure, self.size)
        copy(self.ws.n_coefs, self.ws.x, self.evaluated)
        if has_gradient:
            copy(self.size, self.residual, self.differentiated)
        else:  # both start from zero
            zero(self.ws.n_coefs, self.ws.gradient)

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double* change = self.evaluated
        for i in range(self.ws.n_coefs):
            change[i] = self.ws.x[i] - self.evaluated[i]
        self.tabulate(change, 1)
        self.model.singles.combine(self.nonzero, self.table, self.ws.K, self.eta)
        return self.evaluate_at_eta()

    cdef int evaluate_along(self, Step step, double length, bint is_first) except -1 nogil:
        """Take the change in eta from the model's record of the step, so that no column is read."""
        if is_first:
            copy(self.size, self.eta, self.departure)
        else:
            copy(self.size, self.departure, self.eta)
        if length > 0:
            axpy(self.size, length, self.model.eta_change(step), self.eta)
        return self.evaluate_at_eta()

    cdef int evaluate_at_eta(self) except -1 nogil:
        """Find the loss and the residual, once eta has followed x."""
        copy(self.ws.n_coefs, self.ws.x, self.evaluated)
        return self.loss.evaluate(self.eta, &self.loss_value, self.residual)

    cdef double differentiate(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double* change = self.differentiated
        for i in range(self.size):
            change[i] = self.residual[i] - self.differentiated[i]
        self.doubles(&self.table, self.ws.screened_columns.count * self.ws.K)
        self.model.singles.dots(self.ws.screened_columns, change, self.ws.K, self.table)
        subtract_products(self.ws, self.table, self.ws.K)
        copy(self.size, self.residual, self.differentiated)
        return (SINGLE_SHARE + BATCHED) * self.ws.screened_columns.cost() + self.loss_cost()


@cython.final
cdef class GramEvaluator(Evaluator):
    """Evaluates a quadratic loss as `loss_at_zero - linear'x + x'Gx / 2`, and finds the gradient along with it."""

    cdef GramModel model  # its matrix G has every screened column
    cdef double* linear
    cdef Py_ssize_t n_linear  # the coefficients that have their linear terms
    cdef double loss_at_zero

    def __init__(self, WorkingSet ws):
        self.ws = ws

    cdef int use_model(self, GramModel model) except -1:
        """Take G from this model from now on, or let go of the last if it is None."""
        self.model = model
        return 0

    cdef int give_linear_terms(self, const double[:] linear, double loss_at_zero) except -1:
        """Take the linear terms of the whole working set from a caller who has no rows."""
        self.doubles(&self.linear, linear.shape[0])
        for i in range(linear.shape[0]):
            self.linear[i] = linear[i]
        self.n_linear = linear.shape[0]
        self.loss_at_zero = loss_at_zero
        return 0

    cdef int find_linear_terms(self, RowEvaluator rows) except -1:
        """Read from the rows the linear terms of the blocks that have none yet."""
        cdef Py_ssize_t b, i
        if self.n_linear >= self.ws.n_coefs:
            return 0
        cdef ColumnList new = ColumnList(self.ws.columns)
        with nogil:
            new.clear()
            for b in range(self.ws.n_blocks):
                if self.ws.blocks[b].start >= self.n_linear:
                    self.ws.list_block(b, new)
            rows.correlate_at_zero(new, &self.loss_at_zero)
            self.doubles(&self.linear, self.ws.n_coefs)
            for i in range(self.n_linear, self.ws.n_coefs):
                self.linear[i] = rows.table[new.place[self.ws.column[i]] * self.ws.K + self.ws.response[i]]
        self.n_linear = self.ws.n_coefs
        return 0

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef const Block* block
        cdef double* gradient = self.ws.gradient
        self.model.load(NULL)
        self.model.move_screened(self.ws.x)
        self.loss_value = self.loss_at_zero
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            self.model.find_gradient(self.ws.screened[i], gradient + block.start, 0)
            for k in range(block.start, block.start + block.size):
                gradient[k] -= self.linear[k]
                self.loss_value += self.ws.x[k] * (gradient[k] - self.linear[k]) / 2
        return 0

    cdef double differentiate(self) except -1 nogil:
        return <double>self.model.state_size * self.model.state_size / self.ws.K

    cdef double noise(self, double objective, const double* curvature) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const Block* block
        cdef double norm = 0  # what the fit's would be if no columns cancelled
        for i in range(self.ws.n_screened):
            block = self.ws.blocks + self.ws.screened[i]
            for k in range(block.start, block.start + block.size):
                norm += fabs(self.ws.x[k]) * sqrt(self.model.diagonal_entry(k))
        return OBJECTIVE_ROUNDING * (fabs(objective) + fabs(self.loss_at_zero)) + GRAM_ROUNDING * norm * norm
