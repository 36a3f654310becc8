# The choices within a descent: how many blocks move, when Newton steps pay, and how a sweep is divided among threads.
#
# Uses: costs/units.pxi

cdef enum:
    HISTORY = 2          # earlier cycles that acceleration mixes in
    STALLED_SWEEPS = 50  # a descent ends after this many without a lower violation
    MOST_RETAKES = 10    # Newton steps in a row, each of which was cut short at a kink
    MOST_TRIALS = 7      # step lengths along one accelerated step
    PATIENCE = 8         # descents that take dear Newton steps at once, after one that needed them
    FEW_ROWS = 24        # for fewer new rows, BLAS spends longer repacking a Cholesky factor than solving with it
    POLLED_AFTER = 32    # blocks of a sweep on one thread, between chances for Ctrl-C
    RECONSIDER_EVERY = 2  # sweeps, between looks at whether to build another factor
    N_CUTOFFS = 3

cdef double FAST_RATE = 0.15  # a cycle that leaves less than this share of the violation needs no better factor
cdef double NEGLIGIBLE_VIOLATION = 0.1  # of the target: a sweep does not move a block that violates less

# A subspace takes the eigenvectors whose eigenvalue is over a cutoff times the penalty's curvature.
cdef double[N_CUTOFFS] CUTOFFS = [0, 2, 16]
# A block is factored anew when the penalty's curvature across it has changed by a ratio outside these,
cdef double LEAST_CURVATURE_RATIO = 0.4
cdef double MOST_CURVATURE_RATIO = 2.5
cdef double MOST_RADIAL_CHANGE = 0.02  # or that along it has changed by this share of the loss's curvature
cdef double MOST_LAG = 0.008  # a radial direction is turned when the penalty adds this share to its curvature

# A round of a divided sweep is *spoiled* if its moves together lose over half of what they gained apart. The gain that
# is counted is at most twice the fall in the objective.
cdef double MOST_OVERLAP = 0.25
cdef double MOST_SPOILED = 0.4  # of recent rounds; beyond it, sweeps stay on one thread for a while
cdef double ROUND_WEIGHT = 0.1  # of the last round in that share
cdef double SWEEP_DECAY = 0.98  # of that share at each sweep, so that threads get another try


cdef inline double most_active(double nonzero, double rank) noexcept nogil:
    """Return how many blocks one descent may move.

    Sweeps spread the fit over them all, and past the rank of X that is slow to undo.
    """
    return max(0.7 * rank, 1.3 * nonzero + 20)


cdef inline double cycle_cost(double pass_cost, bint keeps_gradient, Py_ssize_t blocks, Py_ssize_t coefs,
                              Py_ssize_t step_length) noexcept nogil:
    """Return the work of a sweep and its acceleration, without a Newton step."""
    cdef double passes = 1 if keeps_gradient else 1.5
    return pass_cost * passes + BLOCK * blocks + 30 * coefs + 20 * step_length


cdef inline double shorter_trial(double length, double first_kink, int tries) noexcept nogil:
    """Return the next length to try along an accelerated step. Past the first kink, it soon falls back to that."""
    if length <= first_kink:
        return length / 3
    if tries < 2:
        return max(length / 4, first_kink)
    return first_kink


cdef inline double sweeps_before_newton(double newton, double cycle) noexcept nogil:
    """Return how many sweeps come before the first Newton step, given the work of a step and of a cycle.

    Newton steps end a descent in about three cycles. Where they are dear, plain cycles get that much work first.
    """
    if newton < 1.5 * cycle:
        return 0
    return 3 * (cycle + newton) / cycle


cdef inline bint worth_factoring(double work_since, double cost, bint has_factor) noexcept nogil:
    """Return whether to build a factor: sweeps have cost as much since the last, or more if an old one still helps."""
    return work_since > (6 if has_factor else 1) * cost


cdef inline bint descent_repays(double cost, double spent) noexcept nogil:
    """Return whether the present descent has been long enough to justify a factor of a new size."""
    return cost < 4 * spent


cdef inline bint worth_narrowing(double present, double narrower) noexcept nogil:
    """Return whether to take fewer directions. A little fewer save less than widening again would cost."""
    return 1.3 * narrower < present


cdef inline bint spans_whole(Py_ssize_t size, bint has_faces) noexcept nogil:
    """Return whether Newton steps may take every direction of a factor, whose basis is renewed with its face."""
    return size <= (LARGEST_ORDER // 16 if has_faces else LARGEST_ORDER)


cdef inline Py_ssize_t run_length(Py_ssize_t blocks, double work) noexcept nogil:
    """Return how many neighbours a shuffle keeps together. The processor fetches small ones ahead of their turn."""
    return <Py_ssize_t>max(min(8, blocks / 32.0, 6000 * blocks / (work + 1)), 1)


cdef inline double lane_overhead(double lanes, double state) noexcept nogil:
    """Return the work of waking the threads, and of passing their copies of the model's state between the cores."""
    return 6000 + 2 * lanes * state


cdef inline int useful_lanes(double work, double state, int threads) noexcept nogil:
    """Return the most threads for which each one's share of the work is four times the overhead."""
    while threads > 1 and work < 4 * threads * lane_overhead(threads, state):
        threads -= 1
    return threads


cdef inline Py_ssize_t rounds_in_sweep(double work, int lanes, double state) noexcept nogil:
    """Return as many rounds as their overhead allows, since lanes see each other's moves only between rounds."""
    return <Py_ssize_t>(work / (12 * lanes * lane_overhead(lanes, state))) + 1
