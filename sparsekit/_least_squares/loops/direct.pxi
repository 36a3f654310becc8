# One right-hand side in one compiled call, for an array so small or short that setup would cost more than the solve.
#
# The active set runs on a QR factorisation of the columns as they are given. Every pivot prices all the columns, so a
# wide array is solved in rounds instead: each solves on the nonzero variables and a shortlist of violators, and then
# prices the whole array once.
#
# Uses: loops/optimality.pxi

import numpy as np

cimport cython
from libc.math cimport INFINITY, NAN, sqrt

from sparsekit._core.buffers cimport copy
from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport dot
from sparsekit._polyhedral.pinball cimport Pinball, step_limit
from sparsekit.matrix._dense.products cimport dot_columns


cdef enum:
    SHORTLIST = 64  # violators that join in a round; chosen by hand

cdef enum:  # the rows of a round's table, which has a column for each of its variables
    LOWER_ROW, UPPER_ROW, X_ROW, ROUND_ROWS


cdef bint is_moderate(Py_ssize_t n, const double* vector, double squares) noexcept nogil:
    """Return whether the vector is zero, or has a squared norm `squares` that is far from overflow and underflow."""
    cdef Py_ssize_t i
    if 1e-100 < squares < 1e100:
        return True
    for i in range(n):
        if vector[i] != 0:
            return False
    return True


@cython.final
cdef class DirectSolver:
    """One bounded least-squares problem, with an A of shape (n, p). x receives its answer."""

    cdef Py_ssize_t n, p
    cdef const double[::1, :] A
    cdef const double[::1] b, lower, upper
    cdef double[::1] x, norms, violations, residual
    cdef Py_ssize_t[::1] addresses  # of the columns of A
    cdef Pinball solver

    def __init__(self, const double[::1, :] A, const double[::1] b, const double[::1] lower, const double[::1] upper,
                 double[::1] x):
        self.n = A.shape[0]
        self.p = A.shape[1]
        self.A = A
        self.b = b
        self.lower = lower
        self.upper = upper
        self.x = x
        cdef double[::1] storage = np.empty(2 * self.p + self.n)
        self.norms = storage[:self.p]
        self.violations = storage[self.p:2 * self.p]
        self.residual = storage[2 * self.p:]
        self.addresses = np.empty(self.p, dtype=np.intp)
        self.solver = Pinball()

    def solve(self, double tol, Py_ssize_t steps):
        """Minimise from the feasible x nearest zero. Return the residual norm and the relative KKT violation.

        That is infinite if the data need scaling, or if a variable that could rest on a bound is left at zero.
        """
        cdef Py_ssize_t j
        cdef double size
        cdef double worst = 0
        cdef bint solved = False
        with nogil:
            size = self.start()
        if size < 0:
            return NAN, INFINITY
        self.solver.set_limits(tol * QR_SHARE_OF_TOL, FAR * size, min(steps, step_limit(self.p)))
        if self.p > 2 * (self.n + SHORTLIST):
            solved = self.solve_in_rounds()
        if not solved:
            self.solver.set_bounds(&self.lower[0], &self.upper[0])
            with nogil:
                self.solver.minimise(self.n, self.p, &self.A[0, 0], &self.b[0], &self.x[0], &self.residual[0])
                self.find_violations()
        for j in range(self.p):
            worst = max(worst, self.violations[j])
            if self.x[j] == 0 and 0 < min(-self.lower[j], self.upper[j]) < INFINITY:
                return NAN, INFINITY
        if not self.solver.residual_norm < INFINITY:
            return self.solver.residual_norm, INFINITY
        return self.solver.residual_norm, worst / size

    cdef double start(self) noexcept nogil:
        """Set x and the norms. Return the size that violations are relative to, or -1 if the data need scaling."""
        cdef Py_ssize_t j
        cdef Py_ssize_t n = self.n
        cdef const double* column
        cdef double squares
        cdef double b_squares = dot(n, &self.b[0], &self.b[0])
        cdef double fit_squares = 0
        if not is_moderate(n, &self.b[0], b_squares):
            return -1
        for j in range(self.p):
            column = &self.A[0, j]
            squares = dot(n, column, column)
            self.x[j] = nearest_zero(self.lower[j], self.upper[j])
            if not (is_moderate(n, column, squares) and is_moderate(1, &self.x[j], self.x[j] ** 2)):
                return -1
            self.addresses[j] = <Py_ssize_t>column
            self.norms[j] = sqrt(squares)
            fit_squares += self.x[j] ** 2 * squares
        return sqrt(max(fit_squares, b_squares)) or 1

    cdef void find_violations(self) noexcept nogil:
        """Price every column against the present residual."""
        cdef double* out = &self.violations[0]
        dot_columns(self.n, self.p, &self.addresses[0], &self.residual[0], out)
        box_violations(self.p, out, &self.norms[0], &self.lower[0], &self.upper[0], &self.x[0], out)

    cdef bint solve_in_rounds(self) except -1:
        """Solve on the nonzero variables and a few violators at a time. Return False if they far outgrow the rank."""
        cdef Py_ssize_t i, j, n_nonzero, n_joining
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t capacity = 2 * n + SHORTLIST
        cdef double last_norm = INFINITY
        cdef double threshold = 0
        cdef double[:, ::1] columns = np.empty((capacity, n))
        cdef double[:, ::1] table = np.empty((ROUND_ROWS, capacity))
        cdef Py_ssize_t[::1] members = np.empty(capacity + self.p, dtype=np.intp)
        self.solver.set_bounds(&table[LOWER_ROW, 0], &table[UPPER_ROW, 0])
        with nogil:
            copy(n, &self.b[0], &self.residual[0])
            self.find_violations()
            while True:
                n_nonzero = self.list_nonzero(&members[0])
                if n_nonzero > 2 * n:
                    return False
                n_joining = self.shortlist(threshold, &members[n_nonzero])
                if last_norm < INFINITY and (n_joining == 0 or self.solver.steps_left <= 0):
                    return True
                for i in range(n_nonzero + n_joining):
                    j = members[i]
                    copy(n, &self.A[0, j], &columns[i, 0])
                    table[LOWER_ROW, i] = self.lower[j]
                    table[UPPER_ROW, i] = self.upper[j]
                    table[X_ROW, i] = self.x[j]
                self.solver.minimise(
                    n, n_nonzero + n_joining, &columns[0, 0], &self.b[0], &table[X_ROW, 0], &self.residual[0])
                for i in range(n_nonzero + n_joining):
                    self.x[members[i]] = table[X_ROW, i]
                self.find_violations()
                if not self.solver.residual_norm < last_norm:
                    return True
                last_norm = self.solver.residual_norm
                threshold = max(self.solver.tolerance * last_norm, self.solver.fit_noise)
                poll_interrupt(&self.solver.work, 2.0 * n * self.p)

    cdef Py_ssize_t list_nonzero(self, Py_ssize_t* chosen) noexcept nogil:
        """Write the indices of the nonzero variables, and return their number."""
        cdef Py_ssize_t j
        cdef Py_ssize_t count = 0
        for j in range(self.p):  # without a branch: an index that is not wanted is overwritten
            chosen[count] = j
            count += self.x[j] != 0
        return count

    cdef Py_ssize_t shortlist(self, double threshold, Py_ssize_t* chosen) noexcept nogil:
        """Write the indices of some zero variables that violate, and return their number. `chosen` has room for p.

        Neighbouring columns are often alike, so the violators are cut into runs, and the worst of each is chosen.
        """
        cdef Py_ssize_t i, run, first, worst
        cdef Py_ssize_t count = 0
        for i in range(self.p):  # without a branch, as above
            chosen[count] = i
            count += (self.violations[i] > threshold) & (self.x[i] == 0)
        cdef Py_ssize_t runs = min(count, <Py_ssize_t>SHORTLIST)
        for run in range(runs):
            first = run * count // runs
            worst = chosen[first]
            for i in range(first, (run + 1) * count // runs):
                worst = chosen[i] if self.violations[chosen[i]] > self.violations[worst] else worst
            chosen[run] = worst
        return runs
