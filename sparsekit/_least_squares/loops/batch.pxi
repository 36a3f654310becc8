# Many right-hand sides in one loop. Each starts from the last one's support and factor, and is certified on its own
# residual. One that the Gram matrix cannot finish is solved again on a QR factorisation.


cdef class Batch:
    """A workspace for one thread and one block. The columns of A have norms far from overflow and underflow."""

    cdef const double[::1, :] A
    cdef const double[:, ::1] gram
    cdef const Py_ssize_t[:, ::1] spans
    cdef double[:, ::1] storage
    cdef Py_ssize_t[::1] lines
    cdef GramSolver solver
    cdef Pinball precise
    cdef Py_ssize_t n, p, max_rank, steps
    cdef double tol, reach
    cdef bint fresh  # whether descent from nothing beats pivots from the last support
    cdef double size  # what the violation is relative to
    cdef double* b
    cdef double* residual
    cdef double* x
    cdef double* lower
    cdef double* upper
    cdef double* norms
    cdef double* pull

    def __init__(self, const double[::1, :] A, const double[:, ::1] gram, const Py_ssize_t[:, ::1] spans, double tol,
                 Py_ssize_t steps, double reach, bint fresh):
        cdef Py_ssize_t j
        self.A, self.gram, self.spans, self.n, self.p = A, gram, spans, A.shape[0], A.shape[1]
        self.tol, self.steps, self.reach, self.fresh = tol, min(steps, 100 + 30 * self.p), reach, fresh
        self.storage, self.lines = np.zeros((8, max(self.n, self.p) + 1)), np.empty(self.p, dtype=np.intp)
        self.b, self.residual, self.x = &self.storage[0, 0], &self.storage[1, 0], &self.storage[2, 0]
        self.lower, self.upper = &self.storage[3, 0], &self.storage[4, 0]
        self.norms, self.pull, self.precise = &self.storage[5, 0], &self.storage[6, 0], Pinball()
        for j in range(self.p):
            self.lines[j], self.norms[j], self.upper[j] = <Py_ssize_t>&A[0, j], sqrt(gram[j, j]), INFINITY

    cdef void attach(self, GramSolver solver, Py_ssize_t max_rank):
        self.solver, self.max_rank = solver, max_rank
        solver.gram, solver.priced, solver.x = &self.gram[0, 0], &self.storage[7, 0], self.x
        solver.lower, solver.upper = self.lower, self.upper
        if self.spans is not None:
            solver.spans = &self.spans[0, 0]

    cdef bint load(self, Py_ssize_t column) noexcept nogil:
        """Raise `size` to what the constraints force on the fit. Return whether they differ from the last column's."""
        return False

    cdef void start(self, bint warm) noexcept nogil:
        """Make x feasible, from its own value if `warm`. `pull` holds A'b."""

    cdef double violation(self) noexcept nogil:
        return INFINITY

    cdef int finish_precisely(self) except -1 nogil:
        return 0

    def solve(self, const double[:, :] B, const double[::1] outside, double[:, :] X, bint warm, double[::1] rnorm,
              double[::1] kkt):
        """Solve for each column of B, which has a further part of squared norm `outside` that A cannot reach.

        X holds the starts if `warm`. A column that needs scaling is left with an infinite kkt.
        """
        cdef Py_ssize_t column, i
        cdef double squares, started_at = NAN
        cdef bint restart, empty
        with nogil:
            for column in range(B.shape[1]):
                empty = outside[column] == 0
                for i in range(self.n):
                    self.b[i] = B[i, column]
                    empty &= self.b[i] == 0
                squares = short_dot(self.n, self.b, self.b) + outside[column]
                self.size = sqrt(squares)
                restart = self.load(column) or warm or empty or self.fresh
                if not ((empty or squares > 1e-100) and self.size < 1e50):
                    kkt[column], started_at = INFINITY, NAN
                    continue
                self.size = self.size or 1
                dot_lines(self.n, self.p, &self.lines[0], self.b, self.pull)
                # The solution for a much larger b would leave its rounding errors in this one.
                if restart or not 1e-2 < self.size / started_at < 1e2:
                    for i in range(self.p if warm else 0):
                        self.x[i] = X[i, column]
                    self.restart(warm and not empty)
                    started_at = NAN if empty else self.size
                else:
                    self.reprice(False)
                if not self.minimise(outside[column], &rnorm[column], &kkt[column]):
                    self.finish_precisely()
                    self.certify(outside[column], &rnorm[column], &kkt[column])
                    started_at = NAN
                for i in range(self.p):
                    X[i, column] = self.x[i]
                poll_interrupt(&self.solver.work, 4.0 * self.n * self.p)

    cdef int restart(self, bint warm) except -1 nogil:
        self.solver.reset(self.p, self.max_rank, 0)
        self.start(warm)
        self.reprice(False)
        if self.fresh:
            self.solver.price()
            self.solver.descend()
            copy(self.p, self.x, self.solver.priced)
        self.solver.factorise()
        return 0

    cdef void reprice(self, bint at_x) noexcept nogil:
        """Hand the solver `pull`, which belongs to x or else to zero."""
        copy(self.p, self.pull, self.solver.pull)
        if at_x:
            copy(self.p, self.x, self.solver.priced)
        else:
            zero(self.p, self.solver.priced)
            self.solver.steps_left = self.steps
        self.solver.threshold = max(1e-5 * self.tol, 2 * DBL_EPSILON) * self.size
        self.solver.reach = self.reach * self.size
        self.solver.era += 1

    cdef int minimise(self, double outside, double* rnorm, double* kkt) except -1 nogil:
        """Return whether the Gram matrix was enough. A second round corrects the rounding of the first."""
        cdef int _
        for _ in range(2):
            self.solver.run()
            self.solver.snap(32 * DBL_EPSILON * self.size)
            if self.certify(outside, rnorm, kkt):
                return True
            self.reprice(True)
        return False

    cdef bint certify(self, double outside, double* rnorm, double* kkt) noexcept nogil:
        """Measure x on its true residual. Return whether it is optimal even relative to that residual."""
        cdef Py_ssize_t j
        cdef double terms = self.size * self.size
        copy(self.n, self.b, self.residual)
        for j in range(self.p):
            if self.x[j] != 0:
                short_axpy(self.n, -self.x[j], &self.A[0, j], self.residual)
                terms += (self.x[j] * self.norms[j]) * (self.x[j] * self.norms[j])
        dot_lines(self.n, self.p, &self.lines[0], self.residual, self.pull)
        rnorm[0] = sqrt(short_dot(self.n, self.residual, self.residual) + outside)
        kkt[0] = self.violation() if rnorm[0] < INFINITY else INFINITY
        return kkt[0] <= self.tol and (
            kkt[0] * self.size <= self.tol * rnorm[0] or rnorm[0] <= 16 * DBL_EPSILON * sqrt(terms))

    cdef int run_precisely(self, Py_ssize_t height, const double* columns, const double* target) except -1 nogil:
        self.precise.lower, self.precise.upper, self.precise.steps_left = self.lower, self.upper, self.steps
        self.precise.tolerance, self.precise.reach = max(1e-4 * self.tol, 4 * DBL_EPSILON), self.reach * self.size
        return self.precise.minimise(height, self.p, columns, target, self.x, self.residual)


@cython.final
cdef class BoxBatch(Batch):
    cdef const double[:, :] lowers, uppers
    cdef double least_size

    def bound(self, const double[:, :] lower, const double[:, :] upper):
        """Both have one column, or one for each right-hand side."""
        self.lowers, self.uppers = lower, upper
        self.attach(GramSolver(), self.n)

    cdef bint load(self, Py_ssize_t column) noexcept nogil:
        cdef Py_ssize_t j
        cdef double term, squares = 0
        cdef bint changed = column < self.lowers.shape[1]
        if changed:
            for j in range(self.p):
                self.lower[j], self.upper[j] = self.lowers[j, column], self.uppers[j, column]
                term = min(max(0.0, self.lower[j]), self.upper[j]) * self.norms[j]
                squares += term * term
            self.least_size = sqrt(squares)
        self.size = max(self.size, self.least_size)
        return changed

    cdef void start(self, bint warm) noexcept nogil:
        # Only from a start on the bounds do at most rank(A) variables end off them.
        cdef Py_ssize_t j
        cdef double nearer
        for j in range(self.p):
            if not (warm and self.x[j] != 0 and fabs(self.x[j]) * self.norms[j] <= self.reach * self.size):
                nearer = self.lower[j] if fabs(self.lower[j]) <= fabs(self.upper[j]) else self.upper[j]
                self.x[j] = nearer if fabs(nearer) * (self.norms[j] or 1) <= self.reach * self.size else 0
            self.x[j] = min(max(self.x[j], self.lower[j]), self.upper[j])

    cdef double violation(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double excess, worst = 0
        for j in range(self.p):
            excess = box_excess(self.pull[j], self.lower[j], self.upper[j], self.x[j])
            if excess > worst * self.norms[j]:
                worst = excess / self.norms[j]
        return worst / self.size

    cdef int finish_precisely(self) except -1 nogil:
        return self.run_precisely(self.n, &self.A[0, 0], self.b)


@cython.final
cdef class SimplexBatch(Batch):
    cdef double total
    cdef bint exact
    cdef double[::1, :] lifted

    def bound(self, double total, bint exact, double lift):
        """Unless `exact`, the last column of A is zero, and takes up the slack. `lift` is a typical squared norm."""
        cdef SimplexSolver solver = SimplexSolver()
        self.total, self.exact, solver.total, solver.lift, self.fresh = total, exact, total, lift, False
        self.lifted = np.empty((self.n + 1, self.p + 1), order="F")
        self.attach(solver, self.n + 1)

    cdef bint load(self, Py_ssize_t column) noexcept nogil:
        cdef Py_ssize_t j
        cdef double shortest = INFINITY
        if self.size == 0:  # the fit is no worse than all of the total on the shortest column
            for j in range(self.p):
                shortest = min(shortest, self.norms[j] or INFINITY)
            self.size = self.total * (shortest if shortest < INFINITY else 1)
        return False

    cdef void start(self, bint warm) noexcept nogil:
        cdef Py_ssize_t j, nearest = 0
        cdef double gain, best = -INFINITY
        if warm and self.normalise():
            return
        for j in range(self.p):
            self.x[j], gain = 0, 2 * self.pull[j] - self.total * self.gram[j, j]
            if gain > best:
                nearest, best = j, gain
        self.x[nearest] = self.total

    cdef bint normalise(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double used = 0
        for j in range(self.p):
            self.x[j] = max(self.x[j], 0.0)
            used += self.x[j]
        if not 0 < used < INFINITY:
            return False
        for j in range(self.p):
            self.x[j] = self.x[j] / used * self.total
        return True

    cdef double violation(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double used = 0, size = max(self.size, short_dot(self.p, self.norms, self.x))
        for j in range(self.p):
            used += self.x[j]
        if not fabs(used - self.total) <= 16 * DBL_EPSILON * self.total:
            return INFINITY
        return simplex_excess(self.p - (not self.exact), self.pull, self.norms, self.x, self.total, self.exact) / size

    cdef int finish_precisely(self) except -1 nogil:
        """Solve the one non-negative least squares that simplex.py describes."""
        cdef Py_ssize_t i, j, n = self.n
        cdef double height = INFINITY
        for j in range(self.p):
            for i in range(n):
                self.lifted[i, j] = self.A[i, j] - self.b[i] / self.total
            height = min(height, short_dot(n, &self.lifted[0, j], &self.lifted[0, j]) or INFINITY)
            self.x[j] = self.x[j] / self.total if 0 < self.x[j] < INFINITY else 0
        zero(n, &self.lifted[0, self.p])
        for j in range(self.p + 1):
            self.lifted[n, j] = sqrt(height) if height < INFINITY else 1
        self.run_precisely(n + 1, &self.lifted[0, 0], &self.lifted[0, self.p])
        self.normalise()
        return 0
