# Minimises the quadratic model plus the penalty over the active blocks.
#
# Each *cycle* is a sweep of block updates, which finds the support, and then an accelerated step, which includes a
# Newton step in the slow directions once that pays. A few wide groups may be solved in sample space instead.
#
# Uses: costs/evaluation.pxi, costs/descent.pxi, working_set/working_set.pxi, models/model.pxi, descent/point.pxi,
# Uses: descent/sweep.pxi, descent/subspace.pxi, descent/accelerator.pxi, descent/sample_newton.pxi

cimport cython
from libc.math cimport INFINITY

from sparsekit.penalties._compiled cimport Regularizer

from sparsekit._solver import switches

cdef double JUST_OVER = 1.01  # times the target: a violation that asks for one more cycle


# What is asked of one descent.
cdef struct DescentGoal:
    double target        # the scaled violation at which to stop
    Py_ssize_t most_sweeps
    const double* guess  # over the working set: where the first step goes, unless this is NULL
    bint is_first        # it is the first descent at its lambda
    bint overshot        # the line search cut the last result short


@cython.final
cdef class Descent:
    """Descends on one model. The result is left in `point`."""

    cdef WorkingSet ws
    cdef Regularizer regularizer
    cdef QuadraticModel model
    cdef DescentPoint point
    cdef Sweeper sweeper
    cdef Accelerator accelerator
    cdef SampleNewton samples  # None if the model does not allow it
    cdef double rate           # the share of the violation that the last cycle left

    def __init__(self, QuadraticModel model):
        self.model = model
        self.ws = model.ws
        self.regularizer = self.ws.regularizer
        self.point = DescentPoint(model)
        self.sweeper = Sweeper(self.point)
        self.accelerator = Accelerator(self.point)
        self.rate = 1
        if suits_sample_space(model) and "samples" not in switches.off:
            self.samples = SampleNewton(model)

    cdef inline bint takes_newton_steps(self) noexcept nogil:
        return self.accelerator.subspace.engaged

    cdef Py_ssize_t solve(self, DescentGoal goal) except -1 nogil:
        """Descend from the working set's x and gradient, and return the number of sweeps.

        If the last result overshot, the line search will need a direction that leads downhill from its start, which
        only a convex penalty ensures. Any other then gives way to a convex bound.
        """
        cdef Py_ssize_t i, sweeps
        cdef bint majorises = goal.overshot and not self.regularizer.is_convex
        self.point.begin()
        if majorises:
            for i in range(self.ws.n_active):
                self.regularizer.majorise(&self.ws.blocks[self.ws.active[i].block].term, self.point.norms[i])
        if self.solve_in_samples(goal):
            sweeps = self.samples.iterations
        else:
            sweeps = self.solve_by_sweeps(goal)
        if majorises:
            for i in range(self.ws.n_active):
                self.regularizer.set_lambda(&self.ws.blocks[self.ws.active[i].block].term, self.ws.lam)
        self.point.centre(self.point.total.dx)  # where a penalty is flat, nothing else does this
        return sweeps

    cdef int solve_in_samples(self, DescentGoal goal) except -1 nogil:
        """Try Newton's method in sample space if it is the cheaper way, and return whether it has succeeded."""
        if self.samples is None or goal.most_sweeps <= FEW_SWEEPS or not self.samples.takes_turn():
            return False
        cdef const double* guess = goal.guess if goal.guess else self.ws.x
        if not self.samples.solve(self.point.x, self.point.start_gradient, guess, goal.target, self.point.total):
            self.point.clear_total()
            return False
        self.point.shift(self.point.total.dx)
        return True

    cdef Py_ssize_t solve_by_sweeps(self, DescentGoal goal) except -1 nogil:
        """Run cycles until the violation is about the target or has stalled, and return their number."""
        cdef double previous
        cdef double violation = 0
        cdef double best = INFINITY
        cdef Py_ssize_t best_at = 0
        cdef DescentPace pace
        self.model.find_spectra()
        self.sweeper.begin()
        self.accelerator.begin()
        if goal.guess:
            self.point.jump(goal.guess)
        cdef double began = self.model.work.total
        # An extrapolated start errs mostly in the slow directions, and a sweep from there would disturb the support.
        if goal.is_first:
            self.accelerator.step_before_sweeps()
        pace.sweeps = 0
        pace.cycle_cost = cycle_cost(self.model.pass_cost, self.model.keeps_gradient, self.ws.n_active, self.point.size,
                                     self.point.length)
        while pace.sweeps < goal.most_sweeps and pace.sweeps < best_at + STALLED_SWEEPS:
            previous = violation
            violation = self.sweep(goal)
            pace.sweeps += 1
            self.model.work.spend(pace.cycle_cost)
            if pace.sweeps == 1 and not (self.model.keeps_gradient or self.model.hessian.is_diagonal):
                # Moves by a bound on the Hessian may have hidden a violation.
                violation = max(violation, JUST_OVER * goal.target)
            if not goal.target < violation < INFINITY:
                break
            if violation < best:
                best = violation
                best_at = pace.sweeps
            pace.spent = self.model.work.total - began
            pace.is_fast = violation < FAST_RATE * previous
            self.accelerator.step_after_sweep(pace)
            if self.reached(goal.target, violation, previous, pace.sweeps):
                break
        return pace.sweeps

    cdef double sweep(self, DescentGoal goal) except -1 nogil:
        """Update each block, record that as a step, and return the largest violation met."""
        cdef Step step = self.accelerator.next_sweep()
        self.model.load(self.point.total.state)
        cdef double worst = self.sweeper.run(step.dx, goal.target, goal.is_first)
        self.model.store(step.state)
        self.point.shift(step.dx)
        self.point.centre(step.dx)
        self.point.add_to_total(step)
        return worst

    cdef int reached(self, double target, double violation, double previous, Py_ssize_t sweeps) except -1 nogil:
        """Return whether a cycle seems to have met the target, given what its sweep and the one before it met."""
        if self.model.keeps_gradient:
            self.model.load(self.point.total.state)
            return self.sweeper.worst_violation() <= target
        # To measure it would cost as much as a sweep, so predict it.
        if sweeps > 1:
            self.rate = min(violation / previous, 1)
        cdef double predicted = violation * self.rate
        if sweeps == 1:
            self.rate = 1  # an earlier descent's rate is trusted only once
        return predicted <= target
