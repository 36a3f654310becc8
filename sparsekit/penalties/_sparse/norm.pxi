# The sparse group lasso with bounds on each coefficient, as the solver sees it.
# Uses: _regularizer.pxi, _block/update.pxi, _group_lasso.pxi, _sparse/formula.pxi, _sparse/block.pxi
#
# A term's face is the set of its coefficients that are at no kink and no bound. There the absolute values are linear,
# so the Hessian is the group lasso's. A term without faces, such as a single unbounded coefficient, is a group lasso
# whose threshold is the sum of the two strengths, and is solved as one.

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, sqrt
from libc.stdint cimport uint64_t

from sparsekit._core.vector cimport short_dot


@cython.final
cdef class SparseGroupNorm(Regularizer):
    """The sparse group lasso. A term's `own` is the place of its first entry in `coordinates`, which may move."""

    cdef double mix
    cdef double lam
    cdef const double[:, ::1] table  # its rows are named in formula.pxi
    cdef const Py_ssize_t[::1] starts  # each group's first column in the table
    cdef Py_ssize_t split
    cdef Coordinate* coordinates  # for the coefficients of every adopted term, in order
    cdef Py_ssize_t n_coordinates
    cdef SparseBlock block

    def __init__(self, double l1_ratio, double mix, table, starts, Py_ssize_t split):
        self.l1_ratio = l1_ratio
        self.is_convex = True
        self.mix = mix
        self.table = table
        self.starts = starts
        self.split = split
        self.block = SparseBlock()

    cdef inline void read_column(self, Py_ssize_t j, Coordinate* coordinate) noexcept nogil:
        """Give a coordinate the weight and the bounds of the table's column j, in the solver's units."""
        coordinate.weight = self.table[STRENGTH_ROW, j]
        coordinate.floor = coordinate.lower = self.table[LOWER_ROW, j] / self.table[UNIT_ROW, j]
        coordinate.ceiling = coordinate.upper = self.table[UPPER_ROW, j] / self.table[UNIT_ROW, j]

    cdef int adopt(self, Term* term) except -1:
        cdef Py_ssize_t first = self.n_coordinates
        self.n_coordinates += term.size
        self.reserve(&self.coordinates, self.n_coordinates, sizeof(Coordinate))
        term.own = <void*>first
        if term.index < 0:  # the intercept's coordinates keep their weights of zero
            return 0
        cdef Py_ssize_t k
        cdef Py_ssize_t group = term.index // self.split
        cdef Py_ssize_t responses = term.size // (self.starts[group + 1] - self.starts[group])
        cdef bint threshold_covers_l1 = term.size == 1 and term.weight != 0
        cdef Coordinate* coordinate
        for k in range(term.size):
            coordinate = self.coordinates + first + k
            self.read_column(self.starts[group] + k // responses, coordinate)
            if coordinate.weight > 0 and not threshold_covers_l1:
                term.has_faces = True
            if coordinate.lower > -INFINITY or coordinate.upper < INFINITY:
                term.has_faces = True
        if term.has_faces:
            self.has_faces = True
        return 0

    def hold_zeros(self, const double[::1] x):
        cdef Py_ssize_t k
        cdef Coordinate* coordinate
        for k in range(self.n_coordinates):
            coordinate = self.coordinates + k
            if x is not None and x[k] == 0 and coordinate.weight > 0:
                coordinate.lower = coordinate.upper = 0
            else:
                coordinate.lower = coordinate.floor
                coordinate.upper = coordinate.ceiling

    cdef inline SparsePenalty penalty_on(self, const Term* term) noexcept nogil:
        cdef double t = self.lam * self.l1_ratio * (1 - self.mix) * term.weight
        cdef Coordinate* coordinates = self.coordinates + <Py_ssize_t>term.own
        return SparsePenalty(size=term.size, t=t, l1=self.lam, ridge=term.ridge, coordinates=coordinates)

    cdef void set_lambda(self, Term* term, double lam) noexcept nogil:
        """Set the threshold to the radius of the largest ball in the subdifferential at zero.

        A term of weight 0 has no threshold: its faces alone hold it at zero.
        """
        self.lam = lam
        term.ridge = lam * term.weight * (1 - self.l1_ratio)
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef double least = penalty.coordinates[0].weight
        cdef Py_ssize_t k
        for k in range(1, term.size):
            least = min(least, penalty.coordinates[k].weight)
        term.threshold = penalty.t + penalty.l1 * least if term.weight > 0 else 0

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef double square = short_dot(term.size, x, x)
        if square == 0:
            return 0
        return penalty.t * sqrt(square) + term.ridge * square / 2 + l1_value(&penalty, x)

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        return sparse_change(&penalty, x, norm, dx)

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        if not term.has_faces:
            return norm_violation(term, term.threshold, x, gradient, scale)
        cdef SparsePenalty penalty = self.penalty_on(term)
        return scaled_violation(sparse_violation(&penalty, x, gradient), scale)

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        if not term.has_faces:
            return norm_stays_zero(term, gradient, margin)
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef double radius = (1 - margin) * penalty.t
        cdef double square = 0
        cdef double miss
        cdef Py_ssize_t k
        for k in range(term.size):
            miss = steepest_descent(penalty.coordinates + k, (1 - margin) * penalty.l1, 0, -gradient[k])
            square += miss * miss
        return term.threshold > 0 and square <= radius * radius

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        if term.has_faces:
            return self.block.step(self.penalty_on(term), spectrum, x, gradient, dx)
        block_step(spectrum, x, gradient, term.threshold, term.ridge, dx, work)
        return 0

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        cdef double t = self.penalty_on(term).t if term.has_faces else term.threshold
        return norm_curvature(t, term.ridge, norm)

    cdef void add_slope(self, const Term* term, const double* x, double norm, double* out) noexcept nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef double stiffness = term.ridge + penalty.t / norm
        cdef double l1_slope
        cdef Py_ssize_t k
        for k in range(term.size):
            l1_slope = copysign(penalty.l1 * penalty.coordinates[k].weight, x[k]) if x[k] != 0 else 0
            out[k] += stiffness * x[k] + l1_slope

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef Kink at_zero = Regularizer.first_kink(self, term, x, norm, dx)
        if not term.has_faces:
            return at_zero
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef Kink of_coefficient = coordinate_kink(&penalty, x, dx)
        return of_coefficient if of_coefficient.length < at_zero.length else at_zero

    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil:
        """Stop each coefficient at its own kink, and let the others go on."""
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef Py_ssize_t k
        cdef double target
        for k in range(term.size):
            if kink.place == ZERO_KINK:
                target = 0
            elif kink.place == k:
                target = x[k] + dx[k] * PAST_KINK
            else:
                target = x[k] + dx[k]
            dx[k] = short_of_kinks(penalty.coordinates + k, penalty.l1, x[k], target) - x[k]

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef Py_ssize_t k
        cdef uint64_t name = 0
        for k in range(term.size):
            name = extend_face_name(name, moves_freely(penalty.coordinates + k, penalty.l1, x[k]))
        face[0] = name
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef Py_ssize_t k
        cdef Py_ssize_t count = 0
        for k in range(term.size):
            if moves_freely(penalty.coordinates + k, penalty.l1, x[k]):
                count += 1
        return count

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef Py_ssize_t k
        cdef bint leaves = False
        for k in range(term.size):
            if dx[k] != 0 and not moves_freely(penalty.coordinates + k, penalty.l1, x[k]):
                dx[k] = 0
                leaves = True
        return leaves

    cdef void limit_guess(self, const Term* term, const double* last, double* x) noexcept nogil:
        cdef SparsePenalty penalty = self.penalty_on(term)
        cdef Py_ssize_t k
        for k in range(term.size):
            x[k] = short_of_kinks(penalty.coordinates + k, penalty.l1, last[k], x[k])

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        cdef const Coordinate* coordinates = self.penalty_on(term).coordinates
        cdef Py_ssize_t k
        for k in range(term.size):
            x[k] = within_bounds(coordinates + k, x[k])
        return 0

    def find_multipliers(self, starts, table, descents, solutions, weights, lambdas, double share, norms):
        """Return the multipliers. The `norms` are left alone, since they allow for the bounds already."""
        by_solution = np.hsplit(descents, len(lambdas))
        return [self.multipliers(starts, table, own.ravel(), solution, weights, lam)
                for own, solution, lam in zip(by_solution, solutions, lambdas)]

    cdef tuple multipliers(self, const Py_ssize_t[::1] starts, const Py_ssize_t[:, ::1] table,
                           const double[::1] descents, const double[::1] solution, const double[::1] weights,
                           double lam):
        """Return the places and the values of one solution's multipliers, with the arguments of `find_multipliers`.

        A bound's multiplier is the part of the steepest descent that the bound removes.
        """
        cdef Py_ssize_t i, j, k, term, group, first, width, responses, place
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t[::1] places = np.empty(starts[starts.shape[0] - 1], np.intp)
        cdef double[::1] values = np.empty(places.shape[0])
        cdef const double* x
        cdef double square, stiffness, coefficient, descent, removed
        cdef Coordinate bounded, unbounded
        unbounded.lower = -INFINITY
        unbounded.upper = INFINITY
        for i in range(table.shape[0]):
            term = table[i, TERM_INDEX]
            group = term // self.split
            first = self.starts[group]
            width = self.starts[group + 1] - first
            responses = (starts[term + 1] - starts[term]) // width
            square = 0
            if table[i, SOLUTION_PLACE]:
                x = &solution[table[i, SOLUTION_PLACE]]
                square = short_dot(width * responses, x, x)
            stiffness = 0
            if square > 0:
                stiffness = lam * weights[term] * (1 - self.l1_ratio + self.l1_ratio * (1 - self.mix) / sqrt(square))
            for k in range(responses):
                for j in range(width):
                    place = j * responses + k
                    coefficient = x[place] if square > 0 else 0
                    descent = descents[table[i, DESCENT_PLACE] + place * table[i, DESCENT_STRIDE]]
                    descent -= stiffness * coefficient
                    self.read_column(first + j, &bounded)
                    unbounded.weight = bounded.weight
                    removed = (steepest_descent(&unbounded, lam, coefficient, descent)
                               - steepest_descent(&bounded, lam, coefficient, descent))
                    if removed != 0:
                        places[count] = starts[term] + k * width + j
                        values[count] = removed / self.table[UNIT_ROW, first + j]
                        count += 1
        return np.array(places[:count]), np.array(values[:count])
