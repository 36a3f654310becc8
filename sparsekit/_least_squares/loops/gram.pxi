# Bounded least squares from a Gram matrix: coordinate descent finds the support and the active set finishes.

cdef enum:
    MAX_SWEEPS = 60
    MIN_BLOCKED = 32  # orders for which LAPACK's factorisation pays, and ends soon enough for Ctrl-C
    MAX_BLOCKED = 4000


cdef class GramSolver(ActiveSet):
    cdef const double* gram
    cdef double* priced  # the x that `pull` belongs to
    cdef const Py_ssize_t* spans  # if not NULL, where the nonzeros of each row of the Gram matrix start and stop
    cdef double lift  # added to every entry of the Gram matrix that is factorised

    def __cinit__(self):
        self.dependence, self.fit_noise, self.pull_noise = 64 * DBL_EPSILON, 0, 4 * DBL_EPSILON

    def solve(self, const double[:, ::1] gram, Py_ssize_t max_rank, const double[:, ::1] lower,
              const double[:, ::1] upper, double[:, ::1] x, const double[:, ::1] pull, const double[::1] threshold,
              double reach, bint descend):
        """Improve each row of x, given its pull A'(b - Ax), until no unit column violates by its threshold.

        Right-hand sides have norms near 1. Each may take `steps_left` steps, which is left at the least remainder.
        """
        cdef Py_ssize_t row, m = gram.shape[0], budget = self.steps_left, allowed = min(budget, 100 + 5 * m), most = 0
        cdef double[::1] priced = x[0].copy()
        self.gram, self.priced, self.reach = &gram[0, 0], &priced[0], reach
        with nogil:
            for row in range(x.shape[0]):
                self.reset(m, max_rank, 0)
                self.x, self.lower, self.upper = &x[row, 0], &lower[row, 0], &upper[row, 0]
                self.threshold, self.steps_left = threshold[row], allowed
                memcpy(self.pull, &pull[row, 0], m * sizeof(double))
                if descend:
                    self.descend()
                memcpy(self.priced, self.x, m * sizeof(double))
                self.factorise()
                self.run()
                self.snap(32 * DBL_EPSILON)
                most = max(most, allowed - self.steps_left)
        self.steps_left = budget - most

    cdef int descend(self) except -1 nogil:
        """Sweep while that frees or binds variables faster than pivots, which cost as much as a sweep each."""
        cdef Py_ssize_t j, changes, _, m = self.count
        cdef double old, new, curvature
        for _ in range(min(<Py_ssize_t>MAX_SWEEPS, self.steps_left)):
            changes = 0
            for j in range(m):
                old, curvature = self.x[j], self.gram[j * m + j]
                if self.pull[j] * self.pull[j] <= self.threshold * self.threshold * curvature or curvature <= 0:
                    continue
                new = min(max(old + self.pull[j] / curvature, self.lower[j]), self.upper[j])
                if new != old:
                    changes += not (self.lower[j] < min(old, new) and max(old, new) < self.upper[j])
                    self.x[j] = new
                    axpy(m, old - new, self.gram + j * m, self.pull)
            self.steps_left -= 1
            poll_interrupt(&self.work, 2.0 * m * m)
            if changes < 2:
                break
        return 0

    cdef void factorise(self) noexcept nogil:
        """Free at once as many of the loose variables as are clearly independent."""
        cdef Py_ssize_t i, j, k = 0
        cdef int order, failed_at, stride = <int>self.factor.stride
        cdef double* R = self.factor.R
        for j in range(self.count):
            if k < min(self.max_rank, <Py_ssize_t>MAX_BLOCKED) and self.is_loose(j):
                self.free[k] = j
                k += 1
        if k < MIN_BLOCKED:
            return
        for i in range(k):
            for j in range(i, k):
                R[i * stride + j] = self.gram[self.free[i] * self.count + self.free[j]] + self.lift
        order = <int>k
        failed_at = cholesky(order, R, stride, 1)
        for i in range(0 if failed_at else k):
            if not R[i * stride + i] > 1e-3 * norm_of(self, self.free[i]):
                break
            self.claim(self.free[i], i)
            self.factor.y[i] = 0
            self.factor.size += 1

    cdef double measure(self, Py_ssize_t j) noexcept nogil:
        return sqrt(self.gram[j * self.count + j] + self.lift)

    cdef double project(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* row = self.gram + j * self.count
        for i in range(self.factor.size):
            self.above[i] = row[self.free[i]] + self.lift
        self.factor.forward(self.above)
        return row[j] + self.lift - short_dot(self.factor.size, self.above, self.above)

    cdef void aim(self) noexcept nogil:
        cdef Py_ssize_t i
        self.price()
        for i in range(self.factor.size):
            self.factor.y[i] = self.pull[self.free[i]]
        self.factor.forward(self.factor.y)

    cdef bint price(self) noexcept nogil:
        """pull -= gram @ (x - priced)"""
        cdef Py_ssize_t j, first, moved = 0, m = self.count
        cdef double step
        for j in range(m):
            if self.x[j] == self.priced[j]:
                continue
            step, self.priced[j] = self.priced[j] - self.x[j], self.x[j]
            if self.spans == NULL:
                self.lines[moved], self.spare[moved] = self.gram + j * m, step
                moved += 1
            else:
                first = self.spans[2 * j]
                short_axpy(self.spans[2 * j + 1] - first, step, self.gram + j * m + first, self.pull + first)
        if moved:
            add_lines(m, moved, <const Py_ssize_t*>self.lines, self.spare, 1, self.pull)
        return False


@cython.final
cdef class SimplexSolver(GramSolver):
    """The same for an x >= 0 that keeps its sum, and whose pulls are therefore known only up to a constant.

    A positive `lift` changes nothing on the simplex, but makes affinely independent columns independent.
    """

    cdef double total

    cdef void constrain(self) noexcept nogil:
        cdef Py_ssize_t i, k = self.factor.size
        cdef double missing = self.total
        cdef double* ones = self.above
        for i in range(k):
            ones[i] = 1
            missing -= self.x[self.free[i]]
        self.factor.forward(ones)
        short_axpy(k, (missing - short_dot(k, ones, self.factor.y)) / short_dot(k, ones, ones), ones, self.factor.y)

    cdef bint price(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double multiplier = 0
        GramSolver.price(self)
        for i in range(self.factor.size):
            multiplier += self.pull[self.free[i]] * self.x[self.free[i]]
        multiplier /= self.total
        for i in range(self.count):
            self.pull[i] -= multiplier
        return False
