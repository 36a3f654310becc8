"""The active-set method on explicit columns. It updates a QR factorisation, so it never squares the conditioning."""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, hypot, isfinite, sqrt
from libc.string cimport memcpy, memmove

from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport axpy, dot, rotate, solve_lower, solve_upper
from ..matrix._dense.lines cimport dot_lines
from .span cimport span_dots, span_subtract


include "qr.pxi"
include "active_set.pxi"


@cython.final
cdef class Pinball(ActiveSet):
    """A workspace for one thread. It allocates, and takes the GIL to do so, only when a problem outgrows it."""

    cdef int solve(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, const double* lower,
                   const double* upper, double* mu, double* residual, double bound) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(m):
            if mu[j] != 0 and not (isfinite(mu[j]) and (upper[j] if mu[j] > 0 else lower[j]) < INFINITY):
                mu[j] = 0
        self.lower = self.upper = NULL
        self.fall, self.rise = lower, upper
        self.bound, self.tolerance, self.reach, self.steps_left = bound, 1e-13, 0, 100 + 30 * m
        return self.minimise(d, m, B, v, mu, residual)

    def penalised(self, const double[::1, :] B, const double[::1] v, const double[::1] lower, const double[::1] upper,
                  double[::1] mu, double bound=0):
        """`solve` for Python: updates mu, and returns the outcome and the residual."""
        cdef int outcome
        cdef double[::1] residual = np.empty(B.shape[0])
        with nogil, cython.boundscheck(False):
            outcome = self.solve(
                B.shape[0], B.shape[1], &B[0, 0], &v[0], &lower[0], &upper[0], &mu[0], &residual[0], bound)
        return outcome, np.asarray(residual)

    def bounded(self, const double[::1, :] B, const double[::1] v, const double[::1] lower, const double[::1] upper,
                double[::1] x, double tolerance, double reach):
        """Minimise ||v - B x|| within bounds, until no column's cosine with the residual violates by `tolerance`."""
        cdef double[::1] residual = np.empty(B.shape[0])
        self.lower, self.upper = &lower[0], &upper[0]
        self.fall = self.rise = NULL
        self.bound, self.tolerance, self.reach = 0, max(tolerance, 4 * DBL_EPSILON), reach
        with nogil:
            self.minimise(B.shape[0], B.shape[1], &B[0, 0], &v[0], &x[0], &residual[0])

    cdef int minimise(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, double* x,
                      double* residual) except -1 nogil:
        cdef Py_ssize_t j
        cdef int outcome
        self.reset(m, d, d)
        self.height, self.B, self.v, self.x, self.residual = d, B, v, x, residual
        self.v_norm, self.dependence = sqrt(dot(d, v, v)), (16 * DBL_EPSILON) ** 2 * (4 + d)
        if self.bound > 0:
            self.refresh()
            if self.residual_norm < self.bound:
                return UNDER_BOUND
        for j in range(m):
            self.lines[j] = B + j * d
        outcome = self.run()
        if outcome != UNDER_BOUND:
            self.snap(32 * DBL_EPSILON * self.v_norm)
            self.refresh()
        return outcome if isfinite(self.residual_norm) else OUT_OF_STEPS

    cdef double refresh(self) noexcept nogil:
        """Compute the residual from x, and return the total size of its terms."""
        cdef Py_ssize_t j, d = self.height
        cdef double size = self.v_norm
        memcpy(self.residual, self.v, d * sizeof(double))
        for j in range(self.count):
            if self.x[j] != 0:
                axpy(d, -self.x[j], self.B + j * d, self.residual)
                size += fabs(self.x[j]) * norm_of(self, j)
        self.residual_norm = sqrt(dot(d, self.residual, self.residual))
        return size

    cdef void remove_span(self, const double* coefficients, double* vector) noexcept nogil:
        """vector -= Q @ coefficients"""
        span_subtract(self.factor.size, self.height, self.factor.Q, coefficients, vector)

    cdef double measure(self, Py_ssize_t j) noexcept nogil:
        return sqrt(dot(self.height, self.B + j * self.height, self.B + j * self.height))

    cdef double project(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, _, d = self.height, k = self.factor.size
        cdef double* rest = self.factor.Q + k * d
        cdef double after = 0, before = norm_of(self, j) * norm_of(self, j)
        memcpy(rest, self.B + j * d, d * sizeof(double))
        for i in range(k):
            self.above[i] = 0
        for _ in range(3):  # Gram-Schmidt, repeated while it cancels
            span_dots(k, d, self.factor.Q, rest, self.spare)
            for i in range(k):
                self.above[i] += self.spare[i]
            self.remove_span(self.spare, rest)
            after = dot(d, rest, rest)
            if after >= 0.5 * before:
                break
            before = after
        return after

    cdef void aim(self) noexcept nogil:
        cdef Py_ssize_t i, d = self.height
        cdef double* y = self.factor.y
        self.fit_noise = 2 * DBL_EPSILON * self.refresh()
        for i in range(self.factor.size):
            y[i] = self.pieces[self.free[i]].slope
        if self.lower == NULL:
            self.factor.forward(y)
        span_dots(self.factor.size, d, self.factor.Q, self.residual, self.spare)
        for i in range(self.factor.size):
            y[i] = self.spare[i] - y[i]

    cdef bint price(self) noexcept nogil:
        cdef double length
        self.aim()
        if self.residual_norm < self.bound:
            return True
        # Without its rounding error along the free columns, the residual prices nearly dependent ones correctly.
        self.remove_span(self.factor.y, self.residual)
        length = sqrt(dot(self.height, self.residual, self.residual))
        self.threshold = self.tolerance * length if length > self.fit_noise else INFINITY
        self.pull_noise = 2 * sqrt(self.dependence) * max(length, self.residual_norm)
        dot_lines(self.height, self.count, <const Py_ssize_t*>self.lines, self.residual, self.pull)
        return False
