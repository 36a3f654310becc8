"""What the solver knows of a family: a weighted loss of the linear predictor alone."""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, M_PI, M_SQRT1_2, exp, log1p, sqrt
from scipy.special.cython_special cimport erfcx, log_ndtr

from .._core.buffers cimport copy, zero
from .._core.openmp cimport team, useful_threads
from .._core.vector cimport axpy, multiply, total

from .._core.types import read_only


cdef class Hessian:
    """The Hessian of a loss, frozen at the last point given to `update`."""

    def __init__(self, Loss loss, bint is_diagonal):
        self.size, self.is_diagonal = loss.K * loss.n, is_diagonal
        self.diagonal = np.zeros(self.size)

    cdef int update(self, const double* eta) except -1 nogil:
        with gil:
            raise NotImplementedError

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        """out = H v, where out is not v."""
        multiply(self.size, &self.diagonal[0], v, out)
        return 0

    cdef void pair_weights(self, Py_ssize_t k, Py_ssize_t other, double* out) noexcept nogil:
        """For each row, if the Hessian is pairwise."""

    def at(self, const double[:, ::1] eta):
        """Move to eta, and return the diagonal bound there."""
        self.update(&eta[0, 0])
        return np.array(self.diagonal).reshape(eta.shape[0], -1)

    def product(self, const double[:, ::1] v):
        cdef double[:, ::1] out = np.empty_like(v)
        self.apply(&v[0, 0], &out[0, 0])
        return out.base


cdef class Loss:
    def __init__(self, weights, Py_ssize_t K):
        self.weights = read_only(weights)
        self.n, self.K, self.cost, self.threads = len(weights), K, 20, 1

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        """The loss above that of a perfect fit (half the mean deviance), and minus its gradient."""
        with gil:
            raise NotImplementedError

    cpdef Hessian hessian(self):
        raise NotImplementedError

    def __call__(self, const double[:, ::1] eta):
        cdef double[:, ::1] residual = np.empty((self.K, self.n))
        cdef double value
        if eta.shape[0] != self.K or eta.shape[1] != self.n:
            raise ValueError(f"eta must have shape {self.K, self.n}")
        with nogil:
            self.evaluate(&eta[0, 0], &value, &residual[0, 0])
        return value, residual.base


include "_rowwise.pxi"
include "_softmax.pxi"
include "_partial.pxi"
include "_callback.pxi"
