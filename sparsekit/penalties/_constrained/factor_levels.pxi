# A box or a chain of inequalities over the levels of a factor: which of them bind, and how far a step can go.
# Uses: nothing
#
# Each inequality involves one level or two adjacent ones, so everything here takes time linear in the levels, and a
# face is read from the coefficients themselves. Below, j is a level and k is a response.

from libc.math cimport INFINITY, fabs, sqrt

from sparsekit._core.vector cimport short_dot

# A distance from a bound or from a tie is only rounding if it is below this share of ||x||. Chosen by hand.
cdef double TOUCHING = 1e-12


# One factor's set, in the solver's units. Coefficient `level * copies + k` belongs to response k.
cdef struct Levels:
    Py_ssize_t width, copies
    bint is_chain         # units * x never falls from one level to the next; otherwise lower <= x <= upper
    const double* units   # negative in a chain that decreases
    const double* lower
    const double* upper
    const double* has_rows  # 1 for a level that has rows, and otherwise 0


cdef inline double rounding_in(const Levels* levels, const double* x) noexcept nogil:
    """Return the distance from a bound or from a tie that is only rounding at x."""
    return TOUCHING * sqrt(short_dot(levels.width * levels.copies, x, x))


cdef inline double rise_to(const Levels* levels, const double* x, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
    """Return how much a chain rises from level j - 1 to level j, for response k."""
    return levels.units[j] * x[j * levels.copies + k] - levels.units[j - 1] * x[(j - 1) * levels.copies + k]


cdef inline double row_norm(const Levels* levels, Py_ssize_t j) noexcept nogil:
    """Return the norm of the inequality between levels j - 1 and j, to within a factor of the root of 2."""
    return max(fabs(levels.units[j - 1]), fabs(levels.units[j]))


cdef inline bint is_held(const Levels* levels, const double* x, Py_ssize_t j, Py_ssize_t k,
                         double rounding) noexcept nogil:
    """Return whether level j is at a bound of a box, or is tied to the level before it in a chain."""
    if levels.is_chain:
        return j > 0 and rise_to(levels, x, j, k) <= rounding * row_norm(levels, j)
    cdef double value = x[j * levels.copies + k]
    return value <= levels.lower[j] + rounding or value >= levels.upper[j] - rounding


cdef double breach_of(const Levels* levels, const double* x) noexcept nogil:
    """Return the furthest that x lies beyond one of the inequalities."""
    cdef Py_ssize_t j, k
    cdef double value
    cdef double worst = 0
    for k in range(levels.copies):
        for j in range(levels.width):
            value = x[j * levels.copies + k]
            if not levels.is_chain:
                worst = max(worst, levels.lower[j] - value, value - levels.upper[j])
            elif j > 0:
                worst = max(worst, -rise_to(levels, x, j, k) / row_norm(levels, j))
    return worst


cdef double longest_factor_step(const Levels* levels, const double* x, const double* dx) noexcept nogil:
    """Return how many times dx fits from x before it meets an inequality that does not yet hold x."""
    cdef Py_ssize_t j, k, i
    cdef Py_ssize_t first_level = 1 if levels.is_chain else 0  # no inequality leads up to a chain's first level
    cdef double room, approach
    cdef double length = INFINITY
    cdef double rounding = rounding_in(levels, x)
    for k in range(levels.copies):
        for j in range(first_level, levels.width):
            if is_held(levels, x, j, k, rounding):
                continue
            i = j * levels.copies + k
            if levels.is_chain:
                room = rise_to(levels, x, j, k)
                approach = -rise_to(levels, dx, j, k)
            else:
                room = levels.upper[j] - x[i] if dx[i] > 0 else x[i] - levels.lower[j]
                approach = fabs(dx[i])
            if approach > 0 and room < length * approach:
                length = room / approach
    return length


cdef void flatten_ties(const Levels* levels, const double* x, Py_ssize_t k, double rounding, double* dx) noexcept nogil:
    """Make response k's levels that are tied in x move together, as those with rows do on average."""
    cdef Py_ssize_t j, stop
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t copies = levels.copies
    cdef double weight, total, mass
    for stop in range(1, levels.width + 1):
        if stop < levels.width and is_held(levels, x, stop, k, rounding):
            continue
        total = 0
        mass = 0
        for j in range(first, stop):
            weight = levels.has_rows[j] / levels.units[j]
            total += weight * dx[j * copies + k]
            mass += weight / levels.units[j]
        for j in range(first, stop):
            dx[j * copies + k] = total / (mass * levels.units[j]) if mass > 0 else 0
        first = stop
