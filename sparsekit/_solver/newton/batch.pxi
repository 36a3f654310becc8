# A batch of lambdas, and what has been found at each.
#
# Uses: working_set/working_set.pxi

import numpy as np

cimport cython
from libc.math cimport INFINITY

from sparsekit._core.buffers cimport copy


@cython.final
cdef class LambdaBatch:
    """Arrays with a *row* for each lambda. Solving fills in the caller's `solutions` and `losses`.

    The first `n_known` rows are solved already, and are there to be extrapolated. The rows from there to `n_warm` hold
    warm starts. Each lambda may take `most_sweeps`.
    """

    cdef const double[::1] lambdas
    cdef const double[::1] tols
    cdef double[:, ::1] solutions    # (rows, coefficients of the working set)
    cdef double[:, ::1] warm_starts  # the first `n_warm` rows of that, as they were given
    cdef double[::1] losses
    cdef double[::1] kkt
    cdef Py_ssize_t[::1] sweeps
    cdef double[:, ::1] residuals    # (rows, K * n), if they are kept
    cdef bint keeps_residuals
    cdef Py_ssize_t n_known, n_warm, most_sweeps

    def __init__(self, const double[::1] lambdas, const double[::1] tols, double[:, ::1] solutions, double[::1] losses,
                 *, Py_ssize_t n_known, Py_ssize_t n_warm, Py_ssize_t most_sweeps):
        self.lambdas = lambdas
        self.tols = tols
        self.solutions = solutions
        self.losses = losses
        self.n_known = n_known
        self.n_warm = n_warm
        self.most_sweeps = most_sweeps
        self.kkt = np.full(lambdas.shape[0], INFINITY)
        self.sweeps = np.zeros(lambdas.shape[0], np.intp)
        if n_warm > n_known:
            self.warm_starts = np.array(solutions[:n_warm])

    cdef int keep_residuals(self, Py_ssize_t size) except -1:
        """Make room for a residual of that size at each lambda."""
        self.residuals = np.empty((self.lambdas.shape[0], size))
        self.keeps_residuals = True
        return 0

    cdef tuple outcome(self, Py_ssize_t stop, Py_ssize_t K):
        """Return the certificates, the sweeps and any residuals of the new rows before `stop`."""
        residuals = None
        if self.keeps_residuals:
            residuals = self.residuals.base[self.n_known:stop].reshape(stop - self.n_known, K, -1)
        return self.kkt.base[self.n_known:stop], self.sweeps.base[self.n_known:stop], residuals

    cdef inline double* solution(self, Py_ssize_t row) noexcept nogil:
        return &self.solutions[row, 0]

    cdef inline const double* warm_start(self, Py_ssize_t row) noexcept nogil:
        return &self.warm_starts[row, 0]

    cdef inline double gap_above(self, Py_ssize_t row) noexcept nogil:
        """Return how far a row's lambda is below the one before it, or 0 if there is none."""
        return self.lambdas[row - 1] - self.lambdas[row] if row > 0 else 0

    cdef inline bint is_certified(self, Py_ssize_t row) noexcept nogil:
        return self.kkt[row] <= self.tols[row]

    cdef inline void select(self, Py_ssize_t row, WorkingSet ws) noexcept nogil:
        """Set the working set to a row's lambda."""
        ws.set_lambda(self.lambdas[row], self.tols[row])

    cdef inline void load(self, Py_ssize_t row, WorkingSet ws) noexcept nogil:
        """Set the working set's x to a row's solution."""
        copy(ws.n_coefs, self.solution(row), ws.x)

    cdef inline void record_solution(self, Py_ssize_t row, const double* x) noexcept nogil:
        copy(self.solutions.shape[1], x, self.solution(row))

    cdef inline void record_sweeps(self, Py_ssize_t row, Py_ssize_t sweeps) noexcept nogil:
        """Add to the sweeps that a row has taken."""
        self.sweeps[row] += sweeps

    cdef inline void record_certificate(self, Py_ssize_t row, double kkt) noexcept nogil:
        self.kkt[row] = kkt

    cdef inline void record_loss(self, Py_ssize_t row, double loss, const double* residual) noexcept nogil:
        """Record the loss at a row's solution, and its residual if those are kept."""
        self.losses[row] = loss
        if self.keeps_residuals:
            copy(self.residuals.shape[1], residual, &self.residuals[row, 0])
