# The block update of a factor over a box or a chain of inequalities, in time linear in its levels.
# Uses: _block/spectrum.pxi, _block/update.pxi, _constrained/factor_levels.pxi
#
# The Hessian is diagonal, so the update minimises sum_i (s_i x_i^2 / 2 - v_i x_i) + t ||x|| over the set. If the
# solution has the norm h, it also minimises sum_i ((s_i + t / h) x_i^2 / 2 - v_i x_i) there. Over a box that is a
# clipping, and over a chain it is a weighted isotonic regression, found by pooling adjacent violators. Newton's method
# then finds the h at which the result has the norm h. With every s_i + t / h equal to 1, the same two are projections.

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.vector cimport short_dot

# These were chosen by hand.
cdef double LEAST_LEVEL_CURVATURE = 1e-100  # a level without rows has none, and each must have some
cdef double NORM_ROUNDING = 1e-13  # the search for h ends when its error, or its bracket, is this small a share of it
cdef double POOL_ROUNDING = 1e-15  # two levels are in one pool if their values differ by less than this share
cdef double BRACKET_SHRINK = 16    # until h has a lower bound, a guess that Newton's method spoils is divided by this


# Adjacent levels of a chain that have one value of units * x, which is linear / stiffness.
cdef struct LevelPool:
    Py_ssize_t first
    double linear     # the pool minimises stiffness * value^2 / 2 - linear * value
    double stiffness
    double curvature  # the part of the stiffness that comes from the Hessian


@cython.final
cdef class FactorBlock(Arena):
    """The buffers for the updates and the projections of factors of up to some size."""

    cdef double* linear       # the v of the problem that `minimise` solves
    cdef double* point        # and its solution
    cdef double* curvatures   # for each coefficient
    cdef double* origin       # it stays zero
    cdef LevelPool* pools
    cdef double rigid_square  # the part of ||point||^2 that does not shrink in proportion as the stiffness grows

    def __init__(self, Py_ssize_t size):
        self.doubles(&self.linear, size)
        self.doubles(&self.point, size)
        self.doubles(&self.curvatures, size)
        self.doubles(&self.origin, size)
        self.reserve(&self.pools, size, sizeof(LevelPool))

    cdef double minimise(self, const Levels* levels, const double* curvatures, double stiffness,
                         const double* apex) noexcept nogil:
        """Minimise sum (curvatures + stiffness) point^2 / 2 - linear'point, and return the norm of the result.

        NULL curvatures are zeros. The minimum is over the set or, given an `apex`, over its tangent cone there.
        """
        cdef Py_ssize_t k
        cdef double rounding = rounding_in(levels, apex) if apex else 0
        self.rigid_square = 0
        for k in range(levels.copies):
            if levels.is_chain:
                self.pool(levels, k, curvatures, stiffness, apex, rounding)
            else:
                self.clip(levels, k, curvatures, stiffness, apex, rounding)
        return sqrt(short_dot(levels.width * levels.copies, self.point, self.point))

    cdef void clip(self, const Levels* levels, Py_ssize_t k, const double* curvatures, double stiffness,
                   const double* apex, double rounding) noexcept nogil:
        """Do `minimise`'s work for response k in a box."""
        cdef Py_ssize_t i, j
        cdef double curvature, inverse, free, value, lower, upper
        cdef double rigid = 0
        for j in range(levels.width):
            i = j * levels.copies + k
            lower = levels.lower[j]
            upper = levels.upper[j]
            if apex:
                lower = 0 if apex[i] <= lower + rounding else -INFINITY
                upper = 0 if apex[i] >= upper - rounding else INFINITY
            curvature = curvatures[i] if curvatures else 0
            inverse = 1 / (curvature + stiffness)
            free = self.linear[i] * inverse
            value = min(max(free, lower), upper)
            self.point[i] = value
            rigid += value * value * (curvature * inverse if value == free else 1)
        self.rigid_square += rigid

    cdef void pool(self, const Levels* levels, Py_ssize_t k, const double* curvatures, double stiffness,
                   const double* apex, double rounding) noexcept nogil:
        """Do `minimise`'s work for response k in a chain, by pooling adjacent violators."""
        cdef Py_ssize_t i, j, stop
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t barrier = 0  # the pools before the barrier are final
        cdef double inverse, curvature, value, share
        cdef LevelPool last
        cdef const LevelPool* before
        for j in range(levels.width):
            i = j * levels.copies + k
            if apex and not is_held(levels, apex, j, k, rounding):
                barrier = count
            inverse = 1 / levels.units[j]
            curvature = curvatures[i] * inverse * inverse if curvatures else 0
            last = LevelPool(j, self.linear[i] * inverse, curvature + stiffness * inverse * inverse, curvature)
            while count > barrier:
                before = self.pools + count - 1
                if not before.linear * last.stiffness > last.linear * before.stiffness:
                    break
                last = LevelPool(before.first, before.linear + last.linear, before.stiffness + last.stiffness,
                                 before.curvature + last.curvature)
                count -= 1
            self.pools[count] = last
            count += 1
        stop = levels.width
        for i in range(count - 1, -1, -1):
            last = self.pools[i]
            value = last.linear / last.stiffness
            share = last.curvature / last.stiffness
            for j in range(last.first, stop):
                self.point[j * levels.copies + k] = value / levels.units[j]
                self.rigid_square += share * self.point[j * levels.copies + k] ** 2
            stop = last.first

    cdef void project(self, const Levels* levels, double* x) noexcept nogil:
        """Move x to the nearest feasible point."""
        copy(levels.width * levels.copies, x, self.linear)
        self.minimise(levels, NULL, 1, NULL)
        copy(levels.width * levels.copies, self.point, x)

    cdef double steepest_descent(self, const Levels* levels, const double* x, const double* gradient,
                                 double stiffness) noexcept nogil:
        """Return the norm of what the best multipliers at x leave of -gradient - stiffness * x. NULL is the origin."""
        cdef Py_ssize_t i
        if x == NULL:
            x = self.origin
        for i in range(levels.width * levels.copies):
            self.linear[i] = -gradient[i] - stiffness * x[i]
        return self.minimise(levels, NULL, 1, x)

    cdef Py_ssize_t list_multipliers(self, const Levels* levels, Py_ssize_t start, Py_ssize_t* places,
                                     double* values) noexcept nogil:
        """List the last `steepest_descent`'s multipliers that are not zero, for rows of norm 1. Return their number."""
        cdef Py_ssize_t i, j, k
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t rows = levels.width - 1 if levels.is_chain else levels.width
        cdef double absorbed, multiplier, here, after
        for k in range(levels.copies):
            multiplier = 0
            for j in range(rows):
                i = j * levels.copies + k
                absorbed = (self.linear[i] - self.point[i]) / levels.units[j]
                if levels.is_chain:
                    here = levels.units[j] * self.point[i]
                    after = levels.units[j + 1] * self.point[i + levels.copies]
                    multiplier = min(multiplier - sqrt(2) * absorbed, 0)
                    if fabs(after - here) > POOL_ROUNDING * fabs(here):  # the pool ends, and what is left is rounding
                        multiplier = 0
                else:
                    multiplier = absorbed
                if multiplier != 0:
                    places[count] = start + k * rows + j
                    values[count] = multiplier
                    count += 1
        return count

    cdef int step(self, const Levels* levels, const Term* term, const Spectrum* spectrum, const double* x,
                  const double* gradient, double* dx) noexcept nogil:
        """Do as `block_step` does, but keep x + dx in the set. Return the number of passes over the levels."""
        cdef double t = term.threshold
        cdef Py_ssize_t i
        cdef Py_ssize_t size = levels.width * levels.copies
        cdef double curvature, excess
        cdef double largest = 0
        cdef double norm = sqrt(short_dot(size, x, x))
        cdef int passes = 1
        for i in range(size):
            curvature = max(eigenvalue_of(spectrum, i), LEAST_LEVEL_CURVATURE)
            self.linear[i] = curvature * x[i] - gradient[i]
            self.curvatures[i] = curvature + term.ridge
            largest = max(largest, self.curvatures[i])
        if t == 0:
            self.minimise(levels, self.curvatures, 0, NULL)
        else:
            excess = self.minimise(levels, NULL, 1, self.origin) - t
            if excess > 0:
                passes += self.find_norm(levels, t, norm if norm > 0 else excess / largest)
            else:
                zero(size, self.point)
        for i in range(size):
            dx[i] = self.point[i] - x[i]
        return passes

    cdef int find_norm(self, const Levels* levels, double t, double h) noexcept nogil:
        """Solve h / ||point(h)|| = 1 from a guess, by Newton's method within a bracket. Return the number of steps."""
        cdef double norm, target
        cdef double low = 0
        cdef double high = INFINITY
        cdef int steps
        for steps in range(1, MOST_NORM_STEPS + 1):
            norm = self.minimise(levels, self.curvatures, t / h, NULL)
            if not fabs(norm - h) > NORM_ROUNDING * h:
                break
            if norm > h:
                low = h
            else:
                high = h
            target = h + (norm - h) * norm * norm / self.rigid_square
            if low < target < high:
                h = target
            elif high == INFINITY:
                h *= 2
            elif high - low > NORM_ROUNDING * high:
                h = sqrt(low * high) if low > 0 else high / BRACKET_SHRINK
            else:
                break
        return steps
