# The group lasso's block update over a polyhedron, and the optimality conditions there.
# Uses: _block/spectrum.pxi, _group_lasso.pxi, _constrained/small_algebra.pxi
#
# The update is proximal Newton. In the eigenbasis, at a point with the unit direction u and the norm h, the objective
# has the Hessian diag(s) + (t / h) (I - u u'). A step is first tried on the last face. If that is not the right one, it
# is solved in the dual, as a pinball least squares on the binding rows from their last multipliers. The Hessian is
# taken at a feasible point and backtracking stays between feasible points, so the update can stop at any time, and a
# singular block does not trouble it.

cimport cython
from libc.math cimport INFINITY, sqrt

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport axpy, short_axpy, short_dot
from sparsekit._polyhedral.span cimport span_dots, span_subtract
from sparsekit.constraints._regions cimport Region, Regions, find_tangents, gap_to_face, keep_on_face

# These were all chosen by hand.
cdef enum:
    MOST_NEWTON_STEPS = 8  # in one update
    MOST_HALVINGS = 30     # of one step
cdef double LAST_NEWTON_STEP = 0.05  # a step shorter than this share of the point ends the update
cdef double UNTESTED_STEP = 1e-5     # the objective cannot judge a step shorter than this share, so it is just taken
# Eigenvalues are raised to this share of the largest, which damps the update but does not move its fixed point.
cdef double DAMPING = 1e-9
cdef double LEAST_CURVATURE = 1e-200  # and to this, in case all are zero
# A point that moves its own gradient by under this share of the threshold may be only what a cancellation left.
cdef double NEGLIGIBLE = 1e-9
cdef double OUTSIDE = 1e-11           # an infeasibility above this is more than rounding
cdef double MOST_ANISOTROPY = 1e8     # with t / h this far above an eigenvalue, the curvature along u would cancel
cdef double ON_FACE_SQUARE = 1e-28    # a point is on its face if its squared distance is below this share of its own
cdef double LEAST_KEPT_SQUARE = 1e-2  # a step on the face that keeps less of ||x||^2 would leave mostly rounding


cpdef double polyhedral_cost(double size, double rows) noexcept nogil:
    """Return the cost of one step in the dual over that many constraints, in float64 entries read from cache.

    It counts an overhead, several readings of all the rows, and the active-set method on those that it holds.
    """
    return 3000 + size * (12 * rows + min(rows, 4 * size) * (40 + 4 * size))


cdef inline double face_cost(double size, double rows, double dimension) noexcept nogil:
    """Return the cost of one step on a face: an overhead, a check of all the rows, and the Hessian on the face."""
    return 1000 + size * (4 * rows + (size + dimension / 2) * (dimension + 6))


@cython.final
cdef class PolyhedralBlock(Arena):
    """The state of one update. It also finds violations, which need the same projections."""

    cdef Regions regions
    cdef Py_ssize_t size
    cdef double t
    cdef double across        # t / h at the point, or 0 without a threshold
    cdef double inverse_norm  # 1 / h, or 0 without a threshold
    cdef double work          # the cost of the update so far
    cdef double removal       # the violation that it removed, if that came for nothing; otherwise negative
    cdef double unpolled      # the work since Ctrl-C was last looked for
    cdef double* matrices     # room for the matrices of one Newton step
    cdef double* memory       # it holds the vectors below, which have the term's size
    # These are in the eigenbasis.
    cdef double* s            # the curvatures, with the ridge
    cdef double* rotated_point
    cdef double* gradient     # the gradient at the point of the loss's model and the ridge
    cdef double* rotated_delta
    # These are in the term's own coordinates, unless a method says otherwise.
    cdef double* point        # the iterate
    cdef double* descent      # minus a gradient
    cdef double* delta        # the direction of a step
    cdef double* spare

    def __init__(self, Regions regions):
        self.regions = regions

    cdef int set_size(self, Py_ssize_t size) except -1 nogil:
        if size == self.size:
            return 0
        self.doubles(&self.memory, 8 * size)
        self.size = size
        self.s = self.memory
        self.rotated_point = self.s + size
        self.gradient = self.rotated_point + size
        self.rotated_delta = self.gradient + size
        self.point = self.rotated_delta + size
        self.descent = self.point + size
        self.delta = self.descent + size
        self.spare = self.delta + size
        return 0

    cdef double violation(self, Region* region, const double* x, const double* gradient, double t, double ridge,
                          double bound) except -1 nogil:
        """Return the norm of what the best multipliers leave of the gradient, plus their complementary slackness.

        At zero the threshold is not subtracted, and the search may stop once the norm is under `bound`.
        """
        cdef Py_ssize_t i
        cdef double square = short_dot(region.size, x, x)
        cdef double stiffness = ridge + t / sqrt(square) if square > 0 else 0
        if square != 0:
            bound = 0
        self.set_size(region.size)
        for i in range(region.size):
            self.descent[i] = -gradient[i] - stiffness * x[i]
        cdef double left = self.regions.project_on_tangent_cone(region, x, self.descent, bound, self.delta)
        return left + self.regions.slackness(region, x)

    cdef double descent_at_zero(self, Region* region, const double* gradient, double bound) except -1 nogil:
        """Return the norm of the steepest feasible descent from zero, or any bound on it that is under `bound`."""
        self.set_size(region.size)
        zero(region.size, self.point)
        return self.violation(region, self.point, gradient, 0, 0, bound)

    cdef double step(self, Region* region, const Term* term, const Spectrum* spectrum, const double* x,
                     const double* gradient, double* dx) except -1 nogil:
        """Do as `block_step` does, but keep x + dx in the region. Return the work that this took."""
        cdef Py_ssize_t i, _
        cdef Py_ssize_t size = region.size
        cdef double t = term.threshold
        cdef double norm = sqrt(short_dot(size, x, x))
        cdef double largest = 0
        cdef double gain = 0  # by how much the smooth part is lower at x than at zero
        self.set_size(size)
        self.t = t
        self.work = 0
        self.removal = -1
        for i in range(spectrum.order):
            largest = max(largest, spectrum.values[i])
        copy(size, x, self.point)
        rotate(spectrum, x, self.rotated_point)
        rotate(spectrum, gradient, self.gradient)
        for i in range(size):
            self.s[i] = max(eigenvalue_of(spectrum, i), DAMPING * largest, LEAST_CURVATURE) + term.ridge
            self.gradient[i] += term.ridge * self.rotated_point[i]
            gain += self.rotated_point[i] * (self.s[i] * self.rotated_point[i] / 2 - self.gradient[i])
        cdef bint beats_zero = gain > t * norm and (largest + term.ridge) * norm > NEGLIGIBLE * t
        if t == 0 or beats_zero or self.leave_zero(region, spectrum):
            for _ in range(MOST_NEWTON_STEPS):
                if self.newton(region, spectrum) < LAST_NEWTON_STEP:
                    break
        for i in range(size):
            dx[i] = self.point[i] - x[i]
        return self.work

    cdef double removed_violation(self, Region* region, const Spectrum* spectrum, const double* x,
                                  const double* dx) except -1 nogil:
        """Return an estimate of the violation that the last `step` removed, from an x that is not zero.

        That is the change in the objective's gradient, less what the multipliers absorb.
        """
        if self.removal >= 0:
            return self.removal
        cdef Py_ssize_t i
        cdef Py_ssize_t size = self.size
        cdef double old_norm = sqrt(short_dot(size, x, x))
        cdef double new_norm = sqrt(short_dot(size, self.point, self.point))
        cdef double* change = self.descent
        rotate(spectrum, dx, self.rotated_delta)
        for i in range(size):
            self.rotated_delta[i] *= self.s[i]
        from_eigenbasis(spectrum, self.rotated_delta, change)
        if new_norm > 0:
            for i in range(size):
                change[i] += self.t * (self.point[i] / new_norm - x[i] / old_norm)
            self.regions.find_face(region)
            keep_on_face(region, change)
        return sqrt(short_dot(size, change, change))

    cdef int leave_zero(self, Region* region, const Spectrum* spectrum) except -1 nogil:
        """Go to zero. If that is not optimal, go on along the steepest feasible direction and return True."""
        cdef Py_ssize_t i, blocker
        cdef Py_ssize_t size = self.size
        cdef double length
        cdef double curvature = 0
        for i in range(size):
            self.gradient[i] -= self.s[i] * self.rotated_point[i]
            self.rotated_delta[i] = -self.gradient[i]
        zero(size, self.rotated_point)
        zero(size, self.point)
        from_eigenbasis(spectrum, self.rotated_delta, self.descent)
        self.work += polyhedral_cost(size, region.m) / 2
        cdef double norm = self.regions.project_on_tangent_cone(region, NULL, self.descent, self.t, self.delta)
        if not norm > self.t:
            return False
        self.regions.snap_to_face(region, self.delta)
        rotate(spectrum, self.delta, self.rotated_delta)
        for i in range(size):
            curvature += self.s[i] * self.rotated_delta[i] * self.rotated_delta[i]
        if curvature > 0:
            length = norm * (norm - self.t) / curvature
            self.advance(min(length, self.regions.scan.longest_step(region, NULL, self.delta, &blocker)))
        return short_dot(size, self.point, self.point) > 0

    cdef double newton(self, Region* region, const Spectrum* spectrum) except -1 nogil:
        """Take one Newton step, and return its length relative to the point, or 0 if another would not help."""
        cdef Py_ssize_t _
        cdef Py_ssize_t size = self.size
        cdef double norm = sqrt(short_dot(size, self.rotated_point, self.rotated_point))
        self.across = self.t / norm if self.t > 0 else 0
        self.inverse_norm = 1 / norm if self.t > 0 else 0
        if not self.solve_on_face(region, spectrum):
            self.removal = -1
            self.solve_in_dual(region, spectrum)
        cdef double distance = sqrt(short_dot(size, self.delta, self.delta))
        if self.t == 0 or distance < UNTESTED_STEP * norm:  # without a threshold, the model is exact
            self.advance(1)
            return 0
        cdef double length = 1
        for _ in range(MOST_HALVINGS):
            # From outside the region, the way back in may lead uphill.
            if self.change(length) < 0 or self.regions.scan.infeasibility(region, self.point) > OUTSIDE:
                self.advance(length)
                return distance / norm if short_dot(size, self.point, self.point) > 0 else 0
            length /= 2
        return 0

    cdef void descent_after_step(self, double* out) noexcept nogil:
        """Set `out` to minus the gradient of the Newton model after the step `rotated_delta`, in the eigenbasis."""
        cdef Py_ssize_t i
        cdef double overlap = short_dot(self.size, self.rotated_point, self.rotated_delta)
        cdef double kept = 1 - overlap * self.inverse_norm * self.inverse_norm
        for i in range(self.size):
            out[i] = (-self.gradient[i] - (self.s[i] + self.across) * self.rotated_delta[i]
                      - self.across * kept * self.rotated_point[i])

    cdef int form_face_hessian(self, Py_ssize_t dimension, const double* tangents, double* hessian,
                               double* radial) except -1 nogil:
        """Fill the lower triangle of the Hessian along a face's tangents, which are rows in the eigenbasis.

        `radial` is scratch for the part of u along each tangent.
        """
        cdef Py_ssize_t i, j
        cdef Py_ssize_t size = self.size
        cdef double* row
        span_dots(dimension, size, tangents, self.rotated_point, radial)
        for i in range(dimension):
            row = hessian + i * dimension
            for j in range(size):
                self.spare[j] = self.s[j] * tangents[i * size + j]
            span_dots(i + 1, size, tangents, self.spare, row)
            radial[i] *= self.inverse_norm
            short_axpy(i + 1, -self.across * radial[i], radial, row)
            row[i] += self.across
            poll_interrupt(&self.unpolled, 2.0 * i * size)
        return 0

    cdef int solve_on_face(self, Region* region, const Spectrum* spectrum) except -1 nogil:
        """Set both deltas to the Newton step on the last face, and return whether it is the step on the region too."""
        self.regions.find_face(region)
        cdef Py_ssize_t i
        cdef Py_ssize_t size = self.size
        cdef Py_ssize_t dimension = size - region.face.rank
        cdef double square = short_dot(size, self.point, self.point)
        cdef const double* tangents = find_tangents(region, self.spare)
        cdef double smallest = INFINITY
        for i in range(size):
            smallest = min(smallest, self.s[i])
        if tangents == NULL or square == 0 or not self.across < MOST_ANISOTROPY * smallest:
            return False

        # The step first goes straight to the face, if the point is off it.
        zero(size, self.delta)
        zero(size, self.rotated_delta)
        cdef bint is_off_face = gap_to_face(region, self.point, self.delta) > ON_FACE_SQUARE * square
        if is_off_face:
            rotate(spectrum, self.delta, self.rotated_delta)

        # It then moves by some amount along each tangent.
        self.doubles(&self.matrices, dimension * (size + dimension + 2))
        cdef double* rotated_tangents = self.matrices
        cdef double* hessian = rotated_tangents + dimension * size
        cdef double* radial = hessian + dimension * dimension
        cdef double* amounts = radial + dimension
        for i in range(dimension):
            rotate(spectrum, tangents + i * size, rotated_tangents + i * size)
            poll_interrupt(&self.unpolled, 2.0 * size * spectrum.order)
        self.form_face_hessian(dimension, rotated_tangents, hessian, radial)
        self.descent_after_step(self.spare)
        span_dots(dimension, size, rotated_tangents, self.spare, amounts)
        cdef bint is_first_step = self.work == 0
        if is_first_step and not is_off_face:
            self.removal = sqrt(short_dot(dimension, amounts, amounts))
        self.work += face_cost(size, region.m, dimension)
        for i in range(dimension):
            amounts[i] = -amounts[i]  # because they are subtracted below
        if not solve_definite(dimension, hessian, amounts):
            return False
        span_subtract(dimension, size, tangents, amounts, self.delta)
        span_subtract(dimension, size, rotated_tangents, amounts, self.rotated_delta)

        if not square + square_growth(size, self.point, self.delta) > LEAST_KEPT_SQUARE * square:
            return False
        self.descent_after_step(self.spare)
        from_eigenbasis(spectrum, self.spare, self.descent)
        return self.regions.is_face_optimal(region, self.point, self.delta, self.descent)

    cdef int solve_in_dual(self, Region* region, const Spectrum* spectrum) except -1 nogil:
        """Set both deltas to the Newton step on the region.

        The Hessian is D - across * u u', with D = diag(s + across). Its inverse is R R' for
        R = D^(-1/2) (I + stretch * w w') and w = D^(-1/2) u. In terms of r, where delta = R r, the step is the feasible
        r nearest R' times minus the gradient.
        """
        cdef Py_ssize_t i, j, k
        cdef Py_ssize_t size = self.size
        cdef Py_ssize_t copies = spectrum.copies
        cdef double remainder = 0  # 1 - across * ||w||^2, in a form that does not cancel
        cdef double stretch = 0
        cdef double* scales = self.rotated_delta
        cdef double* w = self.delta
        cdef double* target = self.descent
        for i in range(size):
            scales[i] = 1 / sqrt(self.s[i] + self.across)
            w[i] = scales[i] * self.rotated_point[i] * self.inverse_norm
            remainder += self.s[i] * w[i] * w[i]
            target[i] = -scales[i] * (self.gradient[i] + self.across * self.rotated_point[i])
        if self.t > 0:
            stretch = (1 / sqrt(remainder) - 1) / short_dot(size, w, w)
        axpy(size, stretch * short_dot(size, w, target), w, target)

        # The root is R, rotated back so that it gives delta in the term's own coordinates.
        self.doubles(&self.matrices, size * size)
        cdef double* root = self.matrices
        cdef double* row
        zero(size * size, root)
        for i in range(size):
            row = root + i * size
            k = i % copies
            for j in range(spectrum.order):
                row[j * copies + k] = spectrum.vectors[j * spectrum.order + i // copies] * scales[j * copies + k]
            axpy(size, stretch * short_dot(size, w, row), w, row)
        self.work += polyhedral_cost(size, region.m)
        self.regions.nearest_step(region, self.point, target, root, self.delta)

        cdef double* new_point = self.spare
        copy(size, self.point, new_point)
        axpy(size, 1, self.delta, new_point)
        self.regions.snap_to_face(region, new_point)
        for i in range(size):
            self.delta[i] = new_point[i] - self.point[i]
        rotate(spectrum, self.delta, self.rotated_delta)
        return 0

    cdef double change(self, double length) noexcept nogil:
        """Return the change in the objective for a step of that length along the deltas."""
        cdef Py_ssize_t i
        cdef double square = short_dot(self.size, self.rotated_point, self.rotated_point)
        cdef double smooth = 0
        cdef double growth = 0
        cdef double dx
        for i in range(self.size):
            dx = length * self.rotated_delta[i]
            smooth += dx * (self.gradient[i] + self.s[i] * dx / 2)
            growth += dx * (2 * self.rotated_point[i] + dx)
        return smooth + self.t * growth / (sqrt(square) + sqrt(max(square + growth, 0)))

    cdef void advance(self, double length) noexcept nogil:
        """Take a step of that length along the deltas."""
        cdef Py_ssize_t i
        for i in range(self.size):
            self.point[i] += length * self.delta[i]
            self.rotated_point[i] += length * self.rotated_delta[i]
            self.gradient[i] += length * self.s[i] * self.rotated_delta[i]
