"""The multinomial loss."""

import numpy as np

from libc.math cimport log

from .._buffers cimport copy, zero
from .._vector cimport axpy, weighted_axpy
from ._loss cimport Hessian, Loss


cdef extern from "families/_rowwise.h" nogil:
    void sk_exp_all(Py_ssize_t, double*)


cdef class SoftmaxLoss(Loss):
    cdef const double[:, ::1] y
    cdef double[::1] peak, mass
    cdef double perfect

    def __init__(self, y, weights, double perfect):
        """`y` has shape (K, n) and columns that sum to 1, and `perfect` is the loss of a perfect fit."""
        super().__init__(weights, len(y))
        self.y, self.perfect, self.peak, self.mass = y, perfect, np.empty(self.n), np.empty(self.n)

    cdef void softmax(self, const double* eta, double* out) noexcept nogil:
        """Fill the probabilities; the log of their normaliser is left as peak + log(mass)."""
        cdef Py_ssize_t i, k, n = self.n
        cdef double* peak = &self.peak[0]
        cdef double* mass = &self.mass[0]
        copy(n, eta, peak)
        zero(n, mass)
        for k in range(1, self.K):
            for i in range(n):
                peak[i] = max(peak[i], eta[k * n + i])
        for k in range(self.K):
            for i in range(n):
                out[k * n + i] = eta[k * n + i] - peak[i]
            sk_exp_all(n, out + k * n)
            axpy(n, 1, out + k * n, mass)
        for k in range(self.K):
            for i in range(n):
                out[k * n + i] /= mass[i]

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.n
        cdef double result = 0
        self.softmax(eta, residual)
        for i in range(n):
            result += self.weights[i] * log(self.mass[i])
        for k in range(self.K):
            for i in range(n):
                result += self.weights[i] * self.y[k, i] * (self.peak[i] - eta[k * n + i])
                residual[k * n + i] = self.weights[i] * (self.y[k, i] - residual[k * n + i])
        value[0] = result - self.perfect
        return 0

    cpdef Hessian hessian(self):
        return SoftmaxHessian(self)


cdef class SoftmaxHessian(Hessian):
    """w (diag(p) - p p') in each row. It is diagonally dominant, so twice its diagonal lies above it."""

    cdef SoftmaxLoss loss
    cdef double[::1] probability, mean

    def __init__(self, SoftmaxLoss loss):
        super().__init__(loss, False)
        self.loss, self.probability, self.mean = loss, np.empty(self.size), np.empty(loss.n)

    cdef int update(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.loss.n
        cdef double p
        self.loss.softmax(eta, &self.probability[0])
        for k in range(self.loss.K):
            for i in range(n):
                p = self.probability[k * n + i]
                self.diagonal[k * n + i] = 2 * self.loss.weights[i] * p * max(1 - p, 1e-15)
        return 0

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.loss.n
        cdef const double* p = &self.probability[0]
        cdef const double* weights = &self.loss.weights[0]
        cdef double* mean = &self.mean[0]
        zero(n, mean)
        for k in range(self.loss.K):
            weighted_axpy(n, 1, v + k * n, p + k * n, mean)
        for k in range(self.loss.K):
            for i in range(n):
                out[k * n + i] = weights[i] * p[k * n + i] * (v[k * n + i] - mean[i])
        return 0
