# The block update of a factor over a box or a chain of inequalities, in time linear in its levels.
#
# The Hessian is diagonal, so the update minimises sum_i (s_i x_i^2 / 2 - v_i x_i) + t ||x|| over the set. If the
# solution has the norm h, it also minimises sum_i ((s_i + t / h) x_i^2 / 2 - v_i x_i) there. Over a box that is a
# clipping, and over a chain it is a weighted isotonic regression, found by pooling adjacent violators. Newton's method
# then finds the h at which the result has the norm h. With every s_i + t / h equal to 1, the same two are projections.

cdef double TOUCHING = 1e-12  # of the norm of x: a smaller distance from a bound or from a tie is only rounding

cdef enum:
    NORM_STEPS = 100  # for one update; about three are taken


# One factor's set, in the solver's units. Coefficient `level * copies + k` belongs to response k.
cdef struct Levels:
    Py_ssize_t width, copies
    bint is_chain         # units * x never falls from one level to the next; otherwise lower <= x <= upper
    const double* units   # negative in a chain that decreases
    const double* lower
    const double* upper
    const double* seen    # 1 for a level that has rows, and otherwise 0


# Adjacent levels of a chain that have one value of units * x, which is pull / stiffness.
cdef struct Pool:
    Py_ssize_t first
    double pull, stiffness
    double curvature  # the part of the stiffness that comes from the Hessian


cdef inline double rounding_in(const Levels* levels, const double* x) noexcept nogil:
    return TOUCHING * sqrt(short_dot(levels.width * levels.copies, x, x))


cdef inline double rise_to(const Levels* levels, const double* x, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
    """Return how much a chain rises from level j - 1 to level j, for response k."""
    return levels.units[j] * x[j * levels.copies + k] - levels.units[j - 1] * x[(j - 1) * levels.copies + k]


cdef inline double row_norm(const Levels* levels, Py_ssize_t j) noexcept nogil:
    """Return the norm of the inequality between levels j - 1 and j, to within a factor of the root of 2."""
    return max(fabs(levels.units[j - 1]), fabs(levels.units[j]))


cdef inline bint is_held(const Levels* levels, const double* x, Py_ssize_t j, Py_ssize_t k,
                         double slop) noexcept nogil:
    """Return whether level j is at a bound of a box, or is tied to the level before it in a chain."""
    if levels.is_chain:
        return j > 0 and rise_to(levels, x, j, k) <= slop * row_norm(levels, j)
    cdef double value = x[j * levels.copies + k]
    return value <= levels.lower[j] + slop or value >= levels.upper[j] - slop


cdef double breach_of(const Levels* levels, const double* x) noexcept nogil:
    """Return the furthest that x lies beyond one of the inequalities."""
    cdef Py_ssize_t j, k
    cdef double value, worst = 0
    for k in range(levels.copies):
        for j in range(levels.width):
            value = x[j * levels.copies + k]
            if not levels.is_chain:
                worst = max(worst, levels.lower[j] - value, value - levels.upper[j])
            elif j > 0:
                worst = max(worst, -rise_to(levels, x, j, k) / row_norm(levels, j))
    return worst


cdef double reach_of(const Levels* levels, const double* x, const double* dx) noexcept nogil:
    """Return how many times dx fits from x before it meets an inequality that does not yet hold x."""
    cdef Py_ssize_t j, k, i
    cdef double room, approach, length = INFINITY, slop = rounding_in(levels, x)
    for k in range(levels.copies):
        for j in range(levels.is_chain, levels.width):
            if is_held(levels, x, j, k, slop):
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


cdef void flatten_ties(const Levels* levels, const double* x, Py_ssize_t k, double slop, double* dx) noexcept nogil:
    """Make response k's levels that are tied in x move together, as those with rows do on average."""
    cdef Py_ssize_t j, stop, first = 0, copies = levels.copies
    cdef double weight, total, mass
    for stop in range(1, levels.width + 1):
        if stop < levels.width and is_held(levels, x, stop, k, slop):
            continue
        total = mass = 0
        for j in range(first, stop):
            weight = levels.seen[j] / levels.units[j]
            total += weight * dx[j * copies + k]
            mass += weight / levels.units[j]
        for j in range(first, stop):
            dx[j * copies + k] = total / (mass * levels.units[j]) if mass > 0 else 0
        first = stop


@cython.final
cdef class FactorBlock(Arena):
    """Each method leaves its result in `point`, from the linear term in `pull`."""

    cdef double* pull
    cdef double* point
    cdef double* curvatures  # for each coefficient
    cdef Pool* pools
    cdef double rigid        # the part of ||point||^2 that does not shrink in proportion as the stiffness grows

    def __init__(self, Py_ssize_t size):
        self.doubles(&self.pull, size)
        self.doubles(&self.point, size)
        self.doubles(&self.curvatures, size)
        self.reserve(&self.pools, size, sizeof(Pool))

    cdef double minimise(self, const Levels* levels, const double* curvatures, double stiffness,
                         const double* apex) noexcept nogil:
        """Minimise sum (curvatures + stiffness) point^2 / 2 - pull'point, and return the norm of the result.

        NULL curvatures are zeros. The minimum is over the set or, given an `apex`, over its tangent cone there.
        """
        cdef Py_ssize_t k
        cdef double slop = rounding_in(levels, apex) if apex else 0
        self.rigid = 0
        for k in range(levels.copies):
            if levels.is_chain:
                self.pool(levels, k, curvatures, stiffness, apex, slop)
            else:
                self.clip(levels, k, curvatures, stiffness, apex, slop)
        return sqrt(short_dot(levels.width * levels.copies, self.point, self.point))

    cdef void clip(self, const Levels* levels, Py_ssize_t k, const double* curvatures, double stiffness,
                   const double* apex, double slop) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double curvature, inverse, free, value, lower, upper, rigid = 0
        for j in range(levels.width):
            i = j * levels.copies + k
            lower = levels.lower[j]
            upper = levels.upper[j]
            if apex:
                lower = 0 if apex[i] <= lower + slop else -INFINITY
                upper = 0 if apex[i] >= upper - slop else INFINITY
            curvature = curvatures[i] if curvatures else 0
            inverse = 1 / (curvature + stiffness)
            free = self.pull[i] * inverse
            value = min(max(free, lower), upper)
            self.point[i] = value
            rigid += value * value * (curvature * inverse if value == free else 1)
        self.rigid += rigid

    cdef void pool(self, const Levels* levels, Py_ssize_t k, const double* curvatures, double stiffness,
                   const double* apex, double slop) noexcept nogil:
        cdef Py_ssize_t i, j, stop, count = 0, barrier = 0  # the pools before the barrier are final
        cdef double inverse, curvature, value, share
        cdef Pool last
        cdef const Pool* before
        for j in range(levels.width):
            i = j * levels.copies + k
            if apex and not is_held(levels, apex, j, k, slop):
                barrier = count
            inverse = 1 / levels.units[j]
            curvature = curvatures[i] * inverse * inverse if curvatures else 0
            last = Pool(j, self.pull[i] * inverse, curvature + stiffness * inverse * inverse, curvature)
            while count > barrier:
                before = self.pools + count - 1
                if not before.pull * last.stiffness > last.pull * before.stiffness:
                    break
                last = Pool(before.first, before.pull + last.pull, before.stiffness + last.stiffness,
                            before.curvature + last.curvature)
                count -= 1
            self.pools[count] = last
            count += 1
        stop = levels.width
        for i in range(count - 1, -1, -1):
            last = self.pools[i]
            value = last.pull / last.stiffness
            share = last.curvature / last.stiffness
            for j in range(last.first, stop):
                self.point[j * levels.copies + k] = value / levels.units[j]
                self.rigid += share * self.point[j * levels.copies + k] ** 2
            stop = last.first

    cdef void project(self, const Levels* levels) noexcept nogil:
        """Find the feasible point nearest `pull`."""
        self.minimise(levels, NULL, 1, NULL)

    cdef double unresisted(self, const Levels* levels, const double* x, const double* gradient,
                           double stiffness) noexcept nogil:
        """Return the norm of what the best multipliers at x leave of the pull -gradient - stiffness * x."""
        cdef Py_ssize_t i
        for i in range(levels.width * levels.copies):
            self.pull[i] = -gradient[i] - stiffness * x[i]
        return self.minimise(levels, NULL, 1, x)

    cdef Py_ssize_t list_multipliers(self, const Levels* levels, Py_ssize_t start, Py_ssize_t* places,
                                     double* values) noexcept nogil:
        """List those of the last `unresisted` that are not zero, for rows of norm 1. Returns how many there are."""
        cdef Py_ssize_t i, j, k, count = 0, rows = levels.width - levels.is_chain
        cdef double absorbed, multiplier, here, after
        for k in range(levels.copies):
            multiplier = 0
            for j in range(rows):
                i = j * levels.copies + k
                absorbed = (self.pull[i] - self.point[i]) / levels.units[j]
                if levels.is_chain:
                    here = levels.units[j] * self.point[i]
                    after = levels.units[j + 1] * self.point[i + levels.copies]
                    multiplier = min(multiplier - sqrt(2) * absorbed, 0)
                    if fabs(after - here) > 1e-15 * fabs(here):  # the pool ends, and what is left is rounding
                        multiplier = 0
                else:
                    multiplier = absorbed
                if multiplier != 0:
                    places[count] = start + k * rows + j
                    values[count] = multiplier
                    count += 1
        return count

    cdef int step(self, const Levels* levels, const Spectrum* spectrum, const double* x, const double* gradient,
                  double t, double ridge, double* dx) noexcept nogil:
        """As `block_step`, but x + dx stays in the set. Returns the number of passes over the levels."""
        cdef Py_ssize_t i, size = levels.width * levels.copies
        cdef double curvature, excess, largest = 0, norm = sqrt(short_dot(size, x, x))
        cdef int passes = 1
        for i in range(size):
            curvature = max(spectrum.values[i // spectrum.copies if spectrum.copies > 1 else i], 1e-100)
            self.pull[i] = curvature * x[i] - gradient[i]
            self.curvatures[i] = curvature + ridge
            largest = max(largest, self.curvatures[i])
        zero(size, dx)
        if t == 0:
            self.minimise(levels, self.curvatures, 0, NULL)
        else:
            excess = self.minimise(levels, NULL, 1, dx) - t
            if excess > 0:
                passes += self.find_norm(levels, t, norm if norm > 0 else excess / largest)
            else:
                zero(size, self.point)
        for i in range(size):
            dx[i] = self.point[i] - x[i]
        return passes

    cdef int find_norm(self, const Levels* levels, double t, double h) noexcept nogil:
        """Solve h / ||point(h)|| = 1 from a guess, by Newton's method within a bracket. Returns the number of steps."""
        cdef double norm, target, low = 0, high = INFINITY
        cdef int steps
        for steps in range(1, NORM_STEPS + 1):
            norm = self.minimise(levels, self.curvatures, t / h, NULL)
            if not fabs(norm - h) > 1e-13 * h:
                break
            if norm > h:
                low = h
            else:
                high = h
            target = h + (norm - h) * norm * norm / self.rigid
            if low < target < high:
                h = target
            elif high == INFINITY:
                h *= 2
            elif high - low > 1e-13 * high:
                h = sqrt(low * high) if low > 0 else high / 16
            else:
                break
        return steps
