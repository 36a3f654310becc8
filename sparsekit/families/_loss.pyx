"""What the solver knows of a family: a weighted loss of the linear predictor alone.

This file holds the two interfaces, and the files in _losses/ hold the losses.
"""

import numpy as np

from .._core.vector cimport multiply

from .._core.types import read_only


cdef enum:
    MOST_PARTS = 64  # into which threads divide the rows; the parts' sums lie on the stack
    USUAL_COST = 20  # the work of a loss that takes an exponential of each entry of eta; chosen by hand


cdef class Hessian:
    """The Hessian of a loss, frozen at the last point given to `update`."""

    def __init__(self, Loss loss, bint is_diagonal):
        self.size = loss.K * loss.n
        self.is_diagonal = is_diagonal
        self.diagonal = np.zeros(self.size)

    cdef int update(self, const double* eta) except -1 nogil:
        """Move to eta, and fill `diagonal`."""
        with gil:
            raise NotImplementedError

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        """Set out = H v, where out is not v."""
        multiply(self.size, &self.diagonal[0], v, out)
        return 0

    cdef void pair_weights(self, Py_ssize_t k, Py_ssize_t other, double* out) noexcept nogil:
        """Fill `out`, of length n, with each row's weight for two responses. The Hessian must be pairwise."""

    def at(self, const double[:, ::1] eta):
        """Move to eta, and return the diagonal bound there."""
        self.update(&eta[0, 0])
        return np.array(self.diagonal).reshape(eta.shape[0], -1)

    def product(self, const double[:, ::1] v):
        """Return H v."""
        cdef double[:, ::1] out = np.empty_like(v)
        self.apply(&v[0, 0], &out[0, 0])
        return out.base


cdef class Loss:
    """A family's loss on one data set. It keeps scratch space, so only one caller may use it at a time."""

    def __init__(self, weights, Py_ssize_t K):
        self.weights = read_only(weights)
        self.n = len(weights)
        self.K = K
        self.cost = USUAL_COST
        self.threads = 1

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        """Find the loss above that of a perfect fit, which is half the mean deviance, and minus its gradient."""
        with gil:
            raise NotImplementedError

    cpdef Hessian hessian(self):
        """Return a new Hessian, which must be moved to a point before it is used."""
        raise NotImplementedError

    def __call__(self, const double[:, ::1] eta):
        """Return the value and the residual at eta."""
        cdef double[:, ::1] residual = np.empty((self.K, self.n))
        cdef double value
        if eta.shape[0] != self.K or eta.shape[1] != self.n:
            raise ValueError(f"eta must have shape {self.K, self.n}")
        with nogil:
            self.evaluate(&eta[0, 0], &value, &residual[0, 0])
        return value, residual.base


include "_losses/rowwise.pxi"
include "_losses/huber.pxi"
include "_losses/softmax.pxi"
include "_losses/risk_sums.pxi"
include "_losses/partial.pxi"
include "_losses/callback.pxi"
