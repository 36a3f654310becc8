# The optimality conditions of least squares over a box or a simplex.


cdef inline double box_excess(double pull, double lower, double upper, double x) noexcept nogil:
    """The pull in a direction that the bounds allow. It is negative if they hold x back."""
    cdef double up = pull if x < upper else -INFINITY, down = -pull if x > lower else -INFINITY
    return max(up, down)


def violations(const double[:, :] pull, const double[:] norms, const double[:, :] lower, const double[:, :] upper,
               const double[:, :] x):
    """The excess of each variable, for a unit column."""
    cdef Py_ssize_t j, k
    cdef double excess
    result = np.empty((x.shape[1], x.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for k in range(x.shape[1]):
            for j in range(x.shape[0]):
                excess = box_excess(pull[j, k], lower[j, k], upper[j, k], x[j, k])
                excess = excess / norms[j] if norms[j] > 0 else -INFINITY
                out[k, j] = excess if pull[j, k] == pull[j, k] else INFINITY
    return result.T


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
