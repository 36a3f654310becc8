# The tolerance schedule of proximal Newton: how closely each descent solves its model, and when steps have stalled.
#
# Uses: costs/models.pxi

from libc.math cimport INFINITY


# How the steps at one lambda have gone so far.
cdef struct Schedule:
    double tol
    Py_ssize_t most_sweeps
    Py_ssize_t sweeps
    Py_ssize_t steps
    double kkt              # the certificate at the present point
    double previous         # that before the last step, and
    double best             # the least before any step
    double evaluation_work  # of the last evaluation and gradient
    bint was_cut            # the line search shortened the last step
    bint fell               # the last step lowered the objective by more than rounding
    bint thinned            # the last choice of active blocks left out some that violate
    int idle                # steps in a row that improved neither the objective nor the best certificate
    int struggles           # steps in a row that were cut or slow


cdef double IMPROVEMENT = 0.9  # a certificate below this share of the best is progress
cdef double SLOW_STEP = 0.3    # a step that leaves more than this share of the certificate is slow

cdef enum:
    MOST_IDLE = 6  # steps, after which a lambda is given up
    # A rough Hessian is given up after more than these.
    MOST_ROUGH_IDLE = 1
    MOST_ROUGH_STRUGGLES = 3
    MOST_NAIVE_STRUGGLES = 10  # for naive updates of a changing Hessian, where its age is the likelier cause
    MOST_SINGLE_SWEEPS = 50    # in one float32 descent that has Newton steps to help it

# Blocks this near their threshold join a descent, since the others' moves may push them over it.
cdef double MARGIN = 0.005
cdef double JUMP_MARGIN = 0.03  # the same for a gradient from the last lambda
cdef double GRAM_MARGIN = 0.08  # and where visiting a block is far cheaper than another evaluation

# The target of a descent.
cdef double TOL_SHARE = 0.8          # of tol, which leaves room for the model's error
cdef double STRUGGLE_FACTOR = 0.4    # tightens that for each struggle,
cdef int MOST_TIGHTENINGS = 3        # up to this many
cdef double CURVED_FORCING = 0.02    # of the certificate: a changing Hessian is not accurate enough for more
cdef double QUADRATIC_FORCING = 100  # times the model's precision: the same for a constant Hessian
cdef double THINNED_FORCING = 0.03   # of the certificate, while violators are left out
cdef double DEAR_EVALUATION = 10     # sweeps; beyond it a closer descent is cheaper than one more step,
cdef double CLOSER = 0.3             # by this factor

# The line search.
cdef double ARMIJO = 1e-4     # the customary share of the promised decrease that a step must achieve
cdef double CLEAR_FALL = 10   # times the objective's rounding error
cdef int MOST_BACKTRACKS = 60
cdef int HALVINGS = 8         # after these, each backtrack divides the step by ten


cdef inline Schedule new_schedule(double tol, Py_ssize_t most_sweeps) noexcept nogil:
    return Schedule(tol=tol, most_sweeps=most_sweeps, sweeps=0, steps=0, kkt=INFINITY, previous=INFINITY, best=INFINITY,
                    evaluation_work=0, was_cut=False, fell=True, thinned=False, idle=0, struggles=0)


cdef inline void note_certificate(Schedule* schedule, double kkt) noexcept nogil:
    """Record the certificate at the present point, and judge the step that led there."""
    cdef bint was_slow = kkt > SLOW_STEP * schedule.previous and not schedule.thinned
    schedule.kkt = kkt
    if kkt < IMPROVEMENT * schedule.best or schedule.fell:
        schedule.idle = 0
    else:
        schedule.idle += 1
    if schedule.was_cut or was_slow:
        schedule.struggles += 1
    else:
        schedule.struggles = 0


cdef inline void note_step(Schedule* schedule, Py_ssize_t sweeps, double length, bint fell) noexcept nogil:
    """Record a descent of that many sweeps, and the line search after it."""
    schedule.steps += 1
    schedule.sweeps += sweeps
    schedule.was_cut = length < 1
    schedule.fell = fell
    schedule.previous = schedule.kkt
    schedule.best = min(schedule.best, schedule.kkt)


cdef inline bint is_finished(const Schedule* schedule) noexcept nogil:
    """Return whether the point is certified, or further steps are futile or not allowed."""
    return (schedule.kkt <= schedule.tol or schedule.kkt == INFINITY or schedule.sweeps >= schedule.most_sweeps
            or schedule.idle > MOST_IDLE)


cdef inline bint rough_model_has_stalled(const Schedule* schedule, ModelKind kind, bint quadratic) noexcept nogil:
    """Return whether to give up float32, and any other Hessian that is not exact."""
    if schedule.idle > MOST_ROUGH_IDLE:
        return True
    if quadratic or kind == GRAM:
        return schedule.struggles > MOST_ROUGH_STRUGGLES
    return schedule.struggles > MOST_NAIVE_STRUGGLES


cdef inline bint hessian_is_stale(const Schedule* schedule, ModelKind kind, double refresh_cost) noexcept nogil:
    """Return whether the last steps call for a fresh Hessian, whatever it costs."""
    if schedule.was_cut:
        return True
    if kind == GRAM and refresh_cost > 2 * schedule.evaluation_work:
        # One slow step is more often due to groups that entered than to a Hessian that is dear to renew.
        return schedule.struggles > 1
    return schedule.struggles > 0


cdef inline double active_margin(ModelKind kind, bint quadratic, bint jumps) noexcept nogil:
    """Return how near its threshold a zero block must be to join a descent."""
    if kind == GRAM and not quadratic:
        return GRAM_MARGIN
    return JUMP_MARGIN if jumps else MARGIN


cdef inline double descent_target(const Schedule* schedule, bint quadratic, bint jumps, double pass_cost,
                                  double precision) noexcept nogil:
    """Return the scaled violation at which the next descent may stop, given its model's pass cost and precision."""
    cdef double share = CLOSER if schedule.evaluation_work > DEAR_EVALUATION * pass_cost else 1
    cdef double tightening = STRUGGLE_FACTOR ** min(schedule.struggles, MOST_TIGHTENINGS)
    cdef double forcing = QUADRATIC_FORCING * precision if quadratic else CURVED_FORCING * share * share
    cdef double target = max(TOL_SHARE * share * schedule.tol * tightening, schedule.kkt * forcing)
    if schedule.thinned and not jumps:
        return max(target, THINNED_FORCING * schedule.kkt)
    return target


cdef inline double backtracked(double length, int tries) noexcept nogil:
    """Return the step length to try after this one has failed."""
    return length * (0.5 if tries < HALVINGS else 0.1)
