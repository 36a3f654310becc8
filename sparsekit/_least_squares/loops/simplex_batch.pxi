# The loop over many right-hand sides, for x on a simplex.
#
# A restart goes to the vertex nearest b, and every step on the Gram matrix keeps the sum. The QR solver knows only
# bounds, so it is given the non-negative least squares that simplex.py derives.
#
# Uses: loops/optimality.pxi, loops/gram.pxi, loops/batch.pxi

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from sparsekit._core.buffers cimport zero
from sparsekit._core.vector cimport short_dot

cdef double SUM_ERROR = 16 * DBL_EPSILON  # the share by which rounding may make the sum miss the total; chosen by hand


@cython.final
cdef class SimplexBatch(ManySolver):
    """The workspace for a simplex. Unless `exact`, the last column of A is zero, and takes up the slack."""

    cdef double total
    cdef bint exact
    cdef double[::1, :] lifted  # the columns of the non-negative least squares, and then its target

    def __init__(self, A, gram, spans, *, tol, steps, total, exact, offset):
        """`offset` is a typical squared norm of a column, for `SimplexSolver`."""
        ManySolver.__init__(self, A, gram, spans, tol, steps, SimplexSolver(total, offset))
        self.max_rank = self.n + 1
        self.total = total
        self.exact = exact
        self.lifted = np.empty((self.n + 1, self.p + 1), order="F")

    cdef bint load_constraints(self, Py_ssize_t column) noexcept nogil:
        cdef Py_ssize_t j
        cdef double shortest = INFINITY
        if self.size == 0:  # the fit is no worse than all of the total on the shortest column
            for j in range(self.p):
                if self.norms[j] != 0:
                    shortest = min(shortest, self.norms[j])
            self.size = self.total * (shortest if shortest < INFINITY else 1)
        return False

    cdef void make_feasible(self, bint warm) noexcept nogil:
        cdef Py_ssize_t j
        cdef Py_ssize_t nearest = 0
        cdef double gain
        cdef double best_gain = -INFINITY
        if warm and self.normalise():
            return
        for j in range(self.p):
            self.x[j] = 0
            gain = 2 * self.correlations[j] - self.total * self.gram[j, j]
            if gain > best_gain:
                nearest = j
                best_gain = gain
        self.x[nearest] = self.total

    cdef bint normalise(self) noexcept nogil:
        """Scale the positive part of x to the total. Return False if it has no sum that can be scaled."""
        cdef Py_ssize_t j
        cdef double used = 0
        for j in range(self.p):
            self.x[j] = max(self.x[j], 0.0)
            used += self.x[j]
        if not 0 < used < INFINITY:
            return False
        for j in range(self.p):
            self.x[j] = self.x[j] / used * self.total
        return True

    cdef double violation(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef Py_ssize_t without_slack = self.p if self.exact else self.p - 1
        cdef double size = max(self.size, short_dot(self.p, self.norms, self.x))
        cdef double used = 0
        for j in range(self.p):
            used += self.x[j]
        if not fabs(used - self.total) <= SUM_ERROR * self.total:
            return INFINITY
        return simplex_excess(without_slack, self.correlations, self.norms, self.x, self.total, self.exact) / size

    cdef int solve_by_qr(self) except -1 nogil:
        cdef Py_ssize_t j
        self.lift()
        for j in range(self.p):
            self.x[j] = self.x[j] / self.total if 0 < self.x[j] < INFINITY else 0
        self.run_qr(self.n + 1, &self.lifted[0, 0], &self.lifted[0, self.p])
        self.normalise()
        return 0

    cdef void lift(self) noexcept nogil:
        """Write out what simplex.py leaves implicit: C = A - b 1' / total above a row of h, beside (0, h)."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t n = self.n
        cdef double squares
        cdef double least_squares = INFINITY
        for j in range(self.p):
            for i in range(n):
                self.lifted[i, j] = self.A[i, j] - self.b[i] / self.total
            squares = short_dot(n, &self.lifted[0, j], &self.lifted[0, j])
            if squares != 0:
                least_squares = min(least_squares, squares)
        zero(n, &self.lifted[0, self.p])
        cdef double height = sqrt(least_squares) if least_squares < INFINITY else 1
        for j in range(self.p + 1):
            self.lifted[n, j] = height
