# The block update over a polyhedron, and the optimality conditions there.
#
# The update is proximal Newton. A step is first tried on the last face. If that is not the right one, it is solved in
# the dual, as a pinball least squares on the binding rows from their last multipliers. The Hessian is taken at a
# feasible point and backtracking stays between feasible points, so the update can stop at any time, and a singular
# block does not trouble it.

# Eigenvalues are raised to this share of the largest, which damps the update but does not move its fixed point.
cdef double DAMPING = 1e-9
# A point whose pull on its own gradient is under this share of the threshold may be only what a cancellation left.
cdef double NEGLIGIBLE = 1e-9
cdef double OUTSIDE = 1e-11  # infeasibility, over ||b||, that is more than rounding


cpdef double polyhedral_cost(double size, double rows) noexcept nogil:
    """Of one step in the dual over that many constraints, in float64 entries read from cache."""
    return 3000 + size * (12 * rows + min(rows, 4 * size) * (40 + 4 * size))


cdef inline double face_cost(double size, double rows, double dimension) noexcept nogil:
    return 1000 + size * (4 * rows + (size + dimension / 2) * (dimension + 6))


cdef inline void turn(const Spectrum* spectrum, const double* x, double* out) noexcept nogil:
    """As `to_eigenbasis`, for a term with constraints."""
    if spectrum.copies == 1 and spectrum.order > 3:
        span_dots(spectrum.order, spectrum.order, spectrum.vectors, x, out)
    else:
        to_eigenbasis(spectrum, x, out)


cdef int solve_definite(Py_ssize_t order, double* lower, double* x) except -1 nogil:
    """By Cholesky's method in place, on a lower triangle stored by rows. False if the matrix is nearly singular."""
    cdef Py_ssize_t i, j
    cdef double* row
    cdef double pivot, unpolled = 0
    for i in range(order):
        poll_interrupt(&unpolled, <double>i * i)
        row = lower + i * order
        for j in range(i):
            row[j] = (row[j] - short_dot(j, row, lower + j * order)) * lower[j * order + j]
        pivot = row[i] - short_dot(i, row, row)
        if not pivot > 1e-8 * row[i] > 0:
            return False
        row[i] = 1 / sqrt(pivot)
        x[i] = (x[i] - short_dot(i, row, x)) * row[i]
    for i in range(order - 1, -1, -1):
        x[i] *= lower[i * order + i]
        short_axpy(i, -x[i], lower + i * order, x)
    return True


@cython.final
cdef class PolyhedralBlock(Arena):
    cdef Regions regions
    cdef double* memory
    cdef double* root
    cdef Py_ssize_t size
    cdef double t
    cdef double work     # of the last update
    cdef double removal  # the violation that it removed, if that came for nothing; otherwise negative
    # In the eigenbasis: curvatures, the iterate, the smooth part's gradient there, and a direction.
    cdef double* s
    cdef double* position
    cdef double* slope
    cdef double* turned
    # In coordinates.
    cdef double* point
    cdef double* pull
    cdef double* delta
    cdef double* spare

    def __init__(self, Regions regions):
        self.regions = regions

    cdef int carve(self, Py_ssize_t size) except -1 nogil:
        if size == self.size:
            return 0
        self.doubles(&self.memory, 8 * size)
        cdef double* at = self.memory
        self.size, self.s, self.position, self.slope, self.turned = size, at, at + size, at + 2 * size, at + 3 * size
        self.point, self.pull, self.delta, self.spare = at + 4 * size, at + 5 * size, at + 6 * size, at + 7 * size
        return 0

    cdef double violation(self, Region* region, const double* x, const double* gradient, double t, double ridge,
                          double bound) except -1 nogil:
        """With the best multipliers: the norm of what is left of the gradient, plus their complementary slackness.

        At zero the penalty's part is left in, and the search may stop once the norm is under `bound`.
        """
        cdef Py_ssize_t i
        cdef double square = short_dot(region.size, x, x), stiffness = ridge + t / sqrt(square) if square > 0 else 0
        self.carve(region.size)
        for i in range(region.size):
            self.pull[i] = -gradient[i] - stiffness * x[i]
        return (self.regions.nearest(region, x, self.pull, NULL, True, bound if square == 0 else 0, self.delta)
                + self.regions.slackness(region, x))

    cdef double pull_at_zero(self, Region* region, const double* gradient, double bound) except -1 nogil:
        self.carve(region.size)
        zero(region.size, self.point)
        return self.violation(region, self.point, gradient, 0, 0, bound)

    cdef int step(self, Region* region, const Spectrum* spectrum, const double* x, const double* gradient, double t,
                  double ridge, double* step) except -1 nogil:
        """As `block_step`, but x + step stays in the region."""
        cdef Py_ssize_t i, _, size = region.size
        cdef double largest = 0, gain = 0, norm = sqrt(short_dot(size, x, x))
        self.carve(size)
        self.t, self.work, self.removal = t, 0, -1
        for i in range(spectrum.order):
            largest = max(largest, spectrum.values[i])
        copy(size, x, self.point)
        turn(spectrum, x, self.position)
        turn(spectrum, gradient, self.slope)
        for i in range(size):
            self.s[i] = spectrum.values[i if spectrum.copies == 1 else i // spectrum.copies]
            self.s[i] = max(self.s[i], DAMPING * largest, 1e-200) + ridge
            self.slope[i] += ridge * self.position[i]
            gain += self.position[i] * (self.s[i] * self.position[i] / 2 - self.slope[i])
        # Only a point no better than zero calls for the test of zero.
        if (t == 0 or (gain > t * norm and (largest + ridge) * norm > NEGLIGIBLE * t)
                or self.leave_zero(region, spectrum)):
            for _ in range(8):
                if self.newton(region, spectrum) < 0.05:
                    break
        for i in range(size):
            step[i] = self.point[i] - x[i]
        return 0

    cdef double removed(self, Region* region, const Spectrum* spectrum, const double* x,
                        const double* step) except -1 nogil:
        """About the violation that the last step, from an x that is not zero, removed.

        That is the change in the objective's gradient, less what the multipliers absorb.
        """
        if self.removal >= 0:
            return self.removal
        cdef Py_ssize_t i, size = self.size
        cdef double norm = sqrt(short_dot(size, x, x)), reached = sqrt(short_dot(size, self.point, self.point))
        turn(spectrum, step, self.turned)
        for i in range(size):
            self.turned[i] *= self.s[i]
        from_eigenbasis(spectrum, self.turned, self.pull)
        if reached > 0:
            for i in range(size):
                self.pull[i] += self.t * (self.point[i] / reached - x[i] / norm)
            self.regions.find_face(region)
            keep_on_face(region, self.pull)
        return sqrt(short_dot(size, self.pull, self.pull))

    cdef int leave_zero(self, Region* region, const Spectrum* spectrum) except -1 nogil:
        """Go to zero; if that is not optimal, go on along the steepest feasible direction and return True."""
        cdef Py_ssize_t i, blocker, size = self.size
        cdef double norm, curvature = 0
        for i in range(size):
            self.slope[i] -= self.s[i] * self.position[i]
            self.position[i], self.point[i], self.turned[i] = 0, 0, -self.slope[i]
        from_eigenbasis(spectrum, self.turned, self.pull)
        self.work += polyhedral_cost(size, region.m) / 2
        norm = self.regions.nearest(region, NULL, self.pull, NULL, True, self.t, self.delta)
        if not norm > self.t:
            return False
        self.regions.settle(region, self.delta)
        turn(spectrum, self.delta, self.turned)
        for i in range(size):
            curvature += self.s[i] * self.turned[i] * self.turned[i]
        if curvature > 0:
            self.advance(min(norm * (norm - self.t) / curvature,
                             self.regions.reach(region, NULL, self.delta, &blocker)))
        return short_dot(size, self.point, self.point) > 0

    cdef double newton(self, Region* region, const Spectrum* spectrum) except -1 nogil:
        """Take one step, and return its size relative to the point; 0 if another would not help."""
        cdef Py_ssize_t _, size = self.size
        cdef double norm = sqrt(short_dot(size, self.position, self.position)), length = 1
        cdef double bend = self.t / norm if self.t > 0 else 0, inverse = 1 / norm if self.t > 0 else 0
        if not self.aim_on_face(region, spectrum, bend, inverse):
            self.removal = -1
            self.aim_in_dual(region, spectrum, bend, inverse)
        cdef double distance = sqrt(short_dot(size, self.delta, self.delta))
        if self.t == 0 or distance < 1e-5 * norm:  # the model is exact, or nearer than the objective can tell
            self.advance(1)
            return 0
        for _ in range(30):
            # From outside the region, the way back in may lead uphill.
            if self.change(length) < 0 or self.regions.infeasibility(region, self.point) > OUTSIDE:
                self.advance(length)
                return distance / norm if short_dot(size, self.point, self.point) > 0 else 0
            length /= 2
        return 0

    cdef void pull_after(self, double bend, double inverse) noexcept nogil:
        """Put in `spare` minus the model's gradient after the step `turned`."""
        cdef Py_ssize_t i
        cdef double kept = 1 - short_dot(self.size, self.position, self.turned) * inverse * inverse
        for i in range(self.size):
            self.spare[i] = -self.slope[i] - (self.s[i] + bend) * self.turned[i] - bend * kept * self.position[i]

    cdef int aim_on_face(self, Region* region, const Spectrum* spectrum, double bend, double inverse) except -1 nogil:
        """Set `delta` and `turned` to the Newton step on the last face. Returns whether it is that on the region."""
        self.regions.find_face(region)
        cdef Py_ssize_t i, j, size = self.size, free = size - region.face.rank
        cdef double square = short_dot(size, self.point, self.point), floor = INFINITY
        cdef const double* tangents = find_tangents(region, self.spare)
        for i in range(size):
            floor = min(floor, self.s[i])
        if tangents == NULL or square == 0 or not bend < 1e8 * floor:  # then the radial curvature would cancel
            return False
        self.doubles(&self.root, free * (size + free + 2))
        cdef double* turned_tangents = self.root
        cdef double* hessian = self.root + free * size
        cdef double* radial = hessian + free * free
        cdef double* amounts = radial + free
        zero(size, self.delta)
        zero(size, self.turned)
        cdef bint is_off = gap_to_face(region, self.point, self.delta) > 1e-28 * square
        if is_off:
            turn(spectrum, self.delta, self.turned)
        for i in range(free):
            turn(spectrum, tangents + i * size, turned_tangents + i * size)
            poll_interrupt(&self.regions.unpolled, 2.0 * size * spectrum.order)
        span_dots(free, size, turned_tangents, self.position, radial)
        for i in range(free):
            for j in range(size):
                self.spare[j] = self.s[j] * turned_tangents[i * size + j]
            span_dots(i + 1, size, turned_tangents, self.spare, hessian + i * free)
            radial[i] *= inverse
            short_axpy(i + 1, -bend * radial[i], radial, hessian + i * free)
            hessian[i * free + i] += bend
            poll_interrupt(&self.regions.unpolled, 2.0 * i * size)
        self.pull_after(bend, inverse)
        span_dots(free, size, turned_tangents, self.spare, amounts)
        if self.work == 0 and not is_off:
            self.removal = sqrt(short_dot(free, amounts, amounts))
        self.work += face_cost(size, region.m, free)
        for i in range(free):
            amounts[i] = -amounts[i]
        if not solve_definite(free, hessian, amounts):
            return False
        span_subtract(free, size, tangents, amounts, self.delta)
        span_subtract(free, size, turned_tangents, amounts, self.turned)
        # A step that cancels most of the point would leave mostly rounding.
        if not square + square_growth(size, self.point, self.delta) > 1e-2 * square:
            return False
        self.pull_after(bend, inverse)
        from_eigenbasis(spectrum, self.spare, self.pull)
        return self.regions.solves(region, self.point, self.delta, self.pull)

    cdef int aim_in_dual(self, Region* region, const Spectrum* spectrum, double bend, double inverse) except -1 nogil:
        """Set `delta` and `turned` to the Newton step."""
        cdef Py_ssize_t i, j, k, size = self.size, copies = spectrum.copies
        cdef double remainder = 0, stretch = 0
        cdef double* scales = self.turned
        cdef double* radial = self.delta
        self.doubles(&self.root, size * size)
        # The Hessian is D - bend u u', with D = diag(s + bend).
        # Its inverse is R R' for R = D^(-1/2) (I + stretch w w'), where w is `radial`.
        for i in range(size):
            scales[i] = 1 / sqrt(self.s[i] + bend)
            radial[i] = scales[i] * self.position[i] * inverse
            remainder += self.s[i] * radial[i] * radial[i]
            self.pull[i] = -scales[i] * (self.slope[i] + bend * self.position[i])
        if self.t > 0:
            stretch = (1 / sqrt(remainder) - 1) / short_dot(size, radial, radial)
        axpy(size, stretch * short_dot(size, radial, self.pull), radial, self.pull)
        zero(size * size, self.root)
        for i in range(size):
            k = i % copies
            for j in range(spectrum.order):
                self.root[i * size + j * copies + k] = (
                    spectrum.vectors[j * spectrum.order + i // copies] * scales[j * copies + k])
            axpy(size, stretch * short_dot(size, radial, self.root + i * size), radial, self.root + i * size)
        self.work += polyhedral_cost(size, region.m)
        self.regions.nearest(region, self.point, self.pull, self.root, False, 0, self.delta)

        copy(size, self.point, self.spare)
        axpy(size, 1, self.delta, self.spare)
        self.regions.settle(region, self.spare)
        for i in range(size):
            self.delta[i] = self.spare[i] - self.point[i]
        turn(spectrum, self.delta, self.turned)
        return 0

    cdef double change(self, double length) noexcept nogil:
        """In the objective, for that much of the direction."""
        cdef Py_ssize_t i
        cdef double smooth = 0, growth = 0, square = short_dot(self.size, self.position, self.position), dx
        for i in range(self.size):
            dx = length * self.turned[i]
            smooth += dx * (self.slope[i] + self.s[i] * dx / 2)
            growth += dx * (2 * self.position[i] + dx)
        return smooth + self.t * growth / (sqrt(square) + sqrt(max(square + growth, 0)))

    cdef void advance(self, double length) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            self.point[i] += length * self.delta[i]
            self.position[i] += length * self.turned[i]
            self.slope[i] += length * self.s[i] * self.turned[i]
