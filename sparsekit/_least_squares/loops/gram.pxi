# The active-set method on a Gram matrix G = A'A, within bounds or on a simplex.
#
# Coordinate descent finds most of the support, and the active set finishes on a Cholesky factor. Neither reads A: when
# x moves by d, the correlations A'(b - Ax) fall by G d. That squares the conditioning, so callers measure the answer on
# its true residual, and come back with new correlations if it falls short.
#
# Uses: loops/optimality.pxi

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt

from sparsekit._core.blas cimport cholesky
from sparsekit._core.buffers cimport copy, zero
from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport axpy, short_axpy, short_dot
from sparsekit._polyhedral.pinball cimport ActiveSet, norm_of
from sparsekit.matrix._dense.products cimport add_columns

# These were chosen by hand.
cdef enum:
    MAX_SWEEPS = 60
    MIN_CHANGES = 2  # a sweep that frees or binds fewer variables does no more than a pivot, which costs as much
    MIN_BLOCKED = 32  # the least order for which LAPACK's factorisation pays
    MAX_BLOCKED = 4000  # and the largest for which it ends soon enough for Ctrl-C

cdef double MIN_BLOCKED_SINE = 1e-3  # a column nearer than this to the span of the earlier ones enters on its own


cdef inline Py_ssize_t gram_step_limit(Py_ssize_t count) noexcept nogil:
    """Return the most steps before the caller measures again. It is low, since rounding builds up in the meantime."""
    return 100 + 5 * count


cdef class GramSolver(ActiveSet):
    """A workspace for one thread. Python calls `solve`; a compiled loop calls `attach` and the methods after it."""

    cdef const double* gram
    cdef double* priced  # the x that `correlations` belong to
    cdef const Py_ssize_t* spans  # if not NULL, where the nonzeros of each row of the Gram matrix start and stop
    cdef double offset  # added to every entry of the Gram matrix that is factorised

    def __cinit__(self):
        self.dependence = 64 * DBL_EPSILON
        self.correlation_noise = 4 * DBL_EPSILON

    def solve(self, const double[:, ::1] gram, const double[:, ::1] lower, const double[:, ::1] upper,
              double[:, ::1] x, const double[:, ::1] correlations, *, const double[::1] thresholds,
              Py_ssize_t max_rank, Py_ssize_t steps, bint descend):
        """Improve each row of x, given its correlations, until no unit column violates by that row's threshold.

        The right-hand sides must have norms near 1. Each may take `steps` steps, and the least remainder is returned.
        """
        cdef Py_ssize_t row
        cdef Py_ssize_t m = gram.shape[0]
        cdef Py_ssize_t allowed = min(steps, gram_step_limit(m))
        cdef Py_ssize_t most_taken = 0
        cdef double[::1] priced = x[0].copy()
        self.attach(&gram[0, 0], NULL, &priced[0])
        with nogil:
            for row in range(x.shape[0]):
                self.reset(m, max_rank, 0)
                self.set_variables(&x[row, 0], &lower[row, 0], &upper[row, 0])
                self.set_limits(thresholds[row], FAR, allowed)
                copy(m, &correlations[row, 0], self.correlations)
                if descend:
                    self.descend()
                copy(m, self.x, self.priced)
                self.factorise()
                self.run()
                self.snap(1)
                most_taken = max(most_taken, allowed - self.steps_left)
        return steps - most_taken

    @cython.final
    cdef void attach(self, const double* gram, const Py_ssize_t* spans, double* priced) noexcept nogil:
        """Use this Gram matrix from now on. `priced` is room for one x."""
        self.gram = gram
        self.spans = spans
        self.priced = priced

    @cython.final
    cdef void set_variables(self, double* x, const double* lower, const double* upper) noexcept nogil:
        self.x = x
        self.lower = lower
        self.upper = upper

    @cython.final
    cdef void set_limits(self, double threshold, double far_bound, Py_ssize_t steps) noexcept nogil:
        self.threshold = threshold
        self.far_bound = far_bound
        self.steps_left = steps

    @cython.final
    cdef void set_right_hand_side(self, const double* products) noexcept nogil:
        """Take A'b for a new b, which is the correlations at zero. The support and its factor are kept."""
        copy(self.count, products, self.correlations)
        zero(self.count, self.priced)
        self.epoch += 1

    @cython.final
    cdef void correct(self, const double* correlations) noexcept nogil:
        """Take the true correlations at the present x, in place of those that rounding has worn."""
        copy(self.count, correlations, self.correlations)
        copy(self.count, self.x, self.priced)
        self.epoch += 1

    @cython.final
    cdef int price_and_descend(self) except -1 nogil:
        """Sweep from an x that has not been priced yet."""
        self.price()
        self.descend()
        copy(self.count, self.x, self.priced)
        return 0

    cdef int descend(self) except -1 nogil:
        """Sweep over the coordinates, for as long as that frees or binds variables faster than pivots would."""
        cdef Py_ssize_t j, changes, _
        cdef Py_ssize_t m = self.count
        cdef double old, new, curvature, correlation
        for _ in range(min(<Py_ssize_t>MAX_SWEEPS, self.steps_left)):
            changes = 0
            for j in range(m):
                curvature = self.gram[j * m + j]
                correlation = self.correlations[j]
                if correlation * correlation <= self.threshold * self.threshold * curvature or curvature <= 0:
                    continue
                old = self.x[j]
                new = min(max(old + correlation / curvature, self.lower[j]), self.upper[j])
                if new != old:
                    if not (self.lower[j] < min(old, new) and max(old, new) < self.upper[j]):
                        changes += 1
                    self.x[j] = new
                    axpy(m, old - new, self.gram + j * m, self.correlations)
            self.steps_left -= 1
            poll_interrupt(&self.work, 2.0 * m * m)
            if changes < MIN_CHANGES:
                break
        return 0

    cdef void factorise(self) noexcept nogil:
        """Free at once as many of the loose variables as are clearly independent. The factor must be empty."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t order = 0
        cdef Py_ssize_t stride = self.factor.stride
        cdef double* R = self.factor.R
        for j in range(self.count):
            if order < min(self.max_rank, <Py_ssize_t>MAX_BLOCKED) and self.is_loose(j):
                self.free[order] = j
                order += 1
        if order < MIN_BLOCKED:
            return
        for i in range(order):
            for j in range(i, order):
                R[i * stride + j] = self.gram[self.free[i] * self.count + self.free[j]] + self.offset
        if cholesky(<int>order, R, <int>stride, 1) != 0:
            return
        for i in range(order):
            if not R[i * stride + i] > MIN_BLOCKED_SINE * norm_of(self, self.free[i]):
                break
            self.mark_free(self.free[i], i)
            self.factor.y[i] = 0
            self.factor.size += 1

    cdef double column_norm(self, Py_ssize_t j) noexcept nogil:
        return sqrt(self.gram[j * self.count + j] + self.offset)

    cdef double project(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* row = self.gram + j * self.count
        for i in range(self.factor.size):
            self.above[i] = row[self.free[i]] + self.offset
        self.factor.forward(self.above)
        return row[j] + self.offset - short_dot(self.factor.size, self.above, self.above)

    cdef void prepare_step(self) noexcept nogil:
        cdef Py_ssize_t i
        self.price()
        for i in range(self.factor.size):
            self.factor.y[i] = self.correlations[self.free[i]]
        self.factor.forward(self.factor.y)

    cdef bint price(self) noexcept nogil:
        """Bring the correlations up to date, by subtracting gram @ (x - priced)."""
        cdef Py_ssize_t j, first, length
        cdef Py_ssize_t m = self.count
        cdef Py_ssize_t moved = 0
        cdef double step
        for j in range(m):
            if self.x[j] == self.priced[j]:
                continue
            step = self.priced[j] - self.x[j]
            self.priced[j] = self.x[j]
            if self.spans == NULL:
                self.addresses[moved] = self.gram + j * m
                self.spare[moved] = step
                moved += 1
            else:
                first = self.spans[2 * j]
                length = self.spans[2 * j + 1] - first
                short_axpy(length, step, self.gram + j * m + first, self.correlations + first)
        if moved:
            add_columns(m, moved, <const Py_ssize_t*>self.addresses, self.spare, 1, self.correlations)
        return False


@cython.final
cdef class SimplexSolver(GramSolver):
    """The solver for an x >= 0 that keeps its sum, and whose correlations therefore matter only up to a constant.

    A positive `offset` changes nothing on the simplex, but makes affinely independent columns independent.
    """

    cdef double total

    def __init__(self, double total, double offset):
        self.total = total
        self.offset = offset

    cdef void constrain(self) noexcept nogil:
        """Project y, so that the step inv(R) y brings the sum of the free variables to the total."""
        cdef Py_ssize_t i
        cdef Py_ssize_t k = self.factor.size
        cdef double missing = self.total
        cdef double* normal = self.above  # inv(R') 1, whose product with y is the sum of the step
        for i in range(k):
            normal[i] = 1
            missing -= self.x[self.free[i]]
        self.factor.forward(normal)
        missing -= short_dot(k, normal, self.factor.y)
        short_axpy(k, missing / short_dot(k, normal, normal), normal, self.factor.y)

    cdef bint price(self) noexcept nogil:
        """Bring the correlations up to date, and subtract the multiplier of the sum."""
        cdef Py_ssize_t i
        cdef double multiplier = 0
        GramSolver.price(self)
        for i in range(self.factor.size):
            multiplier += self.correlations[self.free[i]] * self.x[self.free[i]]
        multiplier /= self.total
        for i in range(self.count):
            self.correlations[i] -= multiplier
        return False
