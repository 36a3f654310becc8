# The group lasso, t ||x|| + ridge ||x||^2 / 2, where t is the term's threshold.
# Uses: _regularizer.pxi, _block/update.pxi
#
# Its subdifferential at zero is the ball of radius t. Elsewhere its gradient is (ridge + t / ||x||) x, and only the
# ridge curves it along x. The formulas are functions so that other penalties can use them without inheriting them: a
# subclass of `GroupNorm` that forgot a method would silently be the group lasso.

from libc.math cimport INFINITY, copysign, fabs, isnan, sqrt

from .._core.vector cimport short_dot


cdef inline double square_growth(Py_ssize_t size, const double* x, const double* dx) noexcept nogil:
    """Return ||x + dx||^2 - ||x||^2, without cancellation."""
    cdef double growth = 0
    cdef Py_ssize_t k
    for k in range(size):
        growth += dx[k] * (2 * x[k] + dx[k])
    return growth


cdef inline double norm_change(Py_ssize_t size, const double* x, double norm, const double* dx, double t,
                               double ridge) noexcept nogil:
    """Return the change in the group lasso from x to x + dx, without cancellation."""
    cdef double growth = square_growth(size, x, dx)
    if growth == 0:
        return 0
    cdef double new_norm = sqrt(max(norm * norm + growth, 0))
    return growth * (ridge / 2 + t / (norm + new_norm))


cdef inline double scaled_violation(double distance, double scale) noexcept nogil:
    """Return a distance from the subdifferential as `Regularizer.violation` must: never negative, and never NaN."""
    return INFINITY if isnan(distance) else max(distance, 0) / scale


cdef inline double norm_violation(const Term* term, double t, const double* x, const double* gradient,
                                  double scale) noexcept nogil:
    """Return the `violation` of the group lasso with the threshold t."""
    cdef double square = short_dot(term.size, x, x)
    cdef double total, stiffness, miss
    cdef Py_ssize_t k
    if square == 0:
        total = short_dot(term.size, gradient, gradient)
        if total <= t * t:
            return 0
        return scaled_violation(sqrt(total) - t, scale)
    if term.size == 1:
        return scaled_violation(fabs(gradient[0] + term.ridge * x[0] + copysign(t, x[0])), scale)
    stiffness = term.ridge + t / sqrt(square)
    total = 0
    for k in range(term.size):
        miss = gradient[k] + stiffness * x[k]
        total += miss * miss
    return scaled_violation(sqrt(total), scale)


cdef inline bint norm_stays_zero(const Term* term, const double* gradient, double margin) noexcept nogil:
    """Return whether the gradient lies inside the ball of the term's threshold, less the share `margin`."""
    cdef double radius = (1 - margin) * term.threshold
    return short_dot(term.size, gradient, gradient) < radius * radius


cdef inline Curvature norm_curvature(double t, double ridge, double norm) noexcept nogil:
    """Return the group lasso's Hessian at a point of this norm, or the ridge's at zero."""
    if norm > 0:
        return Curvature(along=ridge, across=ridge + t / norm)
    return Curvature(along=ridge, across=ridge)


cdef class GroupNorm(Regularizer):
    """The group lasso without constraints."""

    def __init__(self, double l1_ratio):
        self.l1_ratio = l1_ratio
        self.is_group_lasso = True
        self.is_convex = True

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        cdef double square = short_dot(term.size, x, x)
        if square == 0:  # the threshold may be infinite
            return 0
        return term.threshold * sqrt(square) + term.ridge * square / 2

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        return norm_change(term.size, x, norm, dx, term.threshold, term.ridge)

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        return norm_violation(term, term.threshold, x, gradient, scale)

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        return norm_stays_zero(term, gradient, margin)

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        block_step(spectrum, x, gradient, term.threshold, term.ridge, dx, work)
        return 0

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        return norm_curvature(term.threshold, term.ridge, norm)
