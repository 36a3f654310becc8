# The slopes that minimise the augmented Lagrangian for given values.
#
# No constraint holds two slopes, so each point has a problem of its own in d unknowns. It minimises, over its slope z,
#
#     curvature . z^2 / 2 + linear . z
#     + sigma / 2 * sum over its pairs of max(excess, 0)^2
#     + half the squared distance from z + normal / metric to the slope set, in the metric sigma * (1 + curvature),
#
# where a pair's excess is ``scale * violation + multiplier / (sigma * scale)``. This is convex and once differentiable,
# so semismooth Newton steps with a nearly exact line search solve it. The Hessian counts the pairs of positive excess.
#
# Uses: loops/slope_set.pxi, loops/slope_hessians.pxi

import time

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport short_axpy, short_dot

# These are chosen by hand.
cdef enum:
    MOST_SLOPE_STEPS = 50  # Newton steps for one point, besides those for each column
    SLOPE_STEPS_PER_COLUMN = 5
    MOST_LINE_STEPS = 40
    CHUNK_ENTRIES = 256  # a thread takes points whose Hessians have about this many entries at a time
    SCRATCH_PADDING = 24  # doubles that hold the tally of work, and keep threads off each other's cache lines

cdef double LINE_TOLERANCE = 0.01  # the share of its first derivative at which a line search ends
cdef double ABSOLUTE_GRADIENT = 1e-12  # a gradient under this, plus the next share of its terms, is rounding error
cdef double RELATIVE_GRADIENT = 1e-14


cdef struct PointProblem:
    # One point's problem. The arrays lie in one thread's scratch space.
    Py_ssize_t point
    Py_ssize_t d
    Py_ssize_t n_pairs
    double* work  # the tally since the last poll
    # These have d entries.
    double* slope
    double* gradient
    double* direction
    double* metric
    double* set_linear  # the linear term of the projection on the slope set
    double* normal  # the gradient of the slope set's term
    double* set_diagonal  # that term's Hessian is diag(set_diagonal) + outer(set_rank_one, set_rank_one)
    double* set_rank_one
    # These are lower triangles of d x d matrices.
    double* gram  # sigma times the Gram matrix of the counted edges
    double* factor  # of the Hessian
    # These have an entry, or a row of d, for each pair.
    double* excess
    double* rates  # of the excess along the direction
    double* counted  # 1 for the pairs that are now in `gram`, else 0
    double* edges  # from the point to the pair's target, times the pair's scale


cdef inline Py_ssize_t scratch_size(Py_ssize_t d, Py_ssize_t n_pairs) noexcept nogil:
    """Return how many doubles `lay_out` needs."""
    return n_pairs * (d + 3) + d * (2 * d + 8) + SCRATCH_PADDING


cdef inline void lay_out(PointProblem* at, double* scratch) noexcept nogil:
    """Point the problem's arrays into the scratch space. Its sizes must be set."""
    at.work = scratch
    at.slope = at.work + 1
    at.gradient = at.slope + at.d
    at.direction = at.gradient + at.d
    at.metric = at.direction + at.d
    at.set_linear = at.metric + at.d
    at.normal = at.set_linear + at.d
    at.set_diagonal = at.normal + at.d
    at.set_rank_one = at.set_diagonal + at.d
    at.gram = at.set_rank_one + at.d
    at.factor = at.gram + at.d * at.d
    at.excess = at.factor + at.d * at.d
    at.rates = at.excess + at.n_pairs
    at.counted = at.rates + at.n_pairs
    at.edges = at.counted + at.n_pairs


@cython.final
cdef class SlopeSolver:
    """This solves every point's problem, for fixed multipliers and any values.

    ``curvature``, ``linear`` and ``normals`` have shape (n, d), and ``scales`` has an entry for each pair. Once
    `time.monotonic` passes the ``deadline``, the remaining slopes are left where they are.
    """

    cdef const double[:, ::1] points, curvature, linear, normals
    cdef const Py_ssize_t[::1] starts, targets
    cdef const double[::1] multipliers, scales
    cdef SlopeSet allowed
    cdef double sigma, deadline
    cdef bint is_late
    cdef double[:, ::1] scratch  # a row for each thread
    cdef int threads

    def __init__(self, pairs, SlopeSet allowed, *, curvature, linear, normals, double sigma, scales, int threads,
                 double deadline=INFINITY):
        self.points = pairs.points
        self.starts = pairs.starts
        self.targets = pairs.targets
        self.multipliers = pairs.multipliers
        self.allowed = allowed
        self.curvature = curvature
        self.linear = linear
        self.normals = normals
        self.sigma = sigma
        self.scales = scales
        self.deadline = deadline
        cdef Py_ssize_t d = self.points.shape[1]
        cdef Py_ssize_t most_pairs = np.diff(pairs.starts).max()
        self.threads = useful_threads(5.0 * (self.targets.shape[0] + self.points.shape[0]) * (d + 4), threads)
        self.scratch = np.zeros((self.threads, scratch_size(d, most_pairs)))

    cdef PointProblem gather(self, Py_ssize_t i, int thread, const double* values, const double* slope) noexcept nogil:
        """Return point i's problem, starting from ``slope``. If ``values`` is NULL, the excess is left unset."""
        cdef PointProblem at
        cdef Py_ssize_t d = self.points.shape[1]
        cdef Py_ssize_t first = self.starts[i]
        cdef Py_ssize_t p, j, k
        cdef double scale
        at.point = i
        at.d = d
        at.n_pairs = self.starts[i + 1] - first
        lay_out(&at, &self.scratch[thread, 0])
        memset(at.gram, 0, d * d * sizeof(double))
        for k in range(d):
            at.slope[k] = slope[k]
            at.metric[k] = self.sigma * (1 + self.curvature[i, k])
        for p in range(at.n_pairs):
            j = self.targets[first + p]
            scale = self.scales[first + p]
            for k in range(d):
                at.edges[p * d + k] = scale * (self.points[j, k] - self.points[i, k])
            at.counted[p] = 0
            if values:
                at.excess[p] = scale * (values[i] - values[j]) + short_dot(d, at.edges + p * d, slope)
                at.excess[p] += self.multipliers[first + p] / (self.sigma * scale)
        return at

    cdef double evaluate_set_term(self, PointProblem* at, double step) noexcept nogil:
        """Return the slope set's term at a step along the direction, and leave its gradient and Hessian in ``at``."""
        cdef double* projection = at.normal  # It is overwritten by the normal below.
        cdef double value = 0
        cdef double multiplier
        cdef Py_ssize_t k
        if self.allowed.is_free:
            return 0
        for k in range(at.d):
            at.set_linear[k] = -at.metric[k] * (at.slope[k] + step * at.direction[k]) - self.normals[at.point, k]
        multiplier = self.allowed.solve(at.point, at.metric, at.set_linear, projection)
        self.allowed.distance_hessian(at.point, multiplier, at.metric, projection, at.set_diagonal, at.set_rank_one)
        for k in range(at.d):
            at.normal[k] = at.metric[k] * (-at.set_linear[k] / at.metric[k] - projection[k])
            value += 0.5 * at.normal[k] * at.normal[k] / at.metric[k]
        return value

    cdef double objective(self, PointProblem* at, double step) noexcept nogil:
        """Return the point's objective at a step along the direction. A step of 0 needs no rates."""
        cdef double squares = 0
        cdef double excess, value, z
        cdef Py_ssize_t p, k
        for p in range(at.n_pairs):
            excess = at.excess[p]
            if step != 0:
                excess += step * at.rates[p]
            squares += max(excess, 0.0) ** 2
        value = 0.5 * self.sigma * squares + self.evaluate_set_term(at, step)
        for k in range(at.d):
            z = at.slope[k] + step * at.direction[k]
            value += z * (0.5 * self.curvature[at.point, k] * z + self.linear[at.point, k])
        return value

    cdef inline void find_gradient(self, PointProblem* at, const double* active) noexcept nogil:
        """Compute the gradient, counting the pairs where ``active`` is positive."""
        cdef Py_ssize_t d = at.d
        cdef Py_ssize_t p, k
        self.evaluate_set_term(at, 0)
        for k in range(d):
            at.gradient[k] = self.curvature[at.point, k] * at.slope[k] + self.linear[at.point, k] + at.normal[k]
        for p in range(at.n_pairs):
            if active[p] > 0:
                short_axpy(d, self.sigma * at.excess[p], at.edges + p * d, at.gradient)

    cdef inline bint is_stationary(self, PointProblem* at) noexcept nogil:
        """Return whether the gradient that `find_gradient` left is zero but for rounding."""
        cdef double size
        cdef Py_ssize_t k
        for k in range(at.d):
            size = fabs(self.linear[at.point, k]) + self.curvature[at.point, k] * fabs(at.slope[k])
            if at.normal[k] != 0:
                size += fabs(at.set_linear[k])
            if fabs(at.gradient[k]) > ABSOLUTE_GRADIENT + RELATIVE_GRADIENT * size:
                return False
        return True

    cdef inline int poll(self, PointProblem* at, double flops) except -1 nogil:
        """Count work, and look at the clock whenever `poll_interrupt` has looked for Ctrl-C and reset the tally."""
        poll_interrupt(at.work, flops + 1)
        if at.work[0] == 0:
            with gil:
                self.is_late = time.monotonic() > self.deadline
        return 0

    cdef int factorise(self, PointProblem* at, const double* active) except -1 nogil:
        """Factorise the Hessian that counts the pairs where ``active`` is positive."""
        cdef Py_ssize_t d = at.d
        cdef Py_ssize_t p, k
        cdef double wanted, change
        cdef double* row
        # The Gram matrix changes only by the pairs that have entered or left.
        for p in range(at.n_pairs):
            wanted = 1 if active[p] > 0 else 0
            change = wanted - at.counted[p]
            if change != 0:
                at.counted[p] = wanted
                row = at.edges + p * d
                for k in range(d):
                    short_axpy(k + 1, change * self.sigma * row[k], row, at.gram + k * d)
                self.poll(at, 4 * d * d)
        for k in range(d):
            row = at.factor + k * d
            memcpy(row, at.gram + k * d, (k + 1) * sizeof(double))
            if at.set_rank_one[k] != 0:
                short_axpy(k + 1, at.set_rank_one[k], at.set_rank_one, row)
            factor_row(d, at.factor, k, self.curvature[at.point, k] + at.set_diagonal[k])
            self.poll(at, 4 * k * k + 10 * at.n_pairs)
        return 0

    cdef int find_direction(self, PointProblem* at, const double* active) except -1 nogil:
        """Compute the Newton direction and its rates, from the gradient that `find_gradient` left."""
        cdef Py_ssize_t p, k
        self.factorise(at, active)
        for k in range(at.d):
            at.direction[k] = -at.gradient[k]
        solve_lower(at.d, at.factor, at.direction)
        solve_upper(at.d, at.factor, at.direction)
        for p in range(at.n_pairs):
            at.rates[p] = short_dot(at.d, at.edges + p * at.d, at.direction)
        return 0

    cdef double line_search(self, PointProblem* at) noexcept nogil:
        """Return a step of at most 1 that nearly minimises the objective, by Newton's method within a bracket."""
        cdef double descent = -short_dot(at.d, at.gradient, at.direction)
        cdef double step = 1
        cdef double low = 0, high = 1
        cdef double first, second  # the derivatives in the step
        cdef double excess, move, curvature
        cdef Py_ssize_t p, k, _
        for _ in range(MOST_LINE_STEPS):
            first = second = 0
            for p in range(at.n_pairs):
                excess = at.excess[p] + step * at.rates[p]
                move = at.rates[p] * (excess > 0)  # A branch here could not be predicted.
                first += excess * move
                second += move * move
            self.evaluate_set_term(at, step)
            first *= self.sigma
            second = self.sigma * second + short_dot(at.d, at.set_rank_one, at.direction) ** 2
            for k in range(at.d):
                move = at.direction[k]
                curvature = self.curvature[at.point, k]
                first += move * (curvature * (at.slope[k] + step * move) + self.linear[at.point, k] + at.normal[k])
                second += move * move * (curvature + at.set_diagonal[k])
            if fabs(first) <= LINE_TOLERANCE * descent or (first < 0 and step == 1):
                return step
            if first < 0:
                low = step
            else:
                high = step
            step -= first / second
            if not low < step < high:
                step = (low + high) / 2
        return low

    cdef void advance(self, PointProblem* at, double step) noexcept nogil:
        """Move the slope along the direction, and the excess with it."""
        short_axpy(at.d, step, at.direction, at.slope)
        short_axpy(at.n_pairs, step, at.rates, at.excess)

    cdef int descend(self, PointProblem* at, const double* guess) except -1 nogil:
        """Minimise the point's objective. ``guess`` is NULL, or positive for the pairs that should be active."""
        cdef double step
        cdef Py_ssize_t _
        # After the values move, the pairs that were active predict the answer better than those that are.
        if guess and not self.is_late:
            self.find_gradient(at, guess)
            if not self.is_stationary(at):
                self.find_direction(at, guess)
                if self.objective(at, 1) < self.objective(at, 0):
                    self.advance(at, 1)
        for _ in range(MOST_SLOPE_STEPS + SLOPE_STEPS_PER_COLUMN * at.d):
            if self.is_late:
                break
            self.find_gradient(at, at.excess)
            if self.is_stationary(at):
                break
            self.find_direction(at, at.excess)
            step = self.line_search(at)
            if step == 0:
                break
            self.advance(at, step)
        return 0

    def solve(self, const double[::1] values, const double[:, ::1] start, const double[::1] guess=None):
        """Return the slopes, the pairs' next multipliers, the next normals, and the sum of the minima.

        The slopes begin at ``start``. ``guess`` is positive for the pairs that are likely to be active.
        """
        cdef Py_ssize_t n = start.shape[0]
        cdef Py_ssize_t d = start.shape[1]
        cdef double[:, ::1] slopes = np.empty((n, d))
        cdef double[:, ::1] normals = np.empty((n, d))
        cdef double[::1] multipliers = np.empty(self.targets.shape[0])
        cdef double[::1] minima = np.empty(n)
        cdef const double* guesses = NULL
        cdef PointProblem at
        cdef Py_ssize_t i, p, first
        if guess is not None and guess.shape[0]:
            guesses = &guess[0]
        for i in prange(n, nogil=True, num_threads=min(team(self.threads), self.threads), schedule="dynamic",
                        chunksize=1 + CHUNK_ENTRIES // (d * d)):
            first = self.starts[i]
            at = self.gather(i, threadid(), &values[0], &start[i, 0])
            self.descend(&at, guesses + first if guesses else NULL)
            minima[i] = self.objective(&at, 0)
            memcpy(&slopes[i, 0], at.slope, d * sizeof(double))
            memcpy(&normals[i, 0], at.normal, d * sizeof(double))
            for p in range(at.n_pairs):
                multipliers[first + p] = self.sigma * self.scales[first + p] * max(at.excess[p], 0.0)
        return np.asarray(slopes), np.asarray(multipliers), np.asarray(normals), float(np.sum(minima))

    def couplings(self, const double[:, ::1] slopes, const double[::1] multipliers,
                  const Py_ssize_t[::1] active_starts):
        """Return a row of d for each pair of positive multiplier, as `SchurComplement` takes them.

        Point i's rows Q begin at ``active_starts[i]``. With its slope minimised out, the Hessian in its pairs' excess
        is ``sigma * (I - Q Q')``.
        """
        cdef Py_ssize_t n = slopes.shape[0]
        cdef Py_ssize_t d = slopes.shape[1]
        cdef double[:, ::1] rows = np.zeros((active_starts[n], d))
        cdef double root_sigma = sqrt(self.sigma)
        cdef PointProblem at
        cdef Py_ssize_t i, p, k, row
        for i in prange(n, nogil=True, num_threads=min(team(self.threads), self.threads), schedule="dynamic",
                        chunksize=1 + CHUNK_ENTRIES // (d * d)):
            row = active_starts[i]
            if self.is_late or row == active_starts[i + 1]:
                continue
            at = self.gather(i, threadid(), NULL, &slopes[i, 0])
            self.evaluate_set_term(&at, 0)
            self.factorise(&at, &multipliers[self.starts[i]])
            for p in range(at.n_pairs):
                if multipliers[self.starts[i] + p] > 0:
                    for k in range(d):
                        rows[row, k] = root_sigma * at.edges[p * d + k]
                    solve_lower(d, at.factor, &rows[row, 0])
                    row = row + 1  # Cython would take += for a reduction over the threads.
        return np.asarray(rows)
