# Losses that are a sum over rows and responses, and so have a diagonal Hessian.

cdef extern from "families/_rowwise.h" nogil:
    double sk_gaussian(Py_ssize_t, const double*, const double*, const double*, double*, double*)
    double sk_binomial(Py_ssize_t, const double*, const double*, const double*, double*, double*)
    double sk_poisson(Py_ssize_t, const double*, const double*, const double*, double*, double*)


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


KINDS = ("gaussian", "binomial", "poisson", "probit")


cdef class RowwiseLoss(Loss):
    cdef int kind
    cdef const double[:, ::1] y
    cdef double[::1] unused
    cdef double perfect

    def __init__(self, str kind, y, weights, double perfect=0):
        """`y` has shape (K, n), and `perfect` is the loss of a perfect fit."""
        super().__init__(weights, len(y))
        self.y, self.perfect, self.unused = y, perfect, np.empty(self.n)
        self.kind, self.quadratic = KINDS.index(kind), kind == "gaussian"

    cdef double response(self, Py_ssize_t k, const double* eta, double* residual, double* curvature) noexcept nogil:
        """The loss of response k alone."""
        cdef const double* y = &self.y[k, 0]
        if self.kind == 0:
            return sk_gaussian(self.n, y, &self.weights[0], eta, residual, curvature)
        if self.kind == 1:
            return sk_binomial(self.n, y, &self.weights[0], eta, residual, curvature)
        if self.kind == 2:
            return sk_poisson(self.n, y, &self.weights[0], eta, residual, curvature)
        return probit(self.n, y, &self.weights[0], eta, residual, curvature)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t k, n = self.n
        value[0] = -self.perfect
        for k in range(self.K):
            value[0] += self.response(k, eta + k * n, residual + k * n, &self.unused[0])
        return 0

    cpdef Hessian hessian(self):
        return RowwiseHessian(self)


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
