# Losses that are a sum over rows and responses, and so have a diagonal Hessian.

cdef extern from "families/_rowwise.h" nogil:
    double sk_gaussian(Py_ssize_t, const double*, const double*, const double*, double*, double*)
    double sk_binomial(Py_ssize_t, const double*, const double*, const double*, double*, double*)
    double sk_poisson(Py_ssize_t, const double*, const double*, const double*, double*, double*)
    double sk_gamma(Py_ssize_t, const double*, const double*, const double*, double*, double*)
    double sk_tweedie(Py_ssize_t, const double*, const double*, const double*, double*, double*, double)
    double sk_negative_binomial(Py_ssize_t, const double*, const double*, const double*, double*, double*, double)
    double sk_huber(Py_ssize_t, const double*, const double*, const double*, double*, double*, double)
    void sk_huber_steps(Py_ssize_t, const double*, const double*, const double*, double*, double*, double*, double)


cdef double probit(Py_ssize_t n, const double* y, const double* w, const double* eta, double* residual,
                   double* curvature) noexcept nogil:
    cdef double value = 0, share, z, hazard
    cdef Py_ssize_t i
    cdef int sign
    for i in range(n):
        residual[i] = curvature[i] = 0
        for sign in range(-1, 2, 2):
            share, z = w[i] * (y[i] if sign > 0 else 1 - y[i]), sign * eta[i]
            if share > 0:
                hazard = sqrt(2 / M_PI) / erfcx(-z * M_SQRT1_2)  # density over distribution function
                value -= share * log_ndtr(z)
                residual[i] += sign * share * hazard
                # Far in the left tail hazard + z cancels, and its series takes over.
                curvature[i] += share * (hazard * (hazard + z) if z > -1e3 else 1 - 1 / (z * z))
    return value


KINDS = ("gaussian", "binomial", "poisson", "gamma", "tweedie", "negative binomial", "huber", "probit")


cdef enum:
    MOST_PARTS = 64


cdef class RowwiseLoss(Loss):
    cdef int kind
    cdef const double[:, ::1] y
    cdef double[::1] unused
    cdef const double[::1] factors
    cdef double perfect, parameter

    def __init__(self, str kind, y, weights, double perfect=0, double parameter=0, factors=None):
        """`y` has shape (K, n), and `perfect` is the loss of a perfect fit. `factors` replace the kernel's weights."""
        super().__init__(weights, len(y))
        self.y, self.perfect, self.unused = read_only(y), perfect, np.empty(self.n)
        self.parameter, self.factors = parameter, read_only(weights if factors is None else factors)
        self.kind, self.quadratic = KINDS.index(kind), kind == "gaussian"

    cdef double response(self, Py_ssize_t k, const double* eta, double* residual, double* curvature) noexcept nogil:
        """The loss of response k alone."""
        cdef double[MOST_PARTS] sums
        cdef Py_ssize_t part, start, parts = useful_threads(5.0 * self.n, min(self.threads, <int>MOST_PARTS))
        if parts == 1:
            return self.some_rows(k, 0, self.n, eta, residual, curvature)
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            start = self.n * part // parts
            sums[part] = self.some_rows(k, start, self.n * (part + 1) // parts - start, eta + start, residual + start,
                                        curvature + start)
        return total(parts, sums)

    cdef double some_rows(self, Py_ssize_t k, Py_ssize_t start, Py_ssize_t n, const double* eta, double* residual,
                          double* curvature) noexcept nogil:
        cdef const double* y = &self.y[k, start]
        cdef const double* w = &self.factors[start]
        if self.kind == 0:
            return sk_gaussian(n, y, w, eta, residual, curvature)
        if self.kind == 1:
            return sk_binomial(n, y, w, eta, residual, curvature)
        if self.kind == 2:
            return sk_poisson(n, y, w, eta, residual, curvature)
        if self.kind == 3:
            return sk_gamma(n, y, w, eta, residual, curvature)
        if self.kind == 4:
            return sk_tweedie(n, y, w, eta, residual, curvature, self.parameter)
        if self.kind == 5:
            return sk_negative_binomial(n, y, w, eta, residual, curvature, self.parameter)
        if self.kind == 6:
            return sk_huber(n, y, w, eta, residual, curvature, self.parameter)
        return probit(n, y, w, eta, residual, curvature)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t k, n = self.n
        value[0] = -self.perfect
        for k in range(self.K):
            value[0] += self.response(k, eta + k * n, residual + k * n, &self.unused[0])
        return 0

    cpdef Hessian hessian(self):
        return HuberHessian(self) if KINDS[self.kind] == "huber" else RowwiseHessian(self)


cdef class RowwiseHessian(Hessian):
    cdef RowwiseLoss loss

    def __init__(self, RowwiseLoss loss):
        super().__init__(loss, True)
        self.loss = loss

    cdef int update(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t k, n = self.loss.n
        for k in range(self.loss.K):
            self.loss.response(k, eta + k * n, &self.loss.unused[0], &self.diagonal[k * n])
        return 0


cdef class HuberHessian(RowwiseHessian):
    """Where the loss is linear, a Newton step could be infinite, so the solver is given some curvature there."""

    cdef double[::1] levels, slopes

    def __init__(self, RowwiseLoss loss):
        super().__init__(loss)
        self.levels, self.slopes = np.zeros((2, loss.n))

    cdef int update(self, const double* eta) except -1 nogil:
        sk_huber_steps(self.size, &self.loss.y[0, 0], &self.loss.weights[0], eta, &self.levels[0], &self.slopes[0],
                       &self.diagonal[0], self.loss.parameter)
        return 0

    def at(self, const double[:, ::1] eta):
        """The Hessian itself."""
        RowwiseHessian.update(self, &eta[0, 0])
        return np.array(self.diagonal)[None]
