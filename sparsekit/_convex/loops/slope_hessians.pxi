# The Cholesky factors of the small d x d Hessians, one for each slope.
#
# A factor is lower triangular and stored by rows, with its diagonal inverted so that a solve needs no division.
#
# Uses: nothing

import numpy as np

cimport cython
from libc.math cimport fabs, sqrt

from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport short_axpy, short_dot

cdef double LEAST_PIVOT_SHARE = 1e-15  # of its diagonal entry; a smaller pivot is rounding error


cdef inline void factor_row(Py_ssize_t d, double* factor, Py_ssize_t k, double ridge) noexcept nogil:
    """Turn row k of a semidefinite matrix into that of the factor, once ``ridge`` is added to its diagonal."""
    cdef double* row = factor + k * d
    cdef Py_ssize_t p
    for p in range(k):
        row[p] = (row[p] - short_dot(p, factor + p * d, row)) * factor[p * d + p]
    # The ridge is added last, so that rounding cannot take the pivot below it.
    row[k] = 1 / sqrt(ridge + max(row[k] - short_dot(k, row, row), LEAST_PIVOT_SHARE * fabs(row[k])))


cdef inline void solve_lower(Py_ssize_t d, const double* factor, double* x) noexcept nogil:
    """Overwrite x with ``inv(factor) @ x``."""
    cdef Py_ssize_t k
    for k in range(d):
        x[k] = (x[k] - short_dot(k, factor + k * d, x)) * factor[k * d + k]


cdef inline void solve_upper(Py_ssize_t d, const double* factor, double* x) noexcept nogil:
    """Overwrite x with ``inv(factor.T) @ x``."""
    cdef Py_ssize_t k
    for k in range(d - 1, -1, -1):
        x[k] *= factor[k * d + k]
        short_axpy(k, -x[k], factor + k * d, x)


@cython.final
cdef class SlopeHessians:
    """Plane i's Hessian is ``diag(diagonals[i]) + matrices[i] + sum over its pairs of scale^2 * outer(edge, edge)``.

    An edge leads from the plane's point to its target. ``matrices``, of shape (n, d, d), is overwritten with the
    factors. ``couplings`` has a row ``inv(factor) @ (scale * edge)`` for each pair, which `SchurComplement` takes.
    """

    cdef double[:, :, ::1] factors
    cdef readonly object couplings

    def __init__(self, pairs, const double[::1] scales, const double[:, ::1] diagonals, matrices):
        cdef const double[:, ::1] points = pairs.points
        cdef const Py_ssize_t[::1] starts = pairs.starts
        cdef const Py_ssize_t[::1] targets = pairs.targets
        cdef Py_ssize_t d = points.shape[1]
        self.factors = matrices
        self.couplings = np.empty((targets.shape[0], d))
        cdef double[:, ::1] rows = self.couplings
        cdef double work = 0
        cdef double* factor
        cdef Py_ssize_t i, p, k
        with nogil:
            for i in range(points.shape[0]):
                factor = &self.factors[i, 0, 0]
                for p in range(starts[i], starts[i + 1]):
                    for k in range(d):
                        rows[p, k] = scales[p] * (points[targets[p], k] - points[i, k])
                    for k in range(d):
                        short_axpy(k + 1, rows[p, k], &rows[p, 0], factor + k * d)
                for k in range(d):
                    factor_row(d, factor, k, diagonals[i, k])
                    poll_interrupt(&work, d * (k + 1 + starts[i + 1] - starts[i]))
                for p in range(starts[i], starts[i + 1]):
                    solve_lower(d, factor, &rows[p, 0])

    def solve(self, rhs):
        """Return each row of the (n, d) ``rhs`` times the inverse of its plane's Hessian."""
        cdef double[:, ::1] x = np.array(rhs, order="C")
        cdef Py_ssize_t i
        with nogil:
            for i in range(x.shape[0]):
                solve_lower(x.shape[1], &self.factors[i, 0, 0], &x[i, 0])
                solve_upper(x.shape[1], &self.factors[i, 0, 0], &x[i, 0])
        return np.asarray(x)
