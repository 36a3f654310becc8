# How a batch of lambdas is evaluated and predicted, and when it is cut short.
#
# Uses: costs/units.pxi

from sparsekit.matrix._dense.products cimport PANEL

# With no more sweeps than this left, only sweeps are used. Prediction may take 50 for a lambda (five descents of ten),
# and Newton's method in sample space 12 iterations, and neither stops at max_iter.
cdef Py_ssize_t FEW_SWEEPS = 50

cdef double TIGHTEST_MIXED_TOL = 1e-6  # float32 cannot tell whether a tighter one is met
# After a descent of more sweeps, large steps may have cancelled and left float32's errors in the model's change of eta.
cdef Py_ssize_t LONGEST_FOLLOWED = 6

cdef enum:
    PAST = 3            # solutions that the predictor extrapolates
    WINDOW = PANEL      # the most lambdas that are evaluated together
    WINDOW_ROUNDS = 4   # the most evaluations of one window
    PREDICTION_SWEEPS = 10  # the most in one descent of the predictor
    SMALLEST_WINDOW = 3     # fewer lambdas are left to proximal Newton, and are not worth starting the predictor for

# A predicted step whose squared norm is over this many times the solution's is refused, if the penalty is not convex.
cdef double WILD_STEP = 9

# A polynomial is continued by at most this many of its last gaps between lambdas.
cdef double FURTHEST_WARM_START = 4
cdef double FURTHEST_PREDICTION = 3
cdef double LEAST_EARLIER_GAP = 0.5  # of the last gap: a third solution that is nearer would make a parabola swing


cdef inline bint worth_evaluating_by_gram(double screened, double admitted, double column, double forming,
                                          double reading) noexcept nogil:
    """Return whether a quadratic loss should be evaluated through a Gram matrix on every screened column.

    That many columns are `screened`, and `admitted` to a Gram matrix already. One `column` costs that much on average.
    `forming` is the work of the matrix from the rows, and `reading` that of one product with each column.
    """
    if screened > min(column / 2, <double>LARGEST_ORDER):
        return False
    return forming < 30 * reading or screened <= max(300.0, 1.5 * admitted)


cdef inline bint worth_mixed_precision(double tol, double screened, double active, double n) noexcept nogil:
    """Return whether to evaluate in mixed precision, which needs float32 copies of all the screened columns."""
    return tol >= TIGHTEST_MIXED_TOL and screened <= 4 * active and single_fits(screened * n)


cdef inline double mixed_precision_overhead(double reading) noexcept nogil:
    """Return what mixed precision costs a batch of any length: a reading to begin, and two to certify."""
    return 3 * reading


cdef inline double prediction_overhead(double reading, double loss) noexcept nogil:
    """Return what it costs to find the gradients of the solutions before a batch."""
    return 4 * reading + PAST * loss


cdef inline double window_cost(double reading, double loss, Py_ssize_t count) noexcept nogil:
    """Return the work of evaluating and differentiating that many solutions together."""
    return 3 * reading + count * loss


cdef inline Py_ssize_t window_size(double reading, double loss, Py_ssize_t K) noexcept nogil:
    """Return how many lambdas to evaluate together.

    Each then takes more evaluations, so that pays only for columns beyond the cache, here 16 MB of them.
    """
    if reading > 2 ** 21 and reading > 1.5 * loss:
        return max(<Py_ssize_t>WINDOW // K, 1)
    return 1


cdef inline Py_ssize_t refresh_place(Py_ssize_t count) noexcept nogil:
    """Return at which of a window's lambdas to take the Hessian. A late one serves the next window too."""
    return count * 3 // 4


cdef inline double prediction_target(double tol, double kkt) noexcept nogil:
    """Return the violation to which the predictor descends from one of `kkt`, which is 0 if it is not known."""
    return max(0.3 * tol, 0.002 * kkt)


cdef inline bint worth_correcting(double kkt, double previous) noexcept nogil:
    """Return whether full Newton steps still suit a lambda of a window: the last one halved its violation."""
    return kkt < 0.5 * min(previous, 1)


cdef inline bint worth_checking_early(double entered, double spare, double work_left, double check) noexcept nogil:
    """Return whether to end a batch now.

    Once a quarter of the `spare` terms, which were screened in just in case, have entered, so should some others.
    """
    return entered > 0.25 * spare and work_left > check
