# The active-set method for least squares plus a separable, piecewise linear penalty.
#
# It is Lawson and Hanson's, generalised. A variable is *free* on one linear piece of its penalty, or *rests* at the end
# of a piece or at zero. A start may also leave it *loose*, which is neither. The free columns are kept independent and
# factorised. Once every loose variable is free or at rest, three steps repeat:
#
# 1. Go to the minimum over the free variables. One that reaches the end of its piece on the way rests there.
# 2. Price the resting variables: compare each column's correlation with the residual to the slopes beside it.
# 3. Free the worst violator. If its column depends on the free ones, it takes over from them until one rests.
#
# The objective falls at each step, so only rounding can cause a cycle. A variable that fails to move is therefore
# barred until another has moved. Subclasses supply the products, from the columns or from their Gram matrix.
#
# Uses: qr.pxi

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memmove

from .._core.interrupt cimport poll_interrupt

cdef Py_ssize_t FREE = <Py_ssize_t>(<size_t>-1 >> 1)  # marks a free variable in `barred`; it is later than any epoch

# These were chosen by hand.
cdef double CLEARLY_INDEPENDENT = 1e-4  # a squared sine that no rounding explains
cdef double NEGLIGIBLE_TERM = 1e-14  # a smaller share of a combination of columns is rounding error
cdef double SNAP_DISTANCE = 32 * DBL_EPSILON  # a move that changes the fit by a smaller share is rounding error


cdef class ActiveSet:
    """The state of the method. Its steps are functions below, so that the compiler can inline them."""

    def __cinit__(self):
        self.factor = UpdatedQR()

    cdef double column_norm(self, Py_ssize_t j) noexcept nogil:
        """Return the norm of column j."""
        return 0

    cdef double project(self, Py_ssize_t j) noexcept nogil:
        """Set `above` to Q' column j, and return the column's squared distance from the free ones."""
        return 0

    cdef void prepare_step(self) noexcept nogil:
        """Set the factor's y so that inv(R) y leads from x to the minimum over the free variables."""

    cdef bint price(self) noexcept nogil:
        """Set `correlations` and the tolerances at that minimum, or return True to stop early."""
        return True

    cdef void constrain(self) noexcept nogil:
        """Correct the factor's y so that the step keeps to an equality, if there is one."""

    cdef int reset(self, Py_ssize_t count, Py_ssize_t max_rank, Py_ssize_t height) except -1 nogil:
        """Make room for `count` variables, none of which is free. `height` is that of Q."""
        cdef Py_ssize_t j
        cdef Py_ssize_t size = count + 1
        if size > self.capacity:
            with gil:
                self.storage = np.empty(11 * size)  # eight vectors, and the three numbers of each piece
            self.capacity = size
        self.count = count
        self.max_rank = min(count, max_rank)
        self.epoch = 1
        self.factor.reset(self.max_rank, height)
        self.correlations = &self.storage[0]
        self.norms = self.correlations + size
        self.above = self.norms + size
        self.direction = self.above + size
        self.spare = self.direction + size
        self.free = <Py_ssize_t*>(self.spare + size)
        self.barred = <Py_ssize_t*>(self.spare + 2 * size)
        self.addresses = <const double**>(self.spare + 3 * size)
        self.pieces = <Piece*>(self.spare + 4 * size)
        for j in range(count):
            self.norms[j] = -1
            self.barred[j] = 0
        return 0

    cdef bint is_loose(self, Py_ssize_t j) noexcept nogil:
        """Return whether variable j is neither free nor at rest."""
        if self.x[j] == 0 or self.barred[j] == FREE:
            return False
        return self.lower == NULL or self.lower[j] < self.x[j] < self.upper[j]

    cdef void mark_free(self, Py_ssize_t j, Py_ssize_t position) noexcept nogil:
        """Record that a column of the factor belongs to the loose variable j."""
        choose_piece(self, j, self.x[j])
        self.free[position] = j
        self.barred[j] = FREE

    cdef int run(self) except -1 nogil:
        """Minimise from a feasible x, and return an `Outcome`."""
        cdef Py_ssize_t j, n_free
        cdef double before
        for j in range(self.count):
            if self.is_loose(j):
                choose_piece(self, j, self.x[j])
                free_or_rest(self, j)
        self.prepare_step()
        minimise_over_free(self)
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
                self.barred[j] = self.epoch
            n_free = self.factor.size
            minimise_over_free(self)
            if j < 0:
                # That step only corrected rounding. If it put a variable to rest, the prices are out of date.
                if self.factor.size == n_free:
                    return OPTIMAL
                continue
            if self.x[j] != before:
                self.epoch += 1
            elif self.barred[j] != FREE:
                self.barred[j] = self.epoch
            self.steps_left -= 1
        return UNDER_BOUND

    cdef void snap(self, double size) noexcept nogil:
        """Put on the end of its piece each free variable that only rounding keeps from it, in a fit of that size."""
        cdef Py_ssize_t i, j
        cdef double distance = SNAP_DISTANCE * size
        for i in range(self.factor.size):
            j = self.free[i]
            if (self.x[j] - self.pieces[j].low) * norm_of(self, j) <= distance:
                self.x[j] = self.pieces[j].low
            elif (self.pieces[j].high - self.x[j]) * norm_of(self, j) <= distance:
                self.x[j] = self.pieces[j].high


cdef inline void choose_piece(ActiveSet self, Py_ssize_t j, double side) noexcept nogil:
    """Put variable j on the piece of its penalty that lies on the given side of zero."""
    if self.lower != NULL:
        self.pieces[j] = Piece(self.lower[j], self.upper[j], 0)
    elif self.positive_cost[j] == 0 and self.negative_cost[j] == 0:
        self.pieces[j] = Piece(-INFINITY, INFINITY, 0)
    elif side > 0:
        self.pieces[j] = Piece(0, INFINITY, self.positive_cost[j])
    else:
        self.pieces[j] = Piece(-INFINITY, 0, -self.negative_cost[j])


cdef Py_ssize_t worst_violator(ActiveSet self) noexcept nogil:
    """Return the resting variable that violates most for a unit column, or -1 if none passes the threshold."""
    cdef Py_ssize_t j
    cdef Py_ssize_t worst = -1
    cdef double excess, correlation
    cdef double record = self.threshold
    for j in range(self.count):
        correlation = self.correlations[j]
        if self.lower == NULL:
            excess = max(correlation - self.positive_cost[j], -correlation - self.negative_cost[j])
        else:  # the products with 0 or 1 avoid branches that cannot be predicted
            excess = max(correlation * (self.x[j] < self.upper[j]), -correlation * (self.x[j] > self.lower[j]))
        # A norm not yet computed is negative, so the first test lets its column through.
        if excess > record * self.norms[j] and excess > 0 and self.barred[j] < self.epoch:
            if excess > record * norm_of(self, j) and self.norms[j] > 0:
                worst = j
                record = excess / self.norms[j]
    return worst


cdef double new_diagonal(ActiveSet self, Py_ssize_t j, double* cancelled) noexcept nogil:
    """Return the diagonal entry that column j would add to R, or 0 if it depends on the free columns.

    In that case it equals their combination `direction`, and `cancelled` receives the size of the terms that cancel.
    """
    cdef Py_ssize_t i
    cdef Py_ssize_t k = self.factor.size
    cdef double term
    cdef double squared_distance = self.project(j)
    cdef double squares = norm_of(self, j) * norm_of(self, j)
    if k < self.max_rank and squared_distance > CLEARLY_INDEPENDENT * squares:
        return sqrt(squared_distance)
    memcpy(self.direction, self.above, k * sizeof(double))
    self.factor.backward(self.direction)
    for i in range(k):
        term = self.direction[i] * norm_of(self, self.free[i])
        squares += term * term
    if k < self.max_rank and squared_distance > self.dependence * squares:
        return sqrt(squared_distance)
    cancelled[0] = sqrt(squares)
    for i in range(k):
        if fabs(self.direction[i]) * self.norms[self.free[i]] <= NEGLIGIBLE_TERM * cancelled[0]:
            self.direction[i] = 0
    return 0


cdef inline void append(ActiveSet self, Py_ssize_t j, double diagonal) noexcept nogil:
    """Free variable j, whose column `new_diagonal` has just found independent."""
    self.free[self.factor.size] = j
    self.barred[j] = FREE
    self.factor.append(self.above, diagonal)


cdef double ratio_test(ActiveSet self, double sign, double limit, Py_ssize_t* blocker) noexcept nogil:
    """Return how far, up to `limit`, the free variables can go along sign * direction.

    `blocker` receives the position in the factor of the one that stops them, or -1 if none does.
    """
    cdef Py_ssize_t i, j
    cdef double rate, gap
    blocker[0] = -1
    for i in range(self.factor.size):
        j = self.free[i]
        rate = sign * self.direction[i]
        gap = self.pieces[j].high - self.x[j] if rate > 0 else self.x[j] - self.pieces[j].low
        if gap < limit * fabs(rate):
            limit = gap / fabs(rate)
            blocker[0] = i
    return limit


cdef void advance(ActiveSet self, double sign, double length, Py_ssize_t blocker) noexcept nogil:
    """Take the step that `ratio_test` allowed, and put its blocker to rest."""
    cdef Py_ssize_t i, j
    cdef Py_ssize_t k = self.factor.size
    for i in range(k):
        j = self.free[i]
        self.x[j] = min(max(self.x[j] + sign * length * self.direction[i], self.pieces[j].low), self.pieces[j].high)
    if blocker >= 0:
        j = self.free[blocker]
        self.x[j] = self.pieces[j].high if sign * self.direction[blocker] > 0 else self.pieces[j].low
        self.barred[j] = 0
        memmove(self.free + blocker, self.free + blocker + 1, (k - 1 - blocker) * sizeof(Py_ssize_t))
        self.factor.remove(blocker)


cdef int count_step(ActiveSet self) except -1 nogil:
    """Add the rough cost of one step to the work done, so that Ctrl-C is heard in time."""
    return poll_interrupt(&self.work, 4.0 * (self.factor.size + self.factor.height + 8) * (self.count + 8))


cdef int minimise_over_free(ActiveSet self) except -1 nogil:
    """Go to the minimum over the free variables, putting to rest each that reaches the end of its piece."""
    cdef Py_ssize_t i
    cdef Py_ssize_t blocker = 0
    cdef double length
    cdef double* y = self.factor.y
    while blocker >= 0:
        self.constrain()
        memcpy(self.direction, y, self.factor.size * sizeof(double))
        self.factor.backward(self.direction)
        length = ratio_test(self, 1, 1, &blocker)
        for i in range(self.factor.size):
            y[i] *= 1 - length
        advance(self, 1, length, blocker)
        count_step(self)
    return 0


cdef void exchange(ActiveSet self, Py_ssize_t j, double goal, double length, Py_ssize_t blocker) noexcept nogil:
    """Move the dependent variable j towards `goal`, while the free ones make up for it so that the fit stays."""
    cdef double sign = copysign(1, goal - self.x[j])
    advance(self, -sign, length, blocker)
    if blocker < 0:
        self.x[j] = goal
    else:
        self.x[j] = min(max(self.x[j] + sign * length, self.pieces[j].low), self.pieces[j].high)


cdef int free_or_rest(ActiveSet self, Py_ssize_t j) except -1 nogil:
    """Make the loose variable j free, or else bring it to rest without changing the fit."""
    cdef Py_ssize_t blocker
    cdef double diagonal, length, cancelled
    cdef Piece piece = self.pieces[j]
    cdef double resting_place = piece.low if fabs(piece.low) <= fabs(piece.high) else piece.high
    if piece.low < 0 < piece.high and not fabs(resting_place) * norm_of(self, j) <= self.far_bound:
        resting_place = 0
    while self.is_loose(j):
        count_step(self)
        diagonal = new_diagonal(self, j, &cancelled)
        if diagonal > 0:
            append(self, j, diagonal)
        else:
            length = ratio_test(self, copysign(1, self.x[j] - resting_place), fabs(resting_place - self.x[j]), &blocker)
            exchange(self, j, resting_place, length, blocker)
    return 0


cdef int enter(ActiveSet self, Py_ssize_t j) except -1 nogil:
    """Free the violator j and prepare the step to the new minimum. Return 0 if rounding explains its violation."""
    cdef Py_ssize_t blocker
    cdef double cancelled, length, goal, diagonal, excess
    count_step(self)
    choose_piece(self, j, self.correlations[j])
    excess = self.correlations[j] - self.pieces[j].slope
    diagonal = new_diagonal(self, j, &cancelled)
    if diagonal > 0:
        if fabs(excess) <= self.fit_noise * diagonal:
            return 0
        append(self, j, diagonal)
        self.factor.y[self.factor.size - 1] = excess / diagonal
        return 1
    # The objective falls linearly as j takes over from the columns that it depends on, until one of them rests.
    goal = self.pieces[j].high if excess > 0 else self.pieces[j].low
    length = ratio_test(self, -copysign(1, excess), fabs(goal - self.x[j]), &blocker)
    if fabs(excess) <= self.correlation_noise * cancelled:
        return 0
    if not length * self.dependence * cancelled * cancelled < fabs(excess):  # unseen curvature could undo the gain
        return 0
    exchange(self, j, goal, length, blocker)
    free_or_rest(self, j)
    self.prepare_step()
    return 1
