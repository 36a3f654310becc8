# The slopes of the augmented Lagrangian. Given the values, each is a small problem of its own.

cdef struct Local:
    # One point's problem, in one thread's scratch space.
    Py_ssize_t point, d, count
    double* work
    double* steps  # count x d: from the point to those it is paired with
    double* excess  # violation + multiplier / sigma; a pair is active where this is positive
    double* rates  # of the excess along the direction
    double* counted  # 1 for the pairs now in `gram`
    double* gram  # lower triangle, d x d
    double* factor  # Cholesky factor of the Hessian, with its diagonal inverted
    double* slope
    double* gradient
    double* direction
    double* metric  # of the distance to the slope set
    double* pull  # these four are what `meet_set` leaves
    double* normal
    double* diagonal
    double* spike


@cython.final
cdef class Slopes:
    """For each point, minimises over its slope z

        curvature . z^2 / 2 + linear . z + sigma / 2 * sum over its pairs of max(violation + multiplier / sigma, 0)^2
        + half the squared distance from z + normal / metric to the slope set, in the metric sigma * (1 + curvature)

    by semismooth Newton steps with an exact line search. Each pair's own sigma is ``sigma * scale^2``.
    Past the ``deadline``, the remaining points are left where they are.
    """

    cdef const double[:, ::1] points, curvature, linear, normals
    cdef const Py_ssize_t[::1] starts, targets
    cdef const double[::1] multipliers, scales
    cdef SlopeSet allowed
    cdef double sigma, deadline
    cdef bint late
    cdef double[:, ::1] scratch
    cdef Py_ssize_t widest
    cdef int threads

    def __init__(self, points, SlopeSet allowed, curvature, linear, normals, pairs, double sigma, scales, int threads,
                 double deadline=INFINITY):
        cdef Py_ssize_t d = points.shape[1]
        self.points, self.allowed, self.sigma = points, allowed, sigma
        self.curvature, self.linear, self.normals = curvature, linear, normals
        self.starts, self.targets, self.multipliers = pairs.starts, pairs.targets, pairs.multipliers
        self.scales, self.deadline = scales, deadline
        self.widest = np.diff(pairs.starts).max()
        self.threads = useful_threads(5.0 * (self.targets.shape[0] + self.points.shape[0]) * (d + 4), threads)
        self.scratch = np.zeros((self.threads, self.widest * (d + 3) + d * (2 * d + 8) + 24))

    cdef Local gather(self, Py_ssize_t i, int thread, const double* values, const double* slope) noexcept nogil:
        cdef Local at
        cdef Py_ssize_t d = self.points.shape[1], first = self.starts[i], p, j, k
        cdef double scale
        at.point, at.d, at.count = i, d, self.starts[i + 1] - first
        at.work = &self.scratch[thread, 0]
        at.slope = at.work + 1
        at.gradient, at.direction, at.metric = at.slope + d, at.slope + 2 * d, at.slope + 3 * d
        at.pull, at.normal = at.slope + 4 * d, at.slope + 5 * d
        at.diagonal, at.spike, at.gram = at.slope + 6 * d, at.slope + 7 * d, at.slope + 8 * d
        at.factor, at.excess = at.gram + d * d, at.gram + 2 * d * d
        at.rates, at.counted, at.steps = at.excess + at.count, at.excess + 2 * at.count, at.excess + 3 * at.count
        memset(at.gram, 0, d * d * sizeof(double))
        for k in range(d):
            at.slope[k], at.metric[k] = slope[k], self.sigma * (1 + self.curvature[i, k])
        for p in range(at.count):
            j, scale = self.targets[first + p], self.scales[first + p]
            for k in range(d):
                at.steps[p * d + k] = scale * (self.points[j, k] - self.points[i, k])
            at.counted[p] = 0
            if values:
                at.excess[p] = scale * (values[i] - values[j]) + short_dot(d, at.steps + p * d, slope)
                at.excess[p] += self.multipliers[first + p] / (self.sigma * scale)
        return at

    cdef double meet_set(self, Local* at, double step) noexcept nogil:
        """The set's term a step along the direction. Leaves its gradient in `normal`, and its Hessian."""
        cdef Py_ssize_t k
        cdef double price, value = 0
        if self.allowed.free:
            return 0
        for k in range(at.d):
            at.pull[k] = -at.metric[k] * (at.slope[k] + step * at.direction[k]) - self.normals[at.point, k]
        price = self.allowed.solve(at.point, at.metric, at.pull, at.normal)
        self.allowed.stiffness(at.point, price, at.metric, at.normal, at.diagonal, at.spike)
        for k in range(at.d):
            at.normal[k] = at.metric[k] * (-at.pull[k] / at.metric[k] - at.normal[k])
            value += 0.5 * at.normal[k] * at.normal[k] / at.metric[k]
        return value

    cdef double objective(self, Local* at, double step) noexcept nogil:
        cdef Py_ssize_t p, k
        cdef double value = 0, z
        for p in range(at.count):
            value += max(at.excess[p] + step * at.rates[p] if step else at.excess[p], 0.0) ** 2
        value = 0.5 * self.sigma * value + self.meet_set(at, step)
        for k in range(at.d):
            z = at.slope[k] + step * at.direction[k]
            value += z * (0.5 * self.curvature[at.point, k] * z + self.linear[at.point, k])
        return value

    cdef bint stationary(self, Local* at, const double* active) noexcept nogil:
        """Compute the gradient, counting the pairs where ``active`` is positive, and say if it is all but zero."""
        cdef Py_ssize_t d = at.d, p, k
        cdef double size
        self.meet_set(at, 0)
        for k in range(d):
            at.gradient[k] = self.curvature[at.point, k] * at.slope[k] + self.linear[at.point, k] + at.normal[k]
        for p in range(at.count):
            if active[p] > 0:
                short_axpy(d, self.sigma * at.excess[p], at.steps + p * d, at.gradient)
        for k in range(d):
            size = fabs(self.linear[at.point, k]) + self.curvature[at.point, k] * fabs(at.slope[k])
            if at.normal[k] != 0:
                size += fabs(at.pull[k])
            if fabs(at.gradient[k]) > 1e-12 + 1e-14 * size:
                return False
        return True

    cdef inline int poll(self, Local* at, double flops) except -1 nogil:
        poll_interrupt(at.work, flops + 1)
        if at.work[0] == 0:
            with gil:
                self.late = time.monotonic() > self.deadline
        return 0

    cdef int factorise(self, Local* at, const double* active) except -1 nogil:
        cdef Py_ssize_t d = at.d, p, k
        cdef double change
        cdef double* row
        for p in range(at.count):
            change = (active[p] > 0) - at.counted[p]
            if change != 0:
                at.counted[p] += change
                row = at.steps + p * d
                for k in range(d):
                    short_axpy(k + 1, change * self.sigma * row[k], row, at.gram + k * d)
                self.poll(at, 4 * d * d)
        for k in range(d):
            row = at.factor + k * d
            memcpy(row, at.gram + k * d, (k + 1) * sizeof(double))
            if at.spike[k] != 0:
                short_axpy(k + 1, at.spike[k], at.spike, row)
            factor_row(d, at.factor, k, self.curvature[at.point, k] + at.diagonal[k])
            self.poll(at, 4 * k * k + 10 * at.count)
        return 0

    cdef int aim(self, Local* at, const double* active) except -1 nogil:
        """The Newton direction, from the gradient that `stationary` left."""
        cdef Py_ssize_t p, k
        self.factorise(at, active)
        for k in range(at.d):
            at.direction[k] = -at.gradient[k]
        forward(at.d, at.factor, at.direction)
        backward(at.d, at.factor, at.direction)
        for p in range(at.count):
            at.rates[p] = short_dot(at.d, at.steps + p * at.d, at.direction)
        return 0

    cdef double line_search(self, Local* at) noexcept nogil:
        cdef double step = 1, low = 0, high = 1, first, second, excess, move, bend
        cdef double descent = -short_dot(at.d, at.gradient, at.direction)
        cdef Py_ssize_t p, k, _
        for _ in range(40):
            first = second = 0
            for p in range(at.count):
                excess = at.excess[p] + step * at.rates[p]
                move = at.rates[p] * (excess > 0)
                first += excess * move
                second += move * move
            self.meet_set(at, step)
            first *= self.sigma
            second = self.sigma * second + short_dot(at.d, at.spike, at.direction) ** 2
            for k in range(at.d):
                move, bend = at.direction[k], self.curvature[at.point, k]
                first += move * (bend * (at.slope[k] + step * move) + self.linear[at.point, k] + at.normal[k])
                second += move * move * (bend + at.diagonal[k])
            if fabs(first) <= 0.01 * descent or (first < 0 and step == 1):
                return step
            if first < 0:
                low = step
            else:
                high = step
            step -= first / second
            if not low < step < high:
                step = (low + high) / 2
        return low

    cdef void advance(self, Local* at, double step) noexcept nogil:
        short_axpy(at.d, step, at.direction, at.slope)
        short_axpy(at.count, step, at.rates, at.excess)

    cdef int descend(self, Local* at, const double* guess) except -1 nogil:
        cdef Py_ssize_t _
        cdef double step
        # After the values move, the pairs that were active predict the answer better than those that are.
        if guess and not self.late and not self.stationary(at, guess):
            self.aim(at, guess)
            if self.objective(at, 1) < self.objective(at, 0):
                self.advance(at, 1)
        for _ in range(50 + 5 * at.d):
            if self.late or self.stationary(at, at.excess):
                break
            self.aim(at, at.excess)
            step = self.line_search(at)
            if step == 0:
                break
            self.advance(at, step)
        return 0

    def solve(self, const double[::1] values, const double[:, ::1] start, const double[::1] guess=None):
        """Returns the slopes, the next multipliers of the pairs and of the set, and the minimum.

        ``guess`` is positive for the pairs that are likely to be active.
        """
        cdef Py_ssize_t n = start.shape[0], d = start.shape[1], i, p
        cdef double[:, ::1] slopes = np.empty((n, d)), normals = np.empty((n, d))
        cdef double[::1] forces = np.empty(self.targets.shape[0]), minima = np.empty(n)
        cdef const double* hints = &guess[0] if guess is not None and guess.shape[0] else NULL
        cdef Local at
        for i in prange(n, nogil=True, num_threads=min(team(self.threads), self.threads), schedule="dynamic",
                        chunksize=1 + 256 // (d * d)):
            at = self.gather(i, threadid(), &values[0], &start[i, 0])
            self.descend(&at, hints + self.starts[i] if hints else NULL)
            minima[i] = self.objective(&at, 0)
            memcpy(&slopes[i, 0], at.slope, d * sizeof(double))
            memcpy(&normals[i, 0], at.normal, d * sizeof(double))
            for p in range(at.count):
                forces[self.starts[i] + p] = self.sigma * self.scales[self.starts[i] + p] * max(at.excess[p], 0.0)
        return np.asarray(slopes), np.asarray(forces), np.asarray(normals), float(np.sum(minima))

    def couplings(self, const double[:, ::1] slopes, const double[::1] forces, const Py_ssize_t[::1] active_starts):
        """A row for each active pair. With Q a point's rows, its pairs' Hessian is ``sigma * (I - Q Q')``."""
        cdef Py_ssize_t n = slopes.shape[0], d = slopes.shape[1], i, p, k, row
        cdef double[:, ::1] rows = np.zeros((active_starts[n], d))
        cdef double root = sqrt(self.sigma)
        cdef Local at
        for i in prange(n, nogil=True, num_threads=min(team(self.threads), self.threads), schedule="dynamic",
                        chunksize=1 + 256 // (d * d)):
            row = active_starts[i]
            if self.late or row == active_starts[i + 1]:
                continue
            at = self.gather(i, threadid(), NULL, &slopes[i, 0])
            self.meet_set(&at, 0)
            self.factorise(&at, &forces[self.starts[i]])
            for p in range(at.count):
                if forces[self.starts[i] + p] > 0:
                    for k in range(d):
                        rows[row, k] = root * at.steps[p * d + k]
                    forward(d, at.factor, &rows[row, 0])
                    row = row + 1
        return np.asarray(rows)
