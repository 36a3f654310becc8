# threshold * ||x|| + ridge * ||x||^2 / 2

cdef inline double square_growth(Py_ssize_t size, const double* x, const double* dx) noexcept nogil:
    cdef double growth = 0
    cdef Py_ssize_t k
    for k in range(size):
        growth += dx[k] * (2 * x[k] + dx[k])
    return growth


cdef inline double norm_change(Py_ssize_t size, const double* x, double norm, const double* dx, double t,
                               double ridge) noexcept nogil:
    cdef double growth = square_growth(size, x, dx)
    return growth * (ridge / 2 + t / (norm + sqrt(max(norm * norm + growth, 0)))) if growth != 0 else 0


cdef class GroupNorm(Regularizer):
    def __init__(self, double l1_ratio):
        self.l1_ratio, self.is_group_lasso, self.is_convex = l1_ratio, True, True

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        cdef double square = short_dot(term.size, x, x)
        return term.threshold * sqrt(square) + term.ridge * square / 2 if square != 0 else 0

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        return norm_change(term.size, x, norm, dx, term.threshold, term.ridge)

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        cdef double square = short_dot(term.size, x, x), stiffness, miss
        cdef Py_ssize_t k
        if square == 0:
            square = short_dot(term.size, gradient, gradient)
            if square <= term.threshold * term.threshold:
                return 0
            miss = sqrt(square) - term.threshold
        elif term.size == 1:
            miss = fabs(gradient[0] + term.ridge * x[0] + copysign(term.threshold, x[0]))
        else:
            stiffness, square = term.ridge + term.threshold / sqrt(square), 0
            for k in range(term.size):
                miss = gradient[k] + stiffness * x[k]
                square += miss * miss
            miss = sqrt(square)
        return INFINITY if isnan(miss) else max(miss, 0) / scale

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        cdef double near = (1 - margin) * term.threshold
        return short_dot(term.size, gradient, gradient) < near * near

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        block_step(spectrum, x, gradient, term.threshold, term.ridge, dx, work)
        return 0

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        return Curvature(term.ridge, term.ridge + (term.threshold / norm if norm > 0 else 0))
