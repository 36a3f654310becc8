# The multinomial loss and its Hessian.
# Uses: nothing
#
# Take one row, with the weight w, the shares y and the probabilities p = softmax(eta). Its loss is
# w (log(sum_k exp(eta_k)) - y'eta), its residual is w (y - p), and its Hessian is w (diag(p) - p p').
#
# The probability of the likeliest class m may be within rounding of 1, and then 1 - p_m has no digits left. So all
# is worked from the odds against that class, q = sum over k != m of exp(eta_k - eta_m), for which 1 - p_m = q p_m:
#
#     loss        = w (log1p(q) + sum_k y_k (eta_m - eta_k))
#     residual_m  = w (y_m - 1 + q p_m)
#     H_mm        = w q p_m^2
#     (H v)_k     = w p_k (u_k - p'u), where u = v - v_m, since H is blind to a shift of v.
#
# H is diagonally dominant, so twice its diagonal lies above it. It is also the sum over pairs of classes of
# w p_k p_l (e_k - e_l)(e_k - e_l)'.
#
# Arrays have shape (K, n), so every inner loop runs along the rows, where it can be vectorised.

cimport cython

import numpy as np

from cython.parallel cimport prange
from libc.math cimport log1p

from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport axpy, multiply, total

from sparsekit._core.types import read_only


cdef extern from "families/_losses/exp_log.h" nogil:
    void sk_exp_all(Py_ssize_t n, double* x)


cdef double SOFTMAX_MULTIPLY_ADDS = 15  # what an entry of eta counts for, when threads are shared out; chosen by hand


@cython.final
cdef class ClassProbabilities:
    """Each row's softmax, and what is known of its likeliest class."""

    cdef Py_ssize_t n, K
    cdef double[::1] p              # (K, n)
    cdef Py_ssize_t[::1] likeliest  # the place of class m in a (K, n) array
    cdef double[::1] peak           # eta_m
    cdef double[::1] odds           # q
    cdef double[::1] largest        # p_m

    def __init__(self, Py_ssize_t n, Py_ssize_t K):
        self.n = n
        self.K = K
        self.p = np.empty(K * n)
        self.likeliest = np.empty(n, np.intp)
        self.peak = np.empty(n)
        self.odds = np.empty(n)
        self.largest = np.empty(n)

    cdef void move_to(self, Py_ssize_t start, Py_ssize_t stop, const double* eta) noexcept nogil:
        """Set the rows start:stop from eta. Threads may do so at once for ranges that do not overlap."""
        cdef Py_ssize_t i, k
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t count = stop - start
        cdef double* p = &self.p[0]
        cdef double* odds = &self.odds[0]
        cdef double* largest = &self.largest[0]
        cdef const double* peak = &self.peak[0]
        cdef const Py_ssize_t* likeliest = &self.likeliest[0]
        self.find_likeliest(start, stop, eta)
        for k in range(self.K):
            for i in range(start, stop):
                p[k * n + i] = eta[k * n + i] - peak[i]
            sk_exp_all(count, p + k * n + start)

        # The likeliest class is left out while the odds are summed.
        for i in range(start, stop):
            p[likeliest[i]] = 0
            odds[i] = 0
        for k in range(self.K):
            axpy(count, 1, p + k * n + start, odds + start)
        for i in range(start, stop):
            p[likeliest[i]] = 1
            largest[i] = 1 / (1 + odds[i])

        for k in range(self.K):
            multiply(count, p + k * n + start, largest + start, p + k * n + start)

    cdef void find_likeliest(self, Py_ssize_t start, Py_ssize_t stop, const double* eta) noexcept nogil:
        """Set `likeliest` and `peak` for the rows start:stop."""
        cdef Py_ssize_t i, k, rises
        cdef Py_ssize_t n = self.n
        cdef double* peak = &self.peak[0]
        cdef Py_ssize_t* likeliest = &self.likeliest[0]
        for i in range(start, stop):
            peak[i] = eta[i]
            likeliest[i] = i
        for k in range(1, self.K):
            for i in range(start, stop):
                rises = eta[k * n + i] > peak[i]
                likeliest[i] += rises * (k * n + i - likeliest[i])  # a branch would be mispredicted
                peak[i] = max(peak[i], eta[k * n + i])


cdef class SoftmaxLoss(Loss):
    """The multinomial loss, less `perfect`, which is that of a perfect fit. The columns of y, (K, n), sum to 1."""

    cdef const double[:, ::1] y
    cdef double perfect
    cdef ClassProbabilities classes

    def __init__(self, y, weights, double perfect):
        super().__init__(weights, len(y))
        self.relative = True
        self.y = read_only(y)
        self.perfect = perfect
        self.classes = ClassProbabilities(self.n, self.K)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef double[MOST_PARTS] sums
        cdef Py_ssize_t part
        cdef double multiply_adds = SOFTMAX_MULTIPLY_ADDS * self.n * self.K
        cdef Py_ssize_t parts = useful_threads(multiply_adds, min(self.threads, <int>MOST_PARTS))
        if parts == 1:
            value[0] = self.sum_rows(0, self.n, eta, residual) - self.perfect
            return 0
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            sums[part] = self.sum_rows(self.n * part // parts, self.n * (part + 1) // parts, eta, residual)
        value[0] = total(parts, sums) - self.perfect
        return 0

    cdef double sum_rows(self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* residual) noexcept nogil:
        """Return the loss of the rows start:stop, and fill their residuals."""
        cdef Py_ssize_t i, k, likeliest
        cdef Py_ssize_t n = self.n
        cdef const double* y = &self.y[0, 0]
        cdef const double* weights = &self.weights[0]
        cdef const double* p = &self.classes.p[0]
        cdef const double* peak = &self.classes.peak[0]
        cdef double odds
        cdef double value = 0
        self.classes.move_to(start, stop, eta)
        for k in range(self.K):
            for i in range(start, stop):
                value += weights[i] * y[k * n + i] * (peak[i] - eta[k * n + i])
                residual[k * n + i] = weights[i] * (y[k * n + i] - p[k * n + i])
        for i in range(start, stop):
            likeliest = self.classes.likeliest[i]
            odds = self.classes.odds[i]
            value += weights[i] * log1p(odds)
            residual[likeliest] = weights[i] * (y[likeliest] - 1 + odds * p[likeliest])
        return value

    cpdef Hessian hessian(self):
        return SoftmaxHessian(self)


cdef class SoftmaxHessian(Hessian):
    """The Hessian of a `SoftmaxLoss`, whose diagonal bound is twice its diagonal."""

    cdef Py_ssize_t n, K
    cdef const double[::1] weights
    cdef ClassProbabilities classes
    cdef double[::1] shifts, means  # each row's v_m and p'u, during a product

    def __init__(self, Loss loss):
        super().__init__(loss, is_diagonal=False)
        self.is_pairwise = True
        self.n = loss.n
        self.K = loss.K
        self.weights = loss.weights
        self.classes = ClassProbabilities(loss.n, loss.K)
        self.shifts = np.empty(loss.n)
        self.means = np.empty(loss.n)

    cdef int update(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t i, k, likeliest
        cdef Py_ssize_t n = self.n
        cdef const double* p = &self.classes.p[0]
        self.classes.move_to(0, n, eta)
        for k in range(self.K):
            for i in range(n):
                self.diagonal[k * n + i] = 2 * self.weights[i] * p[k * n + i] * (1 - p[k * n + i])
        for i in range(n):
            likeliest = self.classes.likeliest[i]
            self.diagonal[likeliest] = 2 * self.weights[i] * self.classes.odds[i] * p[likeliest] ** 2
        return 0

    cdef void pair_weights(self, Py_ssize_t k, Py_ssize_t other, double* out) noexcept nogil:
        multiply(self.n, &self.classes.p[k * self.n], &self.classes.p[other * self.n], out)
        multiply(self.n, out, &self.weights[0], out)

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef Py_ssize_t n = self.n
        cdef const double* p = &self.classes.p[0]
        cdef const Py_ssize_t* likeliest = &self.classes.likeliest[0]
        cdef const double* weights = &self.weights[0]
        cdef double* shifts = &self.shifts[0]
        cdef double* means = &self.means[0]
        for i in range(n):
            shifts[i] = v[likeliest[i]]
            means[i] = 0
        for k in range(self.K):
            for i in range(n):
                means[i] += p[k * n + i] * (v[k * n + i] - shifts[i])
        for k in range(self.K):
            for i in range(n):
                out[k * n + i] = weights[i] * p[k * n + i] * (v[k * n + i] - shifts[i] - means[i])
        return 0
