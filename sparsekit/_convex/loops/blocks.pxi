# Each slope has a small positive definite matrix of its own. A Cholesky factor is kept with its diagonal inverted.

cdef inline void factor_row(Py_ssize_t d, double* factor, Py_ssize_t k, double least) noexcept nogil:
    """Turn row k of a semidefinite matrix into that of the factor, once ``least`` is added to its diagonal."""
    cdef double* row = factor + k * d
    cdef Py_ssize_t p
    for p in range(k):
        row[p] = (row[p] - short_dot(p, factor + p * d, row)) * factor[p * d + p]
    # The pivot is at least `least`, whatever rounding says.
    row[k] = 1 / sqrt(least + max(row[k] - short_dot(k, row, row), 1e-15 * fabs(row[k])))


cdef inline void forward(Py_ssize_t d, const double* factor, double* x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(d):
        x[k] = (x[k] - short_dot(k, factor + k * d, x)) * factor[k * d + k]


cdef inline void backward(Py_ssize_t d, const double* factor, double* x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(d - 1, -1, -1):
        x[k] *= factor[k * d + k]
        short_axpy(k, -x[k], factor + k * d, x)


@cython.final
cdef class Blocks:
    """For each plane, ``diag(diagonals[i]) + matrices[i] + sum over its pairs of scale^2 * outer(step, step)``.

    A step leads from the plane's point to its target. ``matrices`` is overwritten. ``couplings`` is what `Schur` takes.
    """

    cdef double[:, :, ::1] factors
    cdef readonly object couplings

    def __init__(self, pairs, const double[::1] scales, const double[:, ::1] diagonals, matrices):
        cdef const double[:, ::1] points = pairs.points
        cdef const Py_ssize_t[::1] starts = pairs.starts, targets = pairs.targets
        cdef Py_ssize_t d = points.shape[1], i, p, k
        self.factors, self.couplings = matrices, np.empty((targets.shape[0], d))
        cdef double[:, ::1] rows = self.couplings
        cdef double* factor
        cdef double work = 0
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
                    forward(d, factor, &rows[p, 0])

    def solve(self, rhs):
        cdef double[:, ::1] x = np.array(rhs, order="C")
        cdef Py_ssize_t i
        with nogil:
            for i in range(x.shape[0]):
                forward(x.shape[1], &self.factors[i, 0, 0], &x[i, 0])
                backward(x.shape[1], &self.factors[i, 0, 0], &x[i, 0])
        return np.asarray(x)
