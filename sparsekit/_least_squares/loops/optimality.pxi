# The optimality conditions of least squares over a box or a simplex.


cdef inline double box_excess(double pull, double lower, double upper, double x) noexcept nogil:
    """The pull in a direction that the bounds allow. It is negative if they hold x back."""
    cdef double up = pull if x < upper else -INFINITY, down = -pull if x > lower else -INFINITY
    return max(up, down)


def violations(pull, const double[::1] norms, lower, upper, x):
    """The excess of each variable, for a unit column. The arrays are all vectors, or have the same columns."""
    cdef const double[::1] pulls = pull.ravel("F"), lows = lower.ravel("F"), highs = upper.ravel("F"), xs = x.ravel("F")
    cdef double[::1] out
    cdef Py_ssize_t start = 0, p = norms.shape[0]
    out = result = np.empty(xs.shape[0])
    with nogil:
        while start < out.shape[0]:
            score(p, &pulls[start], &norms[0], &lows[start], &highs[start], &xs[start], &out[start])
            start += p
    return result.reshape(x.shape, order="F")


cdef void score(Py_ssize_t p, const double* pull, const double* norms, const double* lower, const double* upper,
                const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t j
    cdef double excess
    for j in range(p):  # without branches, so that it is vectorised
        excess = box_excess(pull[j], lower[j], upper[j], x[j]) / norms[j]
        excess = excess if norms[j] > 0 else -INFINITY
        out[j] = excess if pull[j] == pull[j] else INFINITY


cdef double simplex_excess(Py_ssize_t p, const double* pull, const double* norms, const double* x, double total,
                           bint exact) noexcept nogil:
    """The largest violating |pull - multiplier|, over the column's norm plus that of a typical column in use."""
    cdef Py_ssize_t j
    cdef double excess, reach, worst = 0, longest = 0, used = 0, typical = 0, multiplier = 0
    for j in range(p):
        used += x[j]
        typical += norms[j] * (x[j] / total) if x[j] else 0
        multiplier += pull[j] * (x[j] / total) if x[j] else 0
        longest = max(longest, norms[j])
    if not exact and used < total * (1 - 1e-14):
        multiplier = typical = 0
    elif not exact:
        multiplier = max(multiplier, 0.0)
    for j in range(p):
        excess = fabs(pull[j] - multiplier) if x[j] > 0 else pull[j] - multiplier
        reach = norms[j] + typical or longest or 1
        if not excess <= worst * reach:
            worst = excess / reach if excess == excess else INFINITY
    return worst


def simplex_violation(const double[::1] pull, const double[::1] norms, const double[::1] x, double total, bint exact):
    return simplex_excess(x.shape[0], &pull[0], &norms[0], &x[0], total, exact)
