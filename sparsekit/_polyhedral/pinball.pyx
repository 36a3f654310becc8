"""The active-set method on explicit columns. It updates a QR factorisation, so it never squares the conditioning.

The pinball penalty is linear on each side of zero, with its own cost for each sign. An infinite cost forbids that sign,
so non-negative least squares is a special case. The same solver also takes bounds in place of costs.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy

from .._core.vector cimport axpy, dot
from ..matrix._dense.products cimport dot_columns
from .span cimport span_dots, span_subtract


include "qr.pxi"
include "active_set.pxi"

# These were chosen by hand.
cdef double PINBALL_COSINE = 1e-13  # the tolerance of `solve`, some hundreds of rounding errors
cdef double MIN_COSINE = 4 * DBL_EPSILON  # a lower tolerance would chase rounding errors
cdef double KEPT_SHARE = 0.5  # Gram-Schmidt is repeated if it leaves less than this share of the squared norm

cdef enum:
    MAX_GRAM_SCHMIDT_PASSES = 3


cpdef Py_ssize_t step_limit(Py_ssize_t count) noexcept nogil:
    """Return the most steps that one solve on so many variables may take. It is only a guard against cycling."""
    return 100 + 30 * count


@cython.final
cdef class Pinball(ActiveSet):
    """A workspace for one thread. It allocates, and takes the GIL to do so, only when a problem outgrows it."""

    cdef int solve(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, const double* lower,
                   const double* upper, double* mu, double* residual, double bound) except -1 nogil:
        cdef Py_ssize_t j
        cdef double cost
        for j in range(m):  # the start must have a finite objective
            if mu[j] != 0:
                cost = upper[j] if mu[j] > 0 else lower[j]
                if not (isfinite(mu[j]) and cost < INFINITY):
                    mu[j] = 0
        self.lower = self.upper = NULL
        self.negative_cost = lower
        self.positive_cost = upper
        self.bound = bound
        self.set_limits(PINBALL_COSINE, 0, step_limit(m))
        return self.minimise(d, m, B, v, mu, residual)

    def penalised(self, const double[::1, :] B, const double[::1] v, const double[::1] lower, const double[::1] upper,
                  double[::1] mu, double bound=0):
        """Call `solve` from Python. This updates mu, and returns the outcome and the residual."""
        cdef int outcome
        cdef double[::1] residual = np.empty(B.shape[0])
        with nogil, cython.boundscheck(False):
            outcome = self.solve(
                B.shape[0], B.shape[1], &B[0, 0], &v[0], &lower[0], &upper[0], &mu[0], &residual[0], bound)
        return outcome, np.asarray(residual)

    def bounded(self, const double[::1, :] B, const double[::1] v, const double[::1] lower, const double[::1] upper,
                double[::1] x, double tolerance, double far_bound):
        """Minimise ||v - B x|| within bounds, until no column's cosine with the residual violates by `tolerance`.

        x holds a feasible start and receives the answer. The caller sets `steps_left` first.
        """
        cdef double[::1] residual = np.empty(B.shape[0])
        self.set_limits(tolerance, far_bound, self.steps_left)
        self.set_bounds(&lower[0], &upper[0])
        with nogil:
            self.minimise(B.shape[0], B.shape[1], &B[0, 0], &v[0], &x[0], &residual[0])

    cdef void set_limits(self, double tolerance, double far_bound, Py_ssize_t steps) noexcept nogil:
        self.tolerance = max(tolerance, MIN_COSINE)
        self.far_bound = far_bound
        self.steps_left = steps

    cdef void set_bounds(self, const double* lower, const double* upper) noexcept nogil:
        """Make the later solves keep x within these bounds, without costs. The arrays are not copied."""
        self.lower = lower
        self.upper = upper
        self.negative_cost = self.positive_cost = NULL
        self.bound = 0

    cdef int minimise(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, double* x,
                      double* residual) except -1 nogil:
        """Minimise from a feasible x, under the costs or bounds that were last set, and return an `Outcome`."""
        cdef Py_ssize_t j
        cdef int outcome
        self.reset(m, d, d)
        self.height = d
        self.B = B
        self.v = v
        self.x = x
        self.residual = residual
        self.v_norm = sqrt(dot(d, v, v))
        self.dependence = (16 * DBL_EPSILON) ** 2 * (4 + d)  # a generous rounding error for projecting d entries
        if self.bound > 0:
            self.update_residual()
            if self.residual_norm < self.bound:
                return UNDER_BOUND
        for j in range(m):
            self.addresses[j] = B + j * d
        outcome = self.run()
        if outcome != UNDER_BOUND:
            self.snap(self.v_norm)
            self.update_residual()
        return outcome if isfinite(self.residual_norm) else OUT_OF_STEPS

    cdef double update_residual(self) noexcept nogil:
        """Compute the residual from x. Return the total size of its terms, which governs its rounding error."""
        cdef Py_ssize_t j
        cdef Py_ssize_t d = self.height
        cdef double size = self.v_norm
        memcpy(self.residual, self.v, d * sizeof(double))
        for j in range(self.count):
            if self.x[j] != 0:
                axpy(d, -self.x[j], self.B + j * d, self.residual)
                size += fabs(self.x[j]) * norm_of(self, j)
        self.residual_norm = sqrt(dot(d, self.residual, self.residual))
        return size

    cdef double column_norm(self, Py_ssize_t j) noexcept nogil:
        cdef const double* column = self.B + j * self.height
        return sqrt(dot(self.height, column, column))

    cdef double project(self, Py_ssize_t j) noexcept nogil:
        """Orthogonalise column j into the spare column of Q, by Gram-Schmidt that is repeated while it cancels."""
        cdef Py_ssize_t i, _
        cdef Py_ssize_t d = self.height
        cdef Py_ssize_t k = self.factor.size
        cdef double* rest = self.factor.Q + k * d
        cdef double before = norm_of(self, j) * norm_of(self, j)
        cdef double after = 0
        memcpy(rest, self.B + j * d, d * sizeof(double))
        for i in range(k):
            self.above[i] = 0
        for _ in range(MAX_GRAM_SCHMIDT_PASSES):
            span_dots(k, d, self.factor.Q, rest, self.spare)
            for i in range(k):
                self.above[i] += self.spare[i]
            span_subtract(k, d, self.factor.Q, self.spare, rest)
            after = dot(d, rest, rest)
            if after >= KEPT_SHARE * before:
                break
            before = after
        return after

    cdef void prepare_step(self) noexcept nogil:
        """Set y = Q' residual - inv(R') slopes."""
        cdef Py_ssize_t i
        cdef double* y = self.factor.y
        self.fit_noise = 2 * DBL_EPSILON * self.update_residual()
        for i in range(self.factor.size):
            y[i] = self.pieces[self.free[i]].slope
        if self.lower == NULL:  # under bounds, every slope is zero
            self.factor.forward(y)
        span_dots(self.factor.size, self.height, self.factor.Q, self.residual, self.spare)
        for i in range(self.factor.size):
            y[i] = self.spare[i] - y[i]

    cdef bint price(self) noexcept nogil:
        cdef double length
        self.prepare_step()
        if self.residual_norm < self.bound:
            return True
        # Without its rounding error along the free columns, the residual prices nearly dependent ones correctly.
        span_subtract(self.factor.size, self.height, self.factor.Q, self.factor.y, self.residual)
        length = sqrt(dot(self.height, self.residual, self.residual))
        self.threshold = self.tolerance * length if length > self.fit_noise else INFINITY
        self.correlation_noise = 2 * sqrt(self.dependence) * max(length, self.residual_norm)
        dot_columns(self.height, self.count, <const Py_ssize_t*>self.addresses, self.residual, self.correlations)
        return False
