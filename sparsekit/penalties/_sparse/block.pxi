# The block update of the sparse group penalty.
# Uses: _block/spectrum.pxi, _sparse/formula.pxi
#
# The update is coordinate descent on a quadratic bound above the norm. That alone is slow to change the term's length,
# so each sweep ends with the exact minimum along the ray. Where the columns are too alike for either, a Newton step on
# the support follows. Only the rows of the Hessian whose coefficients move are ever formed, from its eigenvectors.

cimport cython
from libc.math cimport sqrt

from sparsekit._core.blas cimport cholesky
from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.vector cimport short_axpy, short_dot, solve_lower, solve_upper

# These were all chosen by hand.
cdef double BLOCK_SHARE = 0.05     # an update may leave this share of its violation; other terms' moves add as much
cdef double VANISHING_RAY = 1e-9   # a minimum along the ray that keeps less than this share of the point is zero
cdef double SUPPORT_DAMPING = 1e-10  # the share of its diagonal that is added to the Hessian on the support
cdef double LEAST_PIVOT = 1e-300   # and this is added too, in case the diagonal is zero

cdef enum:
    MOST_SWEEPS = 12           # in one update, and unless the Hessian is diagonal,
    SIZE_PER_EXTRA_SWEEP = 4   # one more for each so many coefficients
    PLAIN_SWEEPS = 2           # Newton steps begin after these, and
    SIZE_PER_PLAIN_SWEEP = 8   # one more for each so many coefficients
    MOST_SEARCH_STEPS = 12     # the lengths that a Newton step may try
    SEARCH_DIVISOR = 3         # each is this much shorter than the last

# Costs, in float64 entries read from cache.
cdef enum:
    ROW_OVERHEAD = 10          # of finding a row of the Hessian, or of one entry of the Hessian on the support
    COORDINATE_COST = 20       # of one coefficient in a sweep
    FACTORING_SPEED = 20       # Cholesky's method costs the cube of its order over this


@cython.final
cdef class SparseBlock(Arena):
    """The state of one update, and the rows of the Hessians that are kept from one update to the next."""

    cdef SparsePenalty penalty
    cdef const Spectrum* spectrum
    cdef bint is_diagonal        # then the Hessian needs no rows
    cdef double fingerprint      # tells the present Hessian from earlier ones
    cdef double work             # the cost of the update so far
    cdef double* rows
    cdef Py_ssize_t rows_used
    cdef double* factor          # the Cholesky factor on the support
    cdef Py_ssize_t* support
    # These vectors have the term's size, and lie in `memory`.
    cdef double* memory
    cdef double* point           # the iterate
    cdef double* gradient        # the model's gradient there
    cdef double* zero_gradient   # and at zero
    cdef double* newton          # the Newton step
    cdef double* trial           # a move that is being tried
    cdef double* image           # the Hessian times that move
    cdef double* unit            # scratch for `row`
    cdef double* rotated         # likewise

    cdef double step(self, SparsePenalty penalty, const Spectrum* spectrum, const double* x, const double* gradient,
                     double* dx) except -1 nogil:
        """Set dx to a step that removes most of the term's violation, and return the work that this took."""
        cdef Py_ssize_t k
        cdef Py_ssize_t size = penalty.size
        cdef double goal = BLOCK_SHARE * sparse_violation(&penalty, x, gradient)
        self.begin(penalty, spectrum)
        copy(size, x, self.point)
        copy(size, gradient, self.gradient)
        copy(size, gradient, self.zero_gradient)
        for k in range(size):
            self.add_row(k, -x[k], self.zero_gradient)
        zero(size, self.trial)
        if sparse_violation(&penalty, self.trial, self.zero_gradient) <= 0:
            zero(size, self.point)
        elif penalty.t == 0 or self.rescale() or self.leave_zero():  # the bound above a norm needs a point off zero
            self.descend(goal)
        for k in range(size):
            dx[k] = self.point[k] - x[k]
        return self.work

    cdef int begin(self, SparsePenalty penalty, const Spectrum* spectrum) except -1 nogil:
        cdef Py_ssize_t size = penalty.size
        self.penalty = penalty
        self.spectrum = spectrum
        self.work = 0
        self.is_diagonal = spectrum.vectors == NULL
        # A new Hessian has new eigenvalues. Were it not so, old rows would only slow the descent.
        self.fingerprint = short_dot(spectrum.order, spectrum.values, spectrum.values) + spectrum.values[0]
        self.doubles(&self.memory, 8 * size)
        self.point = self.memory
        self.gradient = self.point + size
        self.zero_gradient = self.gradient + size
        self.newton = self.zero_gradient + size
        self.trial = self.newton + size
        self.image = self.trial + size
        self.unit = self.image + size
        self.rotated = self.unit + size
        return 0

    cdef int descend(self, double goal) except -1 nogil:
        """Sweep until the violation is at most `goal`, or the sweeps that one update may take are spent."""
        cdef Py_ssize_t sweeps
        cdef Py_ssize_t plain_sweeps = PLAIN_SWEEPS + self.penalty.size // SIZE_PER_PLAIN_SWEEP
        cdef Py_ssize_t most_sweeps = MOST_SWEEPS
        if not self.is_diagonal:
            most_sweeps += self.penalty.size // SIZE_PER_EXTRA_SWEEP
        for sweeps in range(1, most_sweeps + 1):
            self.sweep()
            if not self.rescale():
                break
            if not sparse_violation(&self.penalty, self.point, self.gradient) > goal:
                break
            if sweeps > plain_sweeps and not self.is_diagonal:
                self.solve_on_support()
        return 0

    cdef const double* row(self, Py_ssize_t k) except NULL nogil:
        """Return coefficient k's row of the Hessian for one response, which all share. The next call may move it."""
        cdef Py_ssize_t i
        cdef Py_ssize_t order = self.spectrum.order
        cdef Py_ssize_t copies = self.spectrum.copies
        if copies > 1:
            k -= k % copies
        cdef Coordinate* coordinate = self.penalty.coordinates + k
        if coordinate.row_end == 0:
            self.rows_used += order
            coordinate.row_end = self.rows_used
            self.enlarge(&self.rows, self.rows_used, sizeof(double))
        elif coordinate.fingerprint == self.fingerprint:
            return self.rows + coordinate.row_end - order
        coordinate.fingerprint = self.fingerprint
        zero(order * copies, self.unit)
        self.unit[k] = 1
        to_eigenbasis(self.spectrum, self.unit, self.rotated)
        for i in range(order):
            self.rotated[i * copies] *= self.spectrum.values[i]
        from_eigenbasis(self.spectrum, self.rotated, self.unit)
        cdef double* row = self.rows + coordinate.row_end - order
        for i in range(order):
            row[i] = self.unit[i * copies]
        self.work += 2.0 * order * order * copies
        return row

    cdef inline int add_row(self, Py_ssize_t k, double amount, double* out) except -1 nogil:
        """Add to `out` that amount of the Hessian's row k."""
        if amount == 0:
            return 0
        if self.is_diagonal:
            out[k] += amount * eigenvalue_of(self.spectrum, k)
            return 0
        cdef Py_ssize_t i
        cdef Py_ssize_t order = self.spectrum.order
        cdef Py_ssize_t copies = self.spectrum.copies
        cdef const double* row = self.row(k)
        self.work += ROW_OVERHEAD + order
        if copies == 1:
            short_axpy(order, amount, row, out)
            return 0
        out += k % copies
        for i in range(order):
            out[i * copies] += amount * row[i]
        return 0

    cdef bint rescale(self) noexcept nogil:
        """Go to the minimum along the ray through the point. If that is zero, stay, and return whether to sweep on."""
        cdef const SparsePenalty* penalty = &self.penalty
        cdef const Coordinate* coordinate
        cdef Py_ssize_t k
        cdef Py_ssize_t size = penalty.size
        cdef const double* z = self.point
        cdef double square = short_dot(size, z, z)
        # These are the derivatives of the objective at (1 + growth) z in the growth, without the absolute values.
        cdef double curvature = penalty.ridge * square
        cdef double slope = short_dot(size, z, self.gradient) + penalty.t * sqrt(square) + curvature
        for k in range(size):
            curvature += z[k] * (self.gradient[k] - self.zero_gradient[k])
        if square == 0 or not curvature > 0:
            return square > 0 and penalty.t == 0
        cdef double growth = -(slope + l1_value(penalty, z)) / curvature
        if not growth > -1 + VANISHING_RAY:
            return penalty.t == 0
        if growth > 0:
            for k in range(size):
                coordinate = penalty.coordinates + k
                if not coordinate.lower <= (1 + growth) * z[k] <= coordinate.upper:
                    growth = max((coordinate.upper if z[k] > 0 else coordinate.lower) / z[k] - 1, 0)
        for k in range(size):
            self.point[k] += growth * z[k]
            self.gradient[k] += growth * (self.gradient[k] - self.zero_gradient[k])
        return True

    cdef int leave_zero(self) except -1 nogil:
        """Start again from zero, in the steepest direction, and return whether that leads anywhere."""
        cdef const SparsePenalty* penalty = &self.penalty
        cdef Py_ssize_t k
        cdef Py_ssize_t size = penalty.size
        cdef double bound
        zero(size, self.image)
        for k in range(size):
            self.trial[k] = steepest_descent(penalty.coordinates + k, penalty.l1, 0, -self.zero_gradient[k])
            self.add_row(k, self.trial[k], self.image)
        cdef double square = short_dot(size, self.trial, self.trial)
        cdef double curvature = short_dot(size, self.trial, self.image) + penalty.ridge * square
        cdef double length = 0
        if curvature > 0:
            length = max((square - penalty.t * sqrt(square)) / curvature, 0)
        for k in range(size):
            if self.trial[k] != 0:
                bound = penalty.coordinates[k].upper if self.trial[k] > 0 else penalty.coordinates[k].lower
                length = min(length, bound / self.trial[k])
        for k in range(size):
            self.point[k] = length * self.trial[k]
            self.gradient[k] = self.zero_gradient[k] + length * self.image[k]
        return short_dot(size, self.point, self.point) > 0

    cdef inline double across(self) noexcept nogil:
        """Return the curvature of t ||x|| across the point."""
        if self.penalty.t == 0:
            return 0
        return self.penalty.t / sqrt(short_dot(self.penalty.size, self.point, self.point))

    cdef int sweep(self) except -1 nogil:
        """Minimise over each coefficient in turn, with the norm replaced by the ridge that touches it from above."""
        cdef const SparsePenalty* penalty = &self.penalty
        cdef const Coordinate* coordinate
        cdef Py_ssize_t k
        cdef Py_ssize_t copies = self.spectrum.copies
        cdef double stiffness = penalty.ridge + self.across()
        cdef double diagonal, target
        for k in range(penalty.size):
            coordinate = penalty.coordinates + k
            if self.point[k] == 0 and steepest_descent(coordinate, penalty.l1, 0, -self.gradient[k]) == 0:
                continue
            if self.is_diagonal:
                diagonal = eigenvalue_of(self.spectrum, k)
            else:
                diagonal = self.row(k)[k // copies if copies > 1 else k]
            target = steepest_descent(coordinate, penalty.l1, 0, diagonal * self.point[k] - self.gradient[k])
            if target != 0:
                target = target / (diagonal + stiffness) if diagonal + stiffness > 0 else self.point[k]
                target = within_bounds(coordinate, target)
            self.add_row(k, target - self.point[k], self.gradient)
            self.point[k] = target
        self.work += COORDINATE_COST * penalty.size
        return 0

    cdef Py_ssize_t find_support(self) except -1 nogil:
        """List in `support` the coefficients that are at no kink, and return how many they are."""
        cdef Py_ssize_t k
        cdef Py_ssize_t count = 0
        self.indices(&self.support, self.penalty.size)
        for k in range(self.penalty.size):
            if moves_freely(self.penalty.coordinates + k, self.penalty.l1, self.point[k]):
                self.support[count] = k
                count += 1
        return count

    cdef int solve_on_support(self) except -1 nogil:
        """Take one Newton step in the coefficients that are at no kink."""
        cdef const SparsePenalty* penalty = &self.penalty
        cdef Py_ssize_t i, j, k, other
        cdef Py_ssize_t copies = self.spectrum.copies
        cdef Py_ssize_t count = self.find_support()
        cdef double across = self.across()
        cdef double square = short_dot(penalty.size, self.point, self.point)
        cdef const double* row
        cdef double* column
        cdef double identity, descent
        self.enlarge(&self.factor, count * count, sizeof(double))
        for j in range(count):
            k = self.support[j]
            column = self.factor + j * count
            row = self.row(k)
            for i in range(j, count):
                other = self.support[i]
                column[i] = row[other // copies] if (other - k) % copies == 0 else 0  # responses are not coupled
                identity = 1 if i == j else 0
                column[i] += across * (identity - self.point[k] * self.point[other] / square)
            # With a singular Hessian the step is then very long, and ends at a kink.
            column[j] += penalty.ridge + SUPPORT_DAMPING * (row[k // copies] + across) + LEAST_PIVOT
            descent = -self.gradient[k] - (penalty.ridge + across) * self.point[k]
            self.trial[j] = steepest_descent(penalty.coordinates + k, penalty.l1, self.point[k], descent)
        self.work += count * count * (ROW_OVERHEAD + <double>count / FACTORING_SPEED)
        if count == 0 or cholesky(count, self.factor, count, 1):
            return 0
        solve_lower(count, self.factor, count, 1, self.trial)
        solve_upper(count, self.factor, count, self.trial)
        zero(penalty.size, self.newton)
        for j in range(count):
            self.newton[self.support[j]] = self.trial[j]
        return self.search(sqrt(square))

    cdef int search(self, double norm) except -1 nogil:
        """Take as much of the Newton step as lowers the objective, stopping each coefficient at its kink."""
        cdef const SparsePenalty* penalty = &self.penalty
        cdef Py_ssize_t k, _
        cdef Py_ssize_t size = penalty.size
        cdef const double* z = self.point
        cdef double first_kink = PAST_KINK * coordinate_kink(penalty, z, self.newton).length
        cdef double length = 1
        cdef double target, model_change
        for _ in range(MOST_SEARCH_STEPS):
            zero(size, self.image)
            for k in range(size):
                target = short_of_kinks(penalty.coordinates + k, penalty.l1, z[k], z[k] + length * self.newton[k])
                self.trial[k] = target - z[k]
                self.add_row(k, self.trial[k], self.image)
            model_change = short_dot(size, self.trial, self.gradient) + short_dot(size, self.trial, self.image) / 2
            if model_change + sparse_change(penalty, z, norm, self.trial) < 0:
                short_axpy(size, 1, self.trial, self.point)
                short_axpy(size, 1, self.image, self.gradient)
                break
            length = first_kink if length > first_kink else length / SEARCH_DIVISOR
        return 0
