# Solutions of a GLM found with few readings of X, for when the Hessian is a matrix and descent costs little.
#
# Extrapolating the last solutions *and their gradients* follows the loss's curvature along the path. Descent from
# there follows the groups that enter and leave, without reading X. Where reading is dear, a window of lambdas is
# predicted in this way, and then evaluated and corrected together.

cdef enum:
    PAST = 3         # solutions that are extrapolated
    WINDOW = PANEL   # the most lambdas that are evaluated together
    KEPT = PAST + WINDOW


@cython.final
cdef class Predictor(Arena):
    """Works on the rows of one run of lambdas."""

    cdef WorkingSet ws
    cdef RowEvaluator rows
    cdef const double* lambdas
    cdef double* solutions
    cdef double* gradients  # a ring of the last rows', from `first` on
    cdef Py_ssize_t first
    cdef double* points     # the solutions that are evaluated together, and
    cdef double* residuals  # their residuals

    def __init__(self, RowEvaluator rows):
        self.ws, self.rows = rows.ws, rows

    cdef int begin(self, const double* lambdas, double* solutions) except -1 nogil:
        self.lambdas, self.solutions, self.first = lambdas, solutions, -1
        return 0

    cdef double* gradient(self, Py_ssize_t row) noexcept nogil:
        return self.gradients + row % KEPT * self.ws.n_coefs

    cdef void remember(self, Py_ssize_t row) noexcept nogil:
        """The working set's gradient is that of this row."""
        if self.first >= 0:
            copy(self.ws.n_coefs, self.ws.gradient, self.gradient(row))

    cdef int recall(self, Py_ssize_t row) except -1 nogil:
        """Find the gradients of the rows before this one, for blocks that may since have passed screening."""
        cdef Py_ssize_t[PAST] chosen
        cdef double[PAST] values
        cdef Py_ssize_t i
        self.doubles(&self.gradients, KEPT * self.ws.n_coefs)
        self.first = max(row - PAST, 0)
        for i in range(row - self.first):
            chosen[i] = self.first + i
        return self.evaluate(chosen, row - self.first, values)

    cdef int evaluate(self, const Py_ssize_t* chosen, Py_ssize_t count, double* values) except -1 nogil:
        """Find the losses, residuals and gradients of some rows, from two readings of the columns."""
        cdef Py_ssize_t i, size = self.ws.n_coefs
        self.doubles(&self.points, count * size)
        self.enlarge(&self.residuals, count * self.rows.size, sizeof(double))
        for i in range(count):
            copy(size, self.solutions + chosen[i] * size, self.points + i * size)
        self.rows.find_residuals(self.points, count, values, self.residuals)
        self.ws.list_screened()
        self.rows.correlate(self.residuals, count)
        for i in range(count):
            self.rows.read_gradient(i, count)
            self.remember(chosen[i])
        return 0

    cdef void extrapolate(self, Py_ssize_t row) noexcept nogil:
        """Set the working set's x and gradient by Lagrange's polynomial through the last few evenly spread rows."""
        cdef const double* lambdas = self.lambdas
        cdef Py_ssize_t i, j, count = 1, size = self.ws.n_coefs
        cdef double weight, ahead = lambdas[row - 1] - lambdas[row]
        while (count < min(row - self.first, <Py_ssize_t>PAST)
               and 0 < ahead < 3 * (lambdas[row - count - 1] - lambdas[row - count]) < INFINITY):
            count += 1
        zero(size, self.ws.x)
        zero(size, self.ws.gradient)
        for i in range(row - count, row):
            weight = 1
            for j in range(row - count, row):
                if j != i:
                    weight *= (lambdas[row] - lambdas[j]) / (lambdas[i] - lambdas[j])
            axpy(size, weight, self.solutions + i * size, self.ws.x)
            axpy(size, weight, self.gradient(i), self.ws.gradient)

    cdef void load(self, Py_ssize_t row) noexcept nogil:
        copy(self.ws.n_coefs, self.solutions + row * self.ws.n_coefs, self.ws.x)
        copy(self.ws.n_coefs, self.gradient(row), self.ws.gradient)

    cdef void store(self, Py_ssize_t row, Descent descent) noexcept nogil:
        """Keep the result of a descent from the working set's x, with the gradient that its model expects there."""
        cdef Py_ssize_t i, k, start
        cdef const Active* active
        cdef double* x = self.solutions + row * self.ws.n_coefs
        copy(self.ws.n_coefs, self.ws.x, x)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            copy(active.size, descent.x + active.offset, x + self.ws.blocks[active.block].start)
        self.remember(row)
        for i in range(self.ws.n_screened):
            start = self.ws.blocks[self.ws.screened[i]].start
            for k in range(start, start + self.ws.blocks[self.ws.screened[i]].size):
                if (<GramModel>descent.model).slot[self.ws.column[k]]:
                    self.gradient(row)[k] += descent.total.state[(<GramModel>descent.model).place[k]]
