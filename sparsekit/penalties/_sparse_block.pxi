# The sparse group penalty on one term, and its block update.
#
# The update is coordinate descent on a quadratic bound above the norm. That alone is slow to change the term's length,
# so each pass ends with the exact minimum along the ray. Where the columns are too alike for either, a Newton step on
# the support follows. Only the rows of the Hessian whose coefficients move are ever formed.

cdef double AT_BOUND = 1 - 5e-14  # of a bound; steps reach it only up to rounding
cdef double BLOCK_SHARE = 0.05    # of its violation that an update may leave; the other terms' moves add as much


cdef struct Coordinate:
    double weight          # of its absolute value
    double floor, ceiling  # its bounds
    double lower, upper    # the same, or both 0 while it is held
    Py_ssize_t row         # where its row of the Hessian ends among those kept; 0 if it has none
    double fingerprint     # of the Hessian that the row came from


# t ||x|| + l1 * sum_k weight_k |x_k| + ridge ||x||^2 / 2, within the bounds.
cdef struct Mixture:
    Py_ssize_t size
    double t, l1, ridge
    Coordinate* at


cdef inline double unbalanced(const Coordinate* at, double l1, double x, double pull) noexcept nogil:
    """The part of a pull on one coefficient that neither its absolute value nor a bound resists."""
    # Signs are as good as random, so this is written without branches on them.
    cdef double strength = l1 * at.weight, slack = strength * (x == 0)
    pull -= copysign(strength - slack, x)
    slack = fabs(pull) - slack
    pull = copysign(slack + fabs(slack), pull) / 2
    if x >= AT_BOUND * at.upper:
        pull = min(pull, 0)
    if x <= AT_BOUND * at.lower:
        pull = max(pull, 0)
    return pull


cdef inline bint moves_freely(const Coordinate* at, double l1, double x) noexcept nogil:
    return ((x != 0) | (l1 * at.weight == 0)) & (AT_BOUND * at.lower < x) & (x < AT_BOUND * at.upper)


cdef inline double short_of_kinks(const Coordinate* at, double l1, double x, double target) noexcept nogil:
    """The target, or the first zero or bound on the way there from x."""
    if l1 * at.weight > 0 and not (target > 0 if x > 0 else x < 0 and target < 0):
        return 0
    return min(max(target, at.lower), at.upper)


cdef Kink coordinate_kink(const Mixture* mixture, const double* x, const double* dx) noexcept nogil:
    cdef Kink kink = Kink(INFINITY, -1)
    cdef Py_ssize_t k
    cdef double stop
    for k in range(mixture.size):
        if dx[k] != 0:
            stop = short_of_kinks(mixture.at + k, mixture.l1, x[k], copysign(INFINITY, dx[k]))
            if (stop - x[k]) / dx[k] < kink.length:
                kink = Kink((stop - x[k]) / dx[k], k)
    return kink


cdef double mixture_violation(const Mixture* mixture, const double* x, const double* gradient) noexcept nogil:
    """Negative at a zero that has room, and NaN if the gradient is."""
    cdef double square = short_dot(mixture.size, x, x), total = 0, miss, pull
    cdef double stiffness = mixture.ridge + mixture.t / sqrt(square) if square > 0 else 0
    cdef Py_ssize_t k
    for k in range(mixture.size):
        pull = -gradient[k] - stiffness * x[k]
        miss = unbalanced(mixture.at + k, mixture.l1, x[k], pull)
        total += miss * miss
    return sqrt(total) - (mixture.t if square == 0 else 0)


cdef double weighted_length(const Mixture* mixture, const double* x) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(mixture.size):
        total += mixture.at[k].weight * fabs(x[k])
    return mixture.l1 * total


cdef double mixture_change(const Mixture* mixture, const double* x, double norm, const double* dx) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(mixture.size):
        total += mixture.at[k].weight * (
            copysign(1, x[k]) * dx[k] if x[k] * (x[k] + dx[k]) > 0 else fabs(x[k] + dx[k]) - fabs(x[k]))
    return mixture.l1 * total + norm_change(mixture.size, x, norm, dx, mixture.t, mixture.ridge)


@cython.final
cdef class SparseBlock(Arena):
    cdef Mixture mixture
    cdef const Spectrum* spectrum
    cdef bint is_diagonal  # then it needs no rows
    cdef double fingerprint, work
    cdef double* rows
    cdef Py_ssize_t rows_used
    cdef double* memory
    cdef double* factor
    cdef Py_ssize_t* support
    # Over the term.
    cdef double* point
    cdef double* slope       # the loss's gradient there, and
    cdef double* zero_slope  # at zero
    cdef double* newton
    cdef double* trial
    cdef double* image
    cdef double* unit
    cdef double* turned

    cdef double step(self, Mixture mixture, const Spectrum* spectrum, const double* x, const double* gradient,
                     double* dx) except -1 nogil:
        """Fill dx, which removes most of the term's violation. Returns the work."""
        cdef Py_ssize_t k, passes, size = mixture.size
        cdef double goal = BLOCK_SHARE * mixture_violation(&mixture, x, gradient)
        self.begin(mixture, spectrum)
        copy(size, x, self.point)
        copy(size, gradient, self.slope)
        copy(size, gradient, self.zero_slope)
        for k in range(size):
            self.add_row(k, -x[k], self.zero_slope)
        zero(size, self.trial)
        if mixture_violation(&mixture, self.trial, self.zero_slope) <= 0:
            zero(size, self.point)
        elif mixture.t == 0 or self.rescale() or self.leave_zero():
            for passes in range(1, 13 + (0 if self.is_diagonal else size // 4)):
                self.sweep()
                if not (self.rescale() and mixture_violation(&mixture, self.point, self.slope) > goal):
                    break
                if passes > 2 + size // 8 and not self.is_diagonal:
                    self.solve_on_support()
        for k in range(size):
            dx[k] = self.point[k] - x[k]
        return self.work

    cdef int begin(self, Mixture mixture, const Spectrum* spectrum) except -1 nogil:
        cdef Py_ssize_t size = mixture.size
        self.mixture, self.spectrum, self.work, self.is_diagonal = mixture, spectrum, 0, spectrum.vectors == NULL
        # A new Hessian has new eigenvalues. Were it not so, old rows would only slow the descent.
        self.fingerprint = short_dot(spectrum.order, spectrum.values, spectrum.values) + spectrum.values[0]
        self.doubles(&self.memory, 8 * size)
        cdef double* at = self.memory
        self.point, self.slope, self.zero_slope, self.newton = at, at + size, at + 2 * size, at + 3 * size
        self.trial, self.image, self.unit, self.turned = at + 4 * size, at + 5 * size, at + 6 * size, at + 7 * size
        return 0

    cdef const double* row(self, Py_ssize_t k) except NULL nogil:
        """Of the Hessian, which the responses may share. The next call may move it."""
        cdef Py_ssize_t i, order = self.spectrum.order, copies = self.spectrum.copies
        if copies > 1:
            k -= k % copies
        cdef Coordinate* at = self.mixture.at + k
        if at.row == 0:
            at.row = self.rows_used = self.rows_used + order
            self.enlarge(&self.rows, self.rows_used, sizeof(double))
        elif at.fingerprint == self.fingerprint:
            return self.rows + at.row - order
        zero(order * copies, self.unit)
        self.unit[k], at.fingerprint = 1, self.fingerprint
        to_eigenbasis(self.spectrum, self.unit, self.turned)
        for i in range(order):
            self.turned[i * copies] *= self.spectrum.values[i]
        from_eigenbasis(self.spectrum, self.turned, self.unit)
        for i in range(order):
            self.rows[at.row - order + i] = self.unit[i * copies]
        self.work += 2.0 * order * order * copies
        return self.rows + at.row - order

    cdef inline int add_row(self, Py_ssize_t k, double amount, double* out) except -1 nogil:
        if amount == 0:
            return 0
        cdef Py_ssize_t i, order = self.spectrum.order, copies = self.spectrum.copies
        if self.is_diagonal:
            out[k] += amount * self.spectrum.values[k // copies]
            return 0
        cdef const double* row = self.row(k)
        self.work += 10 + order
        if copies == 1:
            short_axpy(order, amount, row, out)
            return 0
        out += k % copies
        for i in range(order):
            out[i * copies] += amount * row[i]
        return 0

    cdef bint rescale(self) noexcept nogil:
        """Go to the minimum along the ray through the point. Returns False, and stays, if that is zero."""
        cdef const Mixture* mixture = &self.mixture
        cdef Py_ssize_t k, size = mixture.size
        cdef const double* z = self.point
        cdef double square = short_dot(size, z, z), curvature = mixture.ridge * square, growth
        cdef double rise = short_dot(size, z, self.slope) + mixture.t * sqrt(square) + curvature
        for k in range(size):
            curvature += z[k] * (self.slope[k] - self.zero_slope[k])
        if square == 0 or not curvature > 0:
            return square > 0 and mixture.t == 0
        growth = -(rise + weighted_length(mixture, z)) / curvature
        if not growth > -1 + 1e-9:
            return mixture.t == 0
        for k in range(size if growth > 0 else 0):
            if not mixture.at[k].lower <= (1 + growth) * z[k] <= mixture.at[k].upper:
                growth = max((mixture.at[k].upper if z[k] > 0 else mixture.at[k].lower) / z[k] - 1, 0)
        for k in range(size):
            self.point[k] += growth * z[k]
            self.slope[k] += growth * (self.slope[k] - self.zero_slope[k])
        return True

    cdef int leave_zero(self) except -1 nogil:
        """Start again from zero, in the steepest direction. Returns whether that leads anywhere."""
        cdef const Mixture* mixture = &self.mixture
        cdef Py_ssize_t k, size = mixture.size
        zero(size, self.image)
        for k in range(size):
            self.trial[k] = unbalanced(mixture.at + k, mixture.l1, 0, -self.zero_slope[k])
            self.add_row(k, self.trial[k], self.image)
        cdef double square = short_dot(size, self.trial, self.trial), length = 0, bound
        cdef double curvature = short_dot(size, self.trial, self.image) + mixture.ridge * square
        if curvature > 0:
            length = max((square - mixture.t * sqrt(square)) / curvature, 0)
        for k in range(size):
            if self.trial[k] != 0:
                bound = mixture.at[k].upper if self.trial[k] > 0 else mixture.at[k].lower
                length = min(length, bound / self.trial[k])
        for k in range(size):
            self.point[k], self.slope[k] = length * self.trial[k], self.zero_slope[k] + length * self.image[k]
        return short_dot(size, self.point, self.point) > 0

    cdef inline double bend(self) noexcept nogil:
        """The norm's curvature across the point."""
        return self.mixture.t / sqrt(short_dot(self.mixture.size, self.point, self.point)) if self.mixture.t else 0

    cdef int sweep(self) except -1 nogil:
        cdef const Mixture* mixture = &self.mixture
        cdef const Coordinate* at
        cdef Py_ssize_t k, copies = self.spectrum.copies
        cdef double stiffness = mixture.ridge + self.bend(), diagonal, target
        for k in range(mixture.size):
            at = mixture.at + k
            if self.point[k] == 0 and unbalanced(at, mixture.l1, 0, -self.slope[k]) == 0:
                continue
            diagonal = (self.spectrum.values if self.is_diagonal else self.row(k))[k // copies if copies > 1 else k]
            target = unbalanced(at, mixture.l1, 0, diagonal * self.point[k] - self.slope[k])
            if target != 0:
                target = target / (diagonal + stiffness) if diagonal + stiffness > 0 else self.point[k]
                target = min(max(target, at.lower), at.upper)
            self.add_row(k, target - self.point[k], self.slope)
            self.point[k] = target
        self.work += 20 * mixture.size
        return 0

    cdef int solve_on_support(self) except -1 nogil:
        """One Newton step in the coefficients that are at no kink."""
        cdef const Mixture* mixture = &self.mixture
        cdef Py_ssize_t i, j, k, count = 0, size = mixture.size, copies = self.spectrum.copies
        cdef double bend = self.bend(), square = short_dot(size, self.point, self.point)
        cdef const double* row
        cdef double* column
        self.indices(&self.support, size)
        for k in range(size):
            self.support[count] = k
            count += moves_freely(mixture.at + k, mixture.l1, self.point[k])
        self.enlarge(&self.factor, count * count, sizeof(double))
        for j in range(count):
            k, column = self.support[j], self.factor + j * count
            row = self.row(k)
            for i in range(j, count):
                column[i] = row[self.support[i] // copies] if (self.support[i] - k) % copies == 0 else 0
                column[i] += bend * ((i == j) - self.point[k] * self.point[self.support[i]] / square)
            # With a singular Hessian the step is then very long, and ends at a kink.
            column[j] += mixture.ridge + 1e-10 * (row[k // copies] + bend) + 1e-300
            self.trial[j] = unbalanced(mixture.at + k, mixture.l1, self.point[k],
                                       -self.slope[k] - (mixture.ridge + bend) * self.point[k])
        self.work += count * count * (10 + count / 20.0)
        if count == 0 or cholesky(count, self.factor, count, 1):
            return 0
        solve_lower(count, self.factor, count, 1, self.trial)
        solve_upper(count, self.factor, count, self.trial)
        zero(size, self.newton)
        for j in range(count):
            self.newton[self.support[j]] = self.trial[j]
        return self.search(sqrt(square))

    cdef int search(self, double norm) except -1 nogil:
        """Take as much of the Newton step as lowers the objective, stopping each coefficient at its kink."""
        cdef const Mixture* mixture = &self.mixture
        cdef Py_ssize_t k, _, size = mixture.size
        cdef const double* z = self.point
        cdef double length = 1, first = (1 + 1e-12) * coordinate_kink(mixture, z, self.newton).length
        for _ in range(12):
            zero(size, self.image)
            for k in range(size):
                self.trial[k] = short_of_kinks(mixture.at + k, mixture.l1, z[k], z[k] + length * self.newton[k]) - z[k]
                self.add_row(k, self.trial[k], self.image)
            if (short_dot(size, self.trial, self.slope) + short_dot(size, self.trial, self.image) / 2
                    + mixture_change(mixture, z, norm, self.trial) < 0):
                short_axpy(size, 1, self.trial, self.point)
                short_axpy(size, 1, self.image, self.slope)
                break
            length = first if length > first else length / 3
        return 0
