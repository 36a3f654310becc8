# The multinomial loss.

cdef extern from "families/_rowwise.h" nogil:
    void sk_exp_all(Py_ssize_t, double*)


cdef class SoftmaxLoss(Loss):
    """Each row is worked relative to its likeliest class, whose probability may be within rounding of 1."""

    cdef const double[:, ::1] y
    cdef double perfect
    cdef SoftmaxHessian state

    def __init__(self, y, weights, double perfect):
        """`y` has shape (K, n) and columns that sum to 1, and `perfect` is the loss of a perfect fit."""
        super().__init__(weights, len(y))
        self.y, self.perfect, self.state, self.relative = read_only(y), perfect, SoftmaxHessian(self), True

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef double[MOST_PARTS] sums
        cdef Py_ssize_t part, parts = useful_threads(15.0 * self.n * self.K, min(self.threads, <int>MOST_PARTS))
        if parts == 1:
            value[0] = self.some_rows(0, self.n, eta, residual) - self.perfect
            return 0
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            sums[part] = self.some_rows(self.n * part // parts, self.n * (part + 1) // parts, eta, residual)
        value[0] = total(parts, sums) - self.perfect
        return 0

    cdef double some_rows(self, Py_ssize_t start, Py_ssize_t stop, const double* eta, double* residual) noexcept nogil:
        cdef Py_ssize_t i, k, at, n = self.n
        cdef const double* y = &self.y[0, 0]
        cdef const double* weights = &self.weights[0]
        cdef const double* p = &self.state.probability[0]
        cdef const double* peak = &self.state.level[0]
        cdef double result = 0, odds
        self.state.softmax(start, stop, eta)
        for k in range(self.K):
            for i in range(start, stop):
                result += weights[i] * y[k * n + i] * (peak[i] - eta[k * n + i])
                residual[k * n + i] = weights[i] * (y[k * n + i] - p[k * n + i])
        for i in range(start, stop):
            at, odds = self.state.likeliest[i], self.state.odds[i]
            result += weights[i] * log1p(odds)
            residual[at] = weights[i] * (y[at] - 1 + odds * p[at])
        return result

    cpdef Hessian hessian(self):
        return SoftmaxHessian(self)


cdef class SoftmaxHessian(Hessian):
    """w (diag(p) - p p') in each row. It is diagonally dominant, so twice its diagonal lies above it."""

    cdef const double[::1] weights
    cdef double[::1] probability
    cdef double[::1] odds  # against the likeliest class
    cdef double[::1] level, mean
    cdef Py_ssize_t[::1] likeliest  # its place in a (K, n) array
    cdef Py_ssize_t n, K

    def __init__(self, Loss loss):
        super().__init__(loss, False)
        self.weights, self.n, self.K, self.probability = loss.weights, loss.n, loss.K, np.empty(self.size)
        self.odds, self.level, self.mean = np.empty((3, loss.n))
        self.likeliest, self.is_pairwise = np.empty(loss.n, np.intp), True

    cdef void softmax(self, Py_ssize_t start, Py_ssize_t stop, const double* eta) noexcept nogil:
        """Fill those rows' probabilities, and leave each one's largest eta in `level`."""
        cdef Py_ssize_t i, k, n = self.n, rows = stop - start
        cdef double* p = &self.probability[0]
        cdef double* peak = &self.level[0]
        cdef double* odds = &self.odds[0]
        cdef double* shares = &self.mean[0]
        cdef Py_ssize_t* likeliest = &self.likeliest[0]
        cdef Py_ssize_t rises
        for i in range(start, stop):
            peak[i], likeliest[i], odds[i] = eta[i], i, 0
        for k in range(1, self.K):
            for i in range(start, stop):  # a branch would be mispredicted
                rises = eta[k * n + i] > peak[i]
                likeliest[i] += rises * (k * n + i - likeliest[i])
                peak[i] = max(peak[i], eta[k * n + i])
        for k in range(self.K):
            for i in range(start, stop):
                p[k * n + i] = eta[k * n + i] - peak[i]
            sk_exp_all(rows, p + k * n + start)
        for i in range(start, stop):
            p[likeliest[i]] = 0
        for k in range(self.K):
            axpy(rows, 1, p + k * n + start, odds + start)
        for i in range(start, stop):
            p[likeliest[i]], shares[i] = 1, 1 / (1 + odds[i])
        for k in range(self.K):
            multiply(rows, p + k * n + start, shares + start, p + k * n + start)

    cdef int update(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.n
        cdef const double* p = &self.probability[0]
        self.softmax(0, n, eta)
        for k in range(self.K):
            for i in range(n):
                self.diagonal[k * n + i] = 2 * self.weights[i] * p[k * n + i] * (1 - p[k * n + i])
        for i in range(n):
            self.diagonal[self.likeliest[i]] = 2 * self.weights[i] * self.odds[i] * p[self.likeliest[i]] ** 2
        return 0

    cdef void pair_weights(self, Py_ssize_t k, Py_ssize_t other, double* out) noexcept nogil:
        multiply(self.n, &self.probability[k * self.n], &self.probability[other * self.n], out)
        multiply(self.n, out, &self.weights[0], out)

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.n
        cdef const double* p = &self.probability[0]
        cdef const double* weights = &self.weights[0]
        cdef double* level = &self.level[0]
        cdef double* mean = &self.mean[0]
        for i in range(n):
            level[i], mean[i] = v[self.likeliest[i]], 0
        for k in range(self.K):
            for i in range(n):
                mean[i] += p[k * n + i] * (v[k * n + i] - level[i])
        for k in range(self.K):
            for i in range(n):
                out[k * n + i] = weights[i] * p[k * n + i] * (v[k * n + i] - level[i] - mean[i])
        return 0
