# The optimality conditions of least squares over a box or a simplex, and the tolerances that the loops share.
#
# The correlation of column j is a_j'(b - Ax), which is minus the gradient. In a box, x is optimal if no correlation
# points in a direction that the bounds allow. On a simplex, the correlations of the positive variables must all equal
# the multiplier of the sum, and no other may exceed it.
#
# Uses: nothing

import numpy as np

from libc.math cimport INFINITY, fabs

# These were chosen by hand.
cdef double FAR = 1e3  # resting on a bound that adds this many times b to the fit would cost accuracy
cdef double EXACT_FIT = 16  # a residual within this many of its rounding errors counts as zero
cdef double QR_SHARE_OF_TOL = 1e-4  # QR aims far under `tol`, since a nearly dependent column gains much from little
cdef double SLACK_SUM = 1e-14  # a sum that falls short of the total by this share is off its bound

# Python reads the same numbers.
FAR_BOUND = FAR
EXACT_FIT_ROUNDINGS = EXACT_FIT


cdef inline double nearest_zero(double lower, double upper) noexcept nogil:
    return min(max(0.0, lower), upper)


cdef inline double box_excess(double correlation, double lower, double upper, double x) noexcept nogil:
    """Return the correlation in a direction that the bounds allow. It is negative if they hold x back."""
    cdef double up = correlation if x < upper else -INFINITY
    cdef double down = -correlation if x > lower else -INFINITY
    return max(up, down)


cdef void box_violations(Py_ssize_t p, const double* correlations, const double* norms, const double* lower,
                         const double* upper, const double* x, double* out) noexcept nogil:
    """Write each variable's excess for a unit column. A zero column never violates, and a NaN always does."""
    cdef Py_ssize_t j
    cdef double excess
    for j in range(p):  # without branches, so that it is vectorised
        excess = box_excess(correlations[j], lower[j], upper[j], x[j]) / norms[j]
        excess = excess if norms[j] > 0 else -INFINITY
        out[j] = excess if correlations[j] == correlations[j] else INFINITY


def violations(correlations, const double[::1] norms, lower, upper, x):
    """Return `box_violations` for p norms, and other arrays that all have shape (p,) or all have shape (p, k)."""
    cdef const double[::1] flat_correlations = correlations.ravel("F")
    cdef const double[::1] flat_lower = lower.ravel("F")
    cdef const double[::1] flat_upper = upper.ravel("F")
    cdef const double[::1] flat_x = x.ravel("F")
    result = np.empty(flat_x.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t p = norms.shape[0]
    cdef Py_ssize_t start = 0
    with nogil:
        while start < out.shape[0]:
            box_violations(p, &flat_correlations[start], &norms[0], &flat_lower[start], &flat_upper[start],
                           &flat_x[start], &out[start])
            start += p
    return result.reshape(x.shape, order="F")


cdef double simplex_excess(Py_ssize_t p, const double* correlations, const double* norms, const double* x, double total,
                           bint exact) noexcept nogil:
    """Return the largest violating |correlation - multiplier|, over the column's norm plus a typical one's in use."""
    cdef Py_ssize_t j
    cdef double excess, scale
    cdef double used = 0
    cdef double typical = 0
    cdef double multiplier = 0
    cdef double longest = 0
    cdef double worst = 0
    for j in range(p):
        used += x[j]
        if x[j] != 0:
            typical += norms[j] * (x[j] / total)
            multiplier += correlations[j] * (x[j] / total)
        longest = max(longest, norms[j])
    if not exact and used < total * (1 - SLACK_SUM):
        multiplier = typical = 0
    elif not exact:
        multiplier = max(multiplier, 0.0)
    for j in range(p):
        excess = fabs(correlations[j] - multiplier) if x[j] > 0 else correlations[j] - multiplier
        scale = (norms[j] + typical) or longest or 1
        if not excess <= worst * scale:
            worst = excess / scale if excess == excess else INFINITY
    return worst


def simplex_violation(const double[::1] correlations, const double[::1] norms, const double[::1] x, double total,
                      bint exact):
    """Call `simplex_excess` from Python."""
    return simplex_excess(x.shape[0], &correlations[0], &norms[0], &x[0], total, exact)
