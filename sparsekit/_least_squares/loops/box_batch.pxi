# The loop over many right-hand sides, for x within bounds.
#
# A restart puts the variables on their bounds, since only from there do at most rank(A) of them end off their bounds.
#
# Uses: loops/optimality.pxi, loops/gram.pxi, loops/batch.pxi

cimport cython
from libc.math cimport fabs, sqrt


@cython.final
cdef class BoxBatch(ManySolver):
    """The workspace for bounds, which have one column or one for each right-hand side."""

    cdef const double[:, :] all_lower, all_upper
    cdef double least_size  # the norm of the terms of the fit, at the feasible x nearest zero

    def __init__(self, A, gram, spans, *, tol, steps, lower, upper, descends):
        ManySolver.__init__(self, A, gram, spans, tol, steps, GramSolver())
        self.max_rank = self.n
        self.descends = descends
        self.all_lower = lower
        self.all_upper = upper

    cdef bint load_constraints(self, Py_ssize_t column) noexcept nogil:
        cdef Py_ssize_t j
        cdef double term
        cdef double squares = 0
        cdef bint has_own_bounds = column < self.all_lower.shape[1]  # shared bounds are loaded as column 0's
        if has_own_bounds:
            for j in range(self.p):
                self.lower[j] = self.all_lower[j, column]
                self.upper[j] = self.all_upper[j, column]
                term = nearest_zero(self.lower[j], self.upper[j]) * self.norms[j]
                squares += term * term
            self.least_size = sqrt(squares)
        self.size = max(self.size, self.least_size)
        return has_own_bounds

    cdef void make_feasible(self, bint warm) noexcept nogil:
        cdef Py_ssize_t j
        cdef double nearer
        cdef double far_bound = FAR * self.size
        for j in range(self.p):
            if not (warm and self.x[j] != 0 and fabs(self.x[j]) * self.norms[j] <= far_bound):
                nearer = self.lower[j] if fabs(self.lower[j]) <= fabs(self.upper[j]) else self.upper[j]
                self.x[j] = nearer if fabs(nearer) * (self.norms[j] or 1) <= far_bound else 0
            self.x[j] = min(max(self.x[j], self.lower[j]), self.upper[j])

    cdef double violation(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double excess
        cdef double worst = 0
        for j in range(self.p):
            excess = box_excess(self.correlations[j], self.lower[j], self.upper[j], self.x[j])
            if excess > worst * self.norms[j]:
                worst = excess / self.norms[j]
        return worst / self.size

    cdef int solve_by_qr(self) except -1 nogil:
        return self.run_qr(self.n, &self.A[0, 0], self.b)
