# The sparse group penalty on one term: its value, its subdifferential and its kinks.
# Uses: _regularizer.pxi, _group_lasso.pxi
#
# The penalty is t ||x|| + l1 * sum_k weight_k |x_k| + ridge ||x||^2 / 2, within bounds on each coefficient. Away from
# zero the norm is smooth, so the rest separates by coefficient. At zero, the coefficients' own kinks first absorb what
# they can of the gradient, and the norm then absorbs any remainder up to a length of t.

from libc.math cimport INFINITY, copysign, fabs, sqrt

from sparsekit._core.vector cimport short_dot

# A coefficient is at a bound from this share of it, since steps reach it only up to rounding. Chosen by hand.
cdef double AT_BOUND = 1 - 5e-14
cdef double PAST_KINK = 1 + 1e-12  # a step to a kink is made this much longer, so that rounding cannot leave it short

# The rows of the table that `SparseGroupTerms` makes, which has a column for each column of X, group by group.
cdef enum:
    STRENGTH_ROW = 0  # the weight of the column's absolute value, at lambda 1
    LOWER_ROW = 1     # its bounds, in the caller's units
    UPPER_ROW = 2
    UNIT_ROW = 3      # the caller's coefficient over the solver's


# What is kept for one coefficient of the working set.
cdef struct Coordinate:
    double weight          # what multiplies its absolute value at lambda 1
    double floor, ceiling  # its bounds
    double lower, upper    # the same, or both 0 while it is held at zero
    Py_ssize_t row_end     # where its row of the Hessian ends among those that `SparseBlock` keeps; 0 if it has none
    double fingerprint     # tells which Hessian that row came from


# The penalty on one term, at the present lambda.
cdef struct SparsePenalty:
    Py_ssize_t size
    double t, l1, ridge
    Coordinate* coordinates


cdef inline double steepest_descent(const Coordinate* coordinate, double l1, double x, double descent) noexcept nogil:
    """Return the part of `descent` that neither the absolute value of a coefficient at x nor its bounds resist.

    `descent` is minus the derivative of everything that is smooth.
    """
    # Signs are as good as random, so this is written without branches on them.
    cdef double strength = l1 * coordinate.weight
    cdef double kink = strength * (x == 0)  # half the width of the subdifferential
    descent -= copysign(strength - kink, x)
    cdef double excess = fabs(descent) - kink
    descent = copysign(excess + fabs(excess), descent) / 2  # soft thresholding
    if x >= AT_BOUND * coordinate.upper:
        descent = min(descent, 0)
    if x <= AT_BOUND * coordinate.lower:
        descent = max(descent, 0)
    return descent


cdef inline bint moves_freely(const Coordinate* coordinate, double l1, double x) noexcept nogil:
    """Return whether a coefficient at x is at no kink and no bound. The bitwise operators avoid branches."""
    cdef bint is_smooth = (x != 0) | (l1 * coordinate.weight == 0)
    return is_smooth & (AT_BOUND * coordinate.lower < x) & (x < AT_BOUND * coordinate.upper)


cdef inline double within_bounds(const Coordinate* coordinate, double x) noexcept nogil:
    return min(max(x, coordinate.lower), coordinate.upper)


cdef inline double short_of_kinks(const Coordinate* coordinate, double l1, double x, double target) noexcept nogil:
    """Return the target, or the first kink or bound on the way there from x."""
    cdef bint keeps_sign = (x > 0 and target > 0) or (x < 0 and target < 0)
    if l1 * coordinate.weight > 0 and not keeps_sign:
        return 0
    return within_bounds(coordinate, target)


cdef Kink coordinate_kink(const SparsePenalty* penalty, const double* x, const double* dx) noexcept nogil:
    """Return the first kink or bound that one coefficient meets along x + length * dx. Its place is the coefficient."""
    cdef Kink kink = Kink(INFINITY, ZERO_KINK)
    cdef Py_ssize_t k
    cdef double stop, length
    for k in range(penalty.size):
        if dx[k] != 0:
            stop = short_of_kinks(penalty.coordinates + k, penalty.l1, x[k], copysign(INFINITY, dx[k]))
            length = (stop - x[k]) / dx[k]
            if length < kink.length:
                kink = Kink(length, k)
    return kink


cdef double sparse_violation(const SparsePenalty* penalty, const double* x, const double* gradient) noexcept nogil:
    """Return the unscaled violation. It is negative at a zero that has room, and NaN if the gradient is."""
    cdef double square = short_dot(penalty.size, x, x)
    cdef double stiffness = penalty.ridge + penalty.t / sqrt(square) if square > 0 else 0
    cdef double total = 0
    cdef double miss
    cdef Py_ssize_t k
    for k in range(penalty.size):
        miss = steepest_descent(penalty.coordinates + k, penalty.l1, x[k], -gradient[k] - stiffness * x[k])
        total += miss * miss
    if square == 0:
        return sqrt(total) - penalty.t
    return sqrt(total)


cdef double l1_value(const SparsePenalty* penalty, const double* x) noexcept nogil:
    """Return the part of the penalty that comes from the absolute values."""
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(penalty.size):
        total += penalty.coordinates[k].weight * fabs(x[k])
    return penalty.l1 * total


cdef double sparse_change(const SparsePenalty* penalty, const double* x, double norm, const double* dx) noexcept nogil:
    """Return the change in the penalty from x to x + dx, without cancellation."""
    cdef double total = 0
    cdef double growth
    cdef Py_ssize_t k
    for k in range(penalty.size):
        if x[k] * (x[k] + dx[k]) > 0:
            growth = copysign(1, x[k]) * dx[k]
        else:
            growth = fabs(x[k] + dx[k]) - fabs(x[k])
        total += penalty.coordinates[k].weight * growth
    return penalty.l1 * total + norm_change(penalty.size, x, norm, dx, penalty.t, penalty.ridge)
