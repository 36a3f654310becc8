# One right-hand side in one compiled call, for an array so small or short that setup would cost more than the solve.


cdef enum:
    SHORTLIST = 64  # violators that join in a round


cdef bint is_moderate(Py_ssize_t n, const double* vector, double squares) noexcept nogil:
    """Whether the vector is zero, or has a norm far from overflow and underflow."""
    cdef Py_ssize_t i
    if 1e-100 < squares < 1e100:
        return True
    for i in range(n):
        if vector[i] != 0:
            return False
    return True


@cython.final
cdef class DirectSolver:
    cdef const double[::1, :] A
    cdef const double[::1] b, lower, upper
    cdef double[::1] x, norms, scores, residual
    cdef Py_ssize_t[::1] lines
    cdef Pinball solver
    cdef Py_ssize_t n, p

    def __init__(self, const double[::1, :] A, const double[::1] b, const double[::1] lower, const double[::1] upper,
                 double[::1] x):
        self.A, self.b, self.lower, self.upper, self.x, self.n, self.p = A, b, lower, upper, x, A.shape[0], A.shape[1]
        cdef double[::1] storage = np.empty(2 * self.p + self.n)
        self.norms, self.scores, self.residual = storage[:self.p], storage[self.p:2 * self.p], storage[2 * self.p:]
        self.lines, self.solver = np.empty(self.p, dtype=np.intp), Pinball()

    def solve(self, double tolerance, double reach, Py_ssize_t steps):
        """Minimise from the feasible x nearest zero. Returns the residual norm and the relative KKT violation.

        That is infinite if the data need scaling, or if a variable that could rest on a bound is left at zero.
        """
        cdef Py_ssize_t j, n = self.n
        cdef double squares = dot(n, &self.b[0], &self.b[0]), size = 0, worst = 0
        cdef bint moderate = is_moderate(n, &self.b[0], squares)
        with nogil:
            for j in range(self.p):
                self.x[j], self.lines[j] = min(max(0.0, self.lower[j]), self.upper[j]), <Py_ssize_t>&self.A[0, j]
                self.norms[j] = dot(n, &self.A[0, j], &self.A[0, j])
                moderate &= is_moderate(n, &self.A[0, j], self.norms[j]) & is_moderate(1, &self.x[j], self.x[j] ** 2)
                size += self.x[j] ** 2 * self.norms[j]
                self.norms[j] = sqrt(self.norms[j])
        if not moderate:
            return NAN, INFINITY
        size = sqrt(max(size, squares)) or 1
        self.solver.tolerance, self.solver.reach = max(tolerance, 4 * DBL_EPSILON), reach * size
        self.solver.steps_left = steps
        if self.p <= 2 * (n + SHORTLIST) or not self.solve_in_rounds():
            self.solver.lower, self.solver.upper = &self.lower[0], &self.upper[0]
            with nogil:
                self.solver.minimise(n, self.p, &self.A[0, 0], &self.b[0], &self.x[0], &self.residual[0])
                self.survey()
        for j in range(self.p):
            worst = max(worst, self.scores[j])
            if self.x[j] == 0 and 0 < min(-self.lower[j], self.upper[j]) < INFINITY:
                return NAN, INFINITY
        return self.solver.residual_norm, worst / size if self.solver.residual_norm < INFINITY else INFINITY

    cdef void survey(self) noexcept nogil:
        cdef double* scores = &self.scores[0]
        dot_lines(self.n, self.p, &self.lines[0], &self.residual[0], scores)
        score(self.p, scores, &self.norms[0], &self.lower[0], &self.upper[0], &self.x[0], scores)

    cdef bint solve_in_rounds(self) except -1:
        """Solve on the nonzero variables and a few violators at a time. Give up if those outgrow the rank."""
        cdef Py_ssize_t i, j, count, n = self.n, room = 2 * n + SHORTLIST
        cdef double before = INFINITY, least = 0
        cdef double[:, ::1] columns = np.empty((room, n)), box = np.empty((3, room))
        cdef Py_ssize_t[::1] members = np.empty(room + self.p, dtype=np.intp)
        self.solver.lower, self.solver.upper = &box[0, 0], &box[1, 0]
        with nogil:
            copy(n, &self.b[0], &self.residual[0])
            self.survey()
            while True:
                count = 0
                for j in range(self.p):
                    members[count] = j
                    count += self.x[j] != 0
                if count > 2 * n:
                    return False
                i = self.shortlist(least, &members[count])
                if before < INFINITY and (i == 0 or self.solver.steps_left <= 0):
                    return True
                count += i
                for i in range(count):
                    j = members[i]
                    copy(n, &self.A[0, j], &columns[i, 0])
                    box[0, i], box[1, i], box[2, i] = self.lower[j], self.upper[j], self.x[j]
                self.solver.minimise(n, count, &columns[0, 0], &self.b[0], &box[2, 0], &self.residual[0])
                for i in range(count):
                    self.x[members[i]] = box[2, i]
                self.survey()
                if not self.solver.residual_norm < before:
                    return True
                before = self.solver.residual_norm
                least = max(self.solver.tolerance * before, self.solver.fit_noise)
                poll_interrupt(&self.solver.work, 2.0 * n * self.p)

    cdef Py_ssize_t shortlist(self, double least, Py_ssize_t* chosen) noexcept nogil:
        """The worst in each of some runs of the zero variables that violate, since neighbours are often alike."""
        cdef Py_ssize_t i, run, worst, count = 0
        for i in range(self.p):
            chosen[count] = i
            count += (self.scores[i] > least) & (self.x[i] == 0)
        cdef Py_ssize_t runs = min(count, <Py_ssize_t>SHORTLIST)
        for run in range(runs):
            worst = chosen[run * count // runs]
            for i in range(run * count // runs, (run + 1) * count // runs):
                worst = chosen[i] if self.scores[chosen[i]] > self.scores[worst] else worst
            chosen[run] = worst
        return runs
