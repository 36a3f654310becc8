# Many right-hand sides in one loop, on a shared Gram matrix.
#
# Neighbouring right-hand sides tend to share a support, so each starts from the last one's solution and Cholesky
# factor. Each is certified on its own residual. One that the Gram matrix cannot finish is solved again on a QR
# factorisation. A subclass supplies the feasible set.
#
# Uses: loops/optimality.pxi, loops/gram.pxi

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, sqrt

from sparsekit._core.buffers cimport copy
from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport short_axpy, short_dot
from sparsekit._polyhedral.pinball cimport Pinball, step_limit
from sparsekit.matrix._dense.products cimport dot_columns

# These were chosen by hand.
cdef double GRAM_SHARE_OF_TOL = 1e-5  # a variable enters if it violates by this share of `tol`
cdef double MAX_SIZE_RATIO = 1e2  # the solution for a much larger b would leave its rounding errors in the next
cdef double MIN_SIZE_RATIO = 1e-2

cdef enum:
    GRAM_ROUNDS = 2  # the second corrects the rounding of the first


cdef class ManySolver:
    """A workspace for one thread and one block. The columns of A have norms far from overflow and underflow."""

    cdef Py_ssize_t n, p
    cdef const double[::1, :] A
    cdef const double[:, ::1] gram
    cdef const Py_ssize_t[:, ::1] spans
    cdef Py_ssize_t[::1] addresses  # of the columns of A
    cdef double* norms
    cdef double tol
    cdef Py_ssize_t steps  # for each right-hand side

    cdef GramSolver gram_solver
    cdef Pinball qr_solver
    cdef Py_ssize_t max_rank
    cdef bint descends  # whether each right-hand side starts anew with sweeps, and not from the last support

    # The present right-hand side.
    cdef double* b
    cdef double size  # what its violation is relative to
    cdef double* lower
    cdef double* upper
    cdef double* x
    cdef double* residual
    cdef double* correlations
    cdef double[::1] storage

    def __init__(self, const double[::1, :] A, const double[:, ::1] gram, const Py_ssize_t[:, ::1] spans, double tol,
                 Py_ssize_t steps, GramSolver gram_solver):
        """Set up for x >= 0. `spans` is as in `GramSolver`, or None."""
        cdef Py_ssize_t j
        self.n = A.shape[0]
        self.p = A.shape[1]
        self.A = A
        self.gram = gram
        self.spans = spans
        self.tol = tol
        self.steps = min(steps, step_limit(self.p))

        cdef Py_ssize_t length = max(self.n, self.p) + 1
        self.storage = np.zeros(8 * length)
        self.b = &self.storage[0]
        self.residual = self.b + length
        self.x = self.residual + length
        self.lower = self.x + length
        self.upper = self.lower + length
        self.norms = self.upper + length
        self.correlations = self.norms + length
        cdef double* priced = self.correlations + length

        self.addresses = np.empty(self.p, dtype=np.intp)
        for j in range(self.p):
            self.addresses[j] = <Py_ssize_t>&A[0, j]
            self.norms[j] = sqrt(gram[j, j])
            self.upper[j] = INFINITY

        self.gram_solver = gram_solver
        gram_solver.attach(&gram[0, 0], NULL if spans is None else &spans[0, 0], priced)
        gram_solver.set_variables(self.x, self.lower, self.upper)
        self.qr_solver = Pinball()
        self.qr_solver.set_bounds(self.lower, self.upper)

    cdef bint load_constraints(self, Py_ssize_t column) noexcept nogil:
        """Raise `size` to what the constraints force on the fit. Return whether they differ from the last column's."""
        return False

    cdef void make_feasible(self, bint warm) noexcept nogil:
        """Give x a feasible start, from its own value if `warm`. `correlations` holds A'b."""

    cdef double violation(self) noexcept nogil:
        """Return the relative KKT violation of x, from its `correlations`."""
        return INFINITY

    cdef int solve_by_qr(self) except -1 nogil:
        """Minimise from the present x, without the Gram matrix."""
        return 0

    def solve(self, const double[:, :] B, const double[::1] outside, double[:, :] X, double[::1] rnorm,
              double[::1] kkt, *, bint warm):
        """Solve for each column of B, which has a further part of squared norm `outside` that no x can fit.

        X holds the starts if `warm`. A column that needs scaling is left with an infinite kkt.
        """
        cdef Py_ssize_t column, i
        cdef double squares
        cdef double first_size = NAN  # of the b at which the present factor was begun, or NaN if it must not be reused
        cdef bint is_zero, new_constraints, restarts
        with nogil:
            for column in range(B.shape[1]):
                is_zero = outside[column] == 0
                for i in range(self.n):
                    self.b[i] = B[i, column]
                    is_zero &= self.b[i] == 0
                squares = short_dot(self.n, self.b, self.b) + outside[column]
                self.size = sqrt(squares)
                new_constraints = self.load_constraints(column)
                if not ((is_zero or squares > 1e-100) and self.size < 1e50):  # near underflow or overflow
                    kkt[column] = INFINITY
                    first_size = NAN
                    continue
                self.size = self.size or 1
                dot_columns(self.n, self.p, &self.addresses[0], self.b, self.correlations)

                if warm:
                    for i in range(self.p):
                        self.x[i] = X[i, column]
                restarts = new_constraints or warm or is_zero or self.descends
                if restarts or not MIN_SIZE_RATIO < self.size / first_size < MAX_SIZE_RATIO:
                    self.restart(warm and not is_zero)
                    first_size = NAN if is_zero else self.size
                else:
                    self.hand_over_b()

                if not self.solve_by_gram(outside[column], &rnorm[column], &kkt[column]):
                    self.solve_by_qr()
                    self.certify(outside[column], &rnorm[column], &kkt[column])
                    first_size = NAN
                for i in range(self.p):
                    X[i, column] = self.x[i]
                poll_interrupt(&self.gram_solver.work, 4.0 * self.n * self.p)

    cdef int restart(self, bint warm) except -1 nogil:
        """Forget the last support and its factor."""
        self.gram_solver.reset(self.p, self.max_rank, 0)
        self.make_feasible(warm)
        self.hand_over_b()
        if self.descends:
            self.gram_solver.price_and_descend()
        self.gram_solver.factorise()
        return 0

    @cython.final
    cdef void hand_over_b(self) noexcept nogil:
        """Give the Gram solver a new right-hand side, whose A'b is in `correlations`, and the limits for its size."""
        cdef double threshold = max(GRAM_SHARE_OF_TOL * self.tol, 2 * DBL_EPSILON) * self.size
        self.gram_solver.set_right_hand_side(self.correlations)
        self.gram_solver.set_limits(threshold, FAR * self.size, self.steps)

    cdef int solve_by_gram(self, double outside, double* rnorm, double* kkt) except -1 nogil:
        """Minimise on the Gram matrix, and return whether the answer is certified."""
        cdef int _
        for _ in range(GRAM_ROUNDS):
            self.gram_solver.run()
            self.gram_solver.snap(self.size)
            if self.certify(outside, rnorm, kkt):
                return True
            self.gram_solver.correct(self.correlations)
        return False

    cdef bint certify(self, double outside, double* rnorm, double* kkt) noexcept nogil:
        """Measure x on its true residual. Return whether it is optimal even relative to that residual."""
        cdef Py_ssize_t j
        cdef double term
        cdef double squared_terms = self.size * self.size
        copy(self.n, self.b, self.residual)
        for j in range(self.p):
            if self.x[j] != 0:
                short_axpy(self.n, -self.x[j], &self.A[0, j], self.residual)
                term = self.x[j] * self.norms[j]
                squared_terms += term * term
        dot_columns(self.n, self.p, &self.addresses[0], self.residual, self.correlations)
        rnorm[0] = sqrt(short_dot(self.n, self.residual, self.residual) + outside)
        kkt[0] = self.violation() if rnorm[0] < INFINITY else INFINITY
        if not kkt[0] <= self.tol:
            return False
        return kkt[0] * self.size <= self.tol * rnorm[0] or rnorm[0] <= EXACT_FIT * DBL_EPSILON * sqrt(squared_terms)

    cdef int run_qr(self, Py_ssize_t height, const double* columns, const double* target) except -1 nogil:
        """Minimise ||target - columns @ x|| within the bounds."""
        self.qr_solver.set_limits(QR_SHARE_OF_TOL * self.tol, FAR * self.size, self.steps)
        return self.qr_solver.minimise(height, self.p, columns, target, self.x, self.residual)
