# Losses that are a sum over rows and responses, and so have a diagonal Hessian. Their kernels are in rowwise.h.
# Uses: nothing

import numpy as np

from cython.parallel cimport prange
from libc.math cimport M_PI, M_SQRT1_2, sqrt
from scipy.special.cython_special cimport erfcx, log_ndtr

from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport total

from sparsekit._core.types import read_only


cdef extern from "families/_losses/rowwise.h" nogil:
    ctypedef double (*RowKernel "sk_row_kernel")(
        Py_ssize_t n, const double* y, const double* w, const double* eta, double parameter, double* residual,
        double* curvature) noexcept nogil
    RowKernel sk_find_row_kernel(const char* name)


cdef double ROW_MULTIPLY_ADDS = 5  # what a row of a kernel counts for, when threads are shared out; chosen by hand
cdef double FAR_LEFT_TAIL = -1e3  # below this z, the curvature of log Phi(z) would cancel, and its series takes over


cdef double probit(Py_ssize_t n, const double* y, const double* w, const double* eta, double parameter,
                   double* residual, double* curvature) noexcept nogil:
    """Return the probit loss, as a kernel does. It is not in rowwise.h because it needs SciPy's special functions."""
    cdef double value = 0
    cdef double share, z, hazard
    cdef Py_ssize_t i
    cdef int sign
    for i in range(n):
        residual[i] = 0
        curvature[i] = 0
        for sign in range(-1, 2, 2):  # the failures, and then the successes
            share = w[i] * (y[i] if sign > 0 else 1 - y[i])
            if share > 0:
                z = sign * eta[i]
                hazard = sqrt(2 / M_PI) / erfcx(-z * M_SQRT1_2)  # the density over the distribution function
                value -= share * log_ndtr(z)
                residual[i] += sign * share * hazard
                curvature[i] += share * (hazard * (hazard + z) if z > FAR_LEFT_TAIL else 1 - 1 / (z * z))
    return value


cdef RowKernel find_kernel(str name) except NULL:
    """Return the kernel that has this name, or raise ValueError."""
    if name == "probit":
        return probit
    cdef RowKernel kernel = sk_find_row_kernel(name.encode())
    if kernel == NULL:
        raise ValueError(f"there is no kernel {name!r}: list it in sk_row_kernels, in families/_losses/rowwise.h")
    return kernel


cdef class RowwiseLoss(Loss):
    """The sum that the named kernel gives for each response, less `perfect`, which is that sum for a perfect fit.

    `y` has shape (K, n). The kernel receives `parameter`, and `factors` in place of the weights if they are given.
    """

    cdef RowKernel kernel
    cdef const double[:, ::1] y
    cdef const double[::1] factors
    cdef double perfect, parameter
    cdef double[::1] discarded  # a kernel fills both the residual and the curvature, and a caller wants only one

    def __init__(self, str kernel, y, weights, *, double perfect=0, double parameter=0, factors=None,
                 bint quadratic=False):
        super().__init__(weights, len(y))
        self.kernel = find_kernel(kernel)
        self.y = read_only(y)
        self.factors = read_only(weights if factors is None else factors)
        self.perfect = perfect
        self.parameter = parameter
        self.quadratic = quadratic
        self.discarded = np.empty(self.n)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t k
        value[0] = -self.perfect
        for k in range(self.K):
            value[0] += self.sum_response(k, eta + k * self.n, residual + k * self.n, &self.discarded[0])
        return 0

    cdef void find_curvatures(self, const double* eta, double* curvatures) noexcept nogil:
        """Fill `curvatures` with the second derivative in each entry of eta."""
        cdef Py_ssize_t k
        for k in range(self.K):
            self.sum_response(k, eta + k * self.n, &self.discarded[0], curvatures + k * self.n)

    cdef double sum_response(self, Py_ssize_t k, const double* eta, double* residual, double* curvature) noexcept nogil:
        """Run the kernel on all the rows of response k, and return its sum. The vectors have length n."""
        cdef double[MOST_PARTS] sums
        cdef Py_ssize_t part
        cdef Py_ssize_t parts = useful_threads(ROW_MULTIPLY_ADDS * self.n, min(self.threads, <int>MOST_PARTS))
        if parts == 1:
            return self.sum_rows(k, 0, self.n, eta, residual, curvature)
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            sums[part] = self.sum_rows(k, self.n * part // parts, self.n * (part + 1) // parts, eta, residual,
                                       curvature)
        return total(parts, sums)

    cdef double sum_rows(self, Py_ssize_t k, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* residual,
                         double* curvature) noexcept nogil:
        """Run the kernel on the rows start:stop of response k, and return its sum."""
        return self.kernel(stop - start, &self.y[k, start], &self.factors[start], eta + start, self.parameter,
                           residual + start, curvature + start)

    cpdef Hessian hessian(self):
        return RowwiseHessian(self)


cdef class RowwiseHessian(Hessian):
    """The diagonal Hessian of a `RowwiseLoss`."""

    cdef RowwiseLoss loss

    def __init__(self, RowwiseLoss loss):
        super().__init__(loss, is_diagonal=True)
        self.loss = loss

    cdef int update(self, const double* eta) except -1 nogil:
        self.loss.find_curvatures(eta, &self.diagonal[0])
        return 0
