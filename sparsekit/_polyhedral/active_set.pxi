# The active-set method for least squares plus a separable, piecewise linear penalty.
#
# It is Lawson and Hanson's, generalised. A variable is either free, on one linear piece of its penalty, or rests at the
# end of a piece or at zero. The free columns are kept independent and factorised. Subclasses supply the products.

cdef Py_ssize_t FREE = <Py_ssize_t>(<size_t>-1 >> 1)  # in `barred`, later than any era
cdef double CLEARLY_INDEPENDENT = 1e-4  # a squared sine that no rounding explains


cdef class ActiveSet:
    def __cinit__(self):
        self.factor = Factor()

    cdef double measure(self, Py_ssize_t j) noexcept nogil:
        """The norm of column j."""
        return 0

    cdef double project(self, Py_ssize_t j) noexcept nogil:
        """Set `above` to Q' column j, and return the column's squared distance from the free ones."""
        return 0

    cdef void aim(self) noexcept nogil:
        """Set the factor's y so that inv(R) y leads from x to the minimum over the free variables."""

    cdef bint price(self) noexcept nogil:
        """Set `pull` and the tolerances at that minimum, or return True to stop early."""
        return True

    cdef void constrain(self) noexcept nogil:
        """Correct the factor's y so that the step keeps to an equality, if there is one."""

    cdef int reset(self, Py_ssize_t count, Py_ssize_t max_rank, Py_ssize_t height) except -1 nogil:
        cdef Py_ssize_t j, size = count + 1
        if size > self.capacity:
            with gil:
                self.storage = np.empty(11 * size)
            self.capacity = size
        self.count, self.max_rank, self.era = count, min(count, max_rank), 1
        self.factor.reset(self.max_rank, height)
        self.pull = &self.storage[0]
        self.norms = self.pull + size
        self.above = self.pull + 2 * size
        self.direction = self.pull + 3 * size
        self.spare = self.pull + 4 * size
        self.free = <Py_ssize_t*>(self.pull + 5 * size)
        self.barred = <Py_ssize_t*>(self.pull + 6 * size)
        self.lines = <const double**>(self.pull + 7 * size)
        self.pieces = <Piece*>(self.pull + 8 * size)
        for j in range(count):
            self.norms[j], self.barred[j] = -1, 0
        return 0

    cdef bint is_loose(self, Py_ssize_t j) noexcept nogil:
        """Whether j is neither free nor at rest."""
        if self.x[j] == 0 or self.barred[j] == FREE:
            return False
        return self.lower == NULL or self.lower[j] < self.x[j] < self.upper[j]

    cdef void claim(self, Py_ssize_t j, Py_ssize_t position) noexcept nogil:
        """Record that a column of the factor belongs to the loose variable j."""
        choose_piece(self, j, self.x[j])
        self.free[position], self.barred[j] = j, FREE

    cdef int run(self) except -1 nogil:
        """Minimise from a feasible x, and return an `Outcome`."""
        cdef Py_ssize_t j, size
        cdef double before
        for j in range(self.count):
            if self.is_loose(j):
                choose_piece(self, j, self.x[j])
                absorb(self, j)
        self.aim()
        settle(self)
        while not self.price():
            while True:
                j = worst_violator(self)
                if j < 0:
                    break
                if self.steps_left <= 0:
                    return OUT_OF_STEPS
                before = self.x[j]
                if enter(self, j):
                    break
                self.barred[j] = self.era
            size = self.factor.size
            settle(self)
            if j < 0:
                if self.factor.size == size:
                    return OPTIMAL
            elif self.x[j] != before:
                self.era += 1
            elif self.barred[j] != FREE:
                self.barred[j] = self.era
            self.steps_left -= j >= 0
        return UNDER_BOUND

    cdef void snap(self, double distance) noexcept nogil:
        """Put on the end of its piece each free variable that only rounding keeps from it."""
        cdef Py_ssize_t i, j
        for i in range(self.factor.size):
            j = self.free[i]
            if (self.x[j] - self.pieces[j].low) * norm_of(self, j) <= distance:
                self.x[j] = self.pieces[j].low
            elif (self.pieces[j].high - self.x[j]) * norm_of(self, j) <= distance:
                self.x[j] = self.pieces[j].high


cdef inline void choose_piece(ActiveSet self, Py_ssize_t j, double side) noexcept nogil:
    if self.lower != NULL:
        self.pieces[j] = Piece(self.lower[j], self.upper[j], 0)
    elif self.rise[j] == 0 and self.fall[j] == 0:
        self.pieces[j] = Piece(-INFINITY, INFINITY, 0)
    elif side > 0:
        self.pieces[j] = Piece(0, INFINITY, self.rise[j])
    else:
        self.pieces[j] = Piece(-INFINITY, 0, -self.fall[j])


cdef Py_ssize_t worst_violator(ActiveSet self) noexcept nogil:
    cdef Py_ssize_t j, worst = -1
    cdef double excess, pull, record = self.threshold
    for j in range(self.count):
        pull = self.pull[j]
        if self.lower == NULL:
            excess = max(pull - self.rise[j], -pull - self.fall[j])
        else:
            excess = max(pull * (self.x[j] < self.upper[j]), -pull * (self.x[j] > self.lower[j]))
        # A norm not yet computed is negative, so the first test lets its column through.
        if excess > record * self.norms[j] and excess > 0 and self.barred[j] < self.era:
            if excess > record * norm_of(self, j) and self.norms[j] > 0:
                worst, record = j, excess / self.norms[j]
    return worst


cdef double try_append(ActiveSet self, Py_ssize_t j, double* spread) noexcept nogil:
    """The diagonal entry that column j would add to R, or 0 if it depends on the free columns.

    In that case it equals their combination `direction`, and `spread` is the size of the terms that cancel.
    """
    cdef Py_ssize_t i, k = self.factor.size
    cdef double distance = self.project(j), total = norm_of(self, j) * norm_of(self, j), term
    if k < self.max_rank and distance > CLEARLY_INDEPENDENT * total:
        return sqrt(distance)
    memcpy(self.direction, self.above, k * sizeof(double))
    self.factor.backward(self.direction)
    for i in range(k):
        term = self.direction[i] * norm_of(self, self.free[i])
        total += term * term
    if k < self.max_rank and distance > self.dependence * total:
        return sqrt(distance)
    spread[0] = sqrt(total)
    for i in range(k):
        if fabs(self.direction[i]) * self.norms[self.free[i]] <= 1e-14 * spread[0]:
            self.direction[i] = 0
    return 0


cdef inline void append(ActiveSet self, Py_ssize_t j, double diagonal) noexcept nogil:
    self.free[self.factor.size], self.barred[j] = j, FREE
    self.factor.append(self.above, diagonal)


cdef double room(ActiveSet self, double sign, double limit, Py_ssize_t* blocker) noexcept nogil:
    """How far, up to `limit`, the free variables can go along sign * direction, and which of them stops them."""
    cdef Py_ssize_t i, j
    cdef double rate, gap
    blocker[0] = -1
    for i in range(self.factor.size):
        j, rate = self.free[i], sign * self.direction[i]
        gap = self.pieces[j].high - self.x[j] if rate > 0 else self.x[j] - self.pieces[j].low
        if gap < limit * fabs(rate):
            limit, blocker[0] = gap / fabs(rate), i
    return limit


cdef void advance(ActiveSet self, double sign, double length, Py_ssize_t blocker) noexcept nogil:
    """Take the step that `room` allowed, and put its blocker to rest."""
    cdef Py_ssize_t i, j, k = self.factor.size
    for i in range(k):
        j = self.free[i]
        self.x[j] = min(max(self.x[j] + sign * length * self.direction[i], self.pieces[j].low), self.pieces[j].high)
    if blocker >= 0:
        j = self.free[blocker]
        self.x[j] = self.pieces[j].high if sign * self.direction[blocker] > 0 else self.pieces[j].low
        self.barred[j] = 0
        memmove(self.free + blocker, self.free + blocker + 1, (k - 1 - blocker) * sizeof(Py_ssize_t))
        self.factor.remove(blocker)


cdef int tally(ActiveSet self) except -1 nogil:
    return poll_interrupt(&self.work, 4.0 * (self.factor.size + self.factor.height + 8) * (self.count + 8))


cdef int settle(ActiveSet self) except -1 nogil:
    """Go to the minimum over the free variables, putting to rest each that reaches the end of its piece."""
    cdef Py_ssize_t i, blocker = 0
    cdef double length
    cdef double* y = self.factor.y
    while blocker >= 0:
        self.constrain()
        memcpy(self.direction, y, self.factor.size * sizeof(double))
        self.factor.backward(self.direction)
        length = room(self, 1, 1, &blocker)
        for i in range(self.factor.size):
            y[i] *= 1 - length
        advance(self, 1, length, blocker)
        tally(self)
    return 0


cdef void slide(ActiveSet self, Py_ssize_t j, double goal, double length, Py_ssize_t blocker) noexcept nogil:
    """Move the dependent variable j towards `goal` while the free ones make up for it."""
    cdef double sign = copysign(1, goal - self.x[j])
    advance(self, -sign, length, blocker)
    if blocker < 0:
        self.x[j] = goal
    else:
        self.x[j] = min(max(self.x[j] + sign * length, self.pieces[j].low), self.pieces[j].high)


cdef int absorb(ActiveSet self, Py_ssize_t j) except -1 nogil:
    """Make the loose variable j free, or else bring it to rest without changing the fit."""
    cdef Py_ssize_t blocker
    cdef Piece piece = self.pieces[j]
    cdef double diagonal, length, spread, home = piece.low if fabs(piece.low) <= fabs(piece.high) else piece.high
    if piece.low < 0 < piece.high and not fabs(home) * norm_of(self, j) <= self.reach:
        home = 0
    while self.is_loose(j):
        tally(self)
        diagonal = try_append(self, j, &spread)
        if diagonal > 0:
            append(self, j, diagonal)
        else:
            length = room(self, copysign(1, self.x[j] - home), fabs(home - self.x[j]), &blocker)
            slide(self, j, home, length, blocker)
    return 0


cdef int enter(ActiveSet self, Py_ssize_t j) except -1 nogil:
    """Free the violator j and aim at the new minimum. Return 0 if rounding explains its violation."""
    cdef Py_ssize_t blocker
    cdef double spread, length, goal, diagonal, excess
    tally(self)
    choose_piece(self, j, self.pull[j])
    excess, diagonal = self.pull[j] - self.pieces[j].slope, try_append(self, j, &spread)
    if diagonal > 0:
        if fabs(excess) <= self.fit_noise * diagonal:
            return 0
        append(self, j, diagonal)
        self.factor.y[self.factor.size - 1] = excess / diagonal
        return 1
    # The objective falls linearly as j takes over from the columns that it depends on, until one of them rests.
    goal = self.pieces[j].high if excess > 0 else self.pieces[j].low
    length = room(self, -copysign(1, excess), fabs(goal - self.x[j]), &blocker)
    if fabs(excess) <= self.pull_noise * spread or not length * self.dependence * spread * spread < fabs(excess):
        return 0
    slide(self, j, goal, length, blocker)
    absorb(self, j)
    self.aim()
    return 1
