# Anderson acceleration over a Newton step, the last sweep and the last few cycles.
#
# Anderson's usual least-squares weights need sweeps in a fixed order. The weights here minimise the objective's
# second-order model instead, and their mixture is taken only as far as it lowers the objective.
#
# Uses: costs/descent.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi, descent/point.pxi,
# Uses: descent/subspace.pxi

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.vector cimport axpy, dot, short_dot, total
from sparsekit.penalties._compiled cimport Curvature, Kink, Regularizer, Spectrum

from sparsekit._solver import switches


cdef enum:
    # The places of the recorded steps. Earlier cycles follow.
    NEWTON_STEP = 0
    LAST_SWEEP = 1
    MOST_STEPS = HISTORY + 2

# These were chosen by hand.
cdef double LEAST_PIVOT = 1e-10  # of its diagonal entry: a step with a smaller pivot depends on the earlier ones
cdef double AT_KINK = 1e-9       # a kink away from zero that is nearer than this step length is already reached


cdef bint solve_small(int count, double[MOST_STEPS][MOST_STEPS] lower, double* x, bint indefinite) noexcept nogil:
    """Solve a semidefinite system in place, leaving out unknowns that depend on earlier ones. Return if any is left.

    If it may be `indefinite`, negative curvature counts as positive, so that each step doubles the way from a saddle.
    """
    cdef int i, j, k
    cdef double pivot
    cdef double[MOST_STEPS] inverse
    cdef bint solved = False
    for i in range(count):
        for j in range(i):
            for k in range(j):
                lower[i][j] -= lower[i][k] * lower[j][k]
            lower[i][j] *= inverse[j]
        pivot = lower[i][i]
        for k in range(i):
            pivot -= lower[i][k] * lower[i][k]
            x[i] -= lower[i][k] * x[k]
        if indefinite:
            pivot = fabs(pivot)
        inverse[i] = 1 / sqrt(pivot) if pivot > LEAST_PIVOT * fabs(lower[i][i]) else 0
        x[i] *= inverse[i]
        solved |= inverse[i] > 0
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            x[i] -= lower[k][i] * x[k]
        x[i] *= inverse[i]
    return solved


@cython.final
cdef class Accelerator(Arena):
    """Records the steps of a descent, and moves its point by the best mixture of them."""

    cdef WorkingSet ws
    cdef Regularizer regularizer
    cdef QuadraticModel model
    cdef DescentPoint point
    cdef Subspace subspace
    cdef Step steps[MOST_STEPS]
    cdef int n_steps, most_steps
    cdef Step proposal     # their mixture
    cdef Step trial        # a multiple of that, but with blocks stopped at their kinks
    cdef double* memory

    cdef double* spare_state
    cdef double* slope     # over the active coefficients: see `find_slope`
    cdef double* curved    # the penalty's Hessian times each step
    cdef double* floors    # for each active block: the curvature that rounding hides, and
    cdef Kink* kinks       # the first kink that it meets along the proposal
    cdef double* delta     # room for one block

    def __init__(self, DescentPoint point):
        self.point = point
        self.model = point.model
        self.ws = point.ws
        self.regularizer = self.ws.regularizer
        self.subspace = Subspace(point)
        self.most_steps = LAST_SWEEP + 1 if "anderson" in switches.off else MOST_STEPS

    cdef int begin(self) except -1 nogil:
        """Forget the recorded steps, and get ready for the active blocks, whose spectra must have been found."""
        cdef Py_ssize_t i
        cdef Py_ssize_t size = self.point.size
        cdef Py_ssize_t length = self.point.length
        cdef Py_ssize_t blocks = self.ws.n_active
        cdef Spectrum spectrum
        self.doubles(&self.memory, (MOST_STEPS + 3) * length + (1 + MOST_STEPS) * size + blocks + self.ws.widest)
        self.reserve(&self.kinks, blocks, sizeof(Kink))
        for i in range(MOST_STEPS):
            self.steps[i] = self.point.step_at(self.memory + i * length)
        self.n_steps = LAST_SWEEP + 1
        self.proposal = self.point.step_at(self.memory + MOST_STEPS * length)
        self.trial = self.point.step_at(self.proposal.dx + length)
        self.spare_state = self.trial.dx + length
        self.slope = self.spare_state + length
        self.curved = self.slope + size
        self.floors = self.curved + MOST_STEPS * size
        self.delta = self.floors + blocks
        for i in range(blocks):
            spectrum = self.model.spectrum(self.ws.active[i].block)
            self.floors[i] = self.model.precision * total(spectrum.order, spectrum.values) / spectrum.order
        return 0

    cdef inline Step next_sweep(self) noexcept nogil:
        """Return the step in which the next sweep is to be recorded."""
        return self.steps[LAST_SWEEP]

    cdef int step_before_sweeps(self) except -1 nogil:
        """Take a Newton step alone, if there is a factor."""
        if self.subspace.engaged:
            self.accelerate(DescentPace(sweeps=0, spent=0, cycle_cost=0, is_fast=True), NEWTON_STEP + 1)
        return 0

    cdef int step_after_sweep(self, DescentPace pace) except -1 nogil:
        """Accelerate the sweep that has just been recorded, and make the whole cycle one of the earlier ones."""
        cdef int i
        self.accelerate(pace, self.n_steps)
        self.n_steps = min(self.n_steps + 1, self.most_steps)
        cdef Step oldest = self.steps[self.n_steps - 1]
        for i in range(self.n_steps - 1, LAST_SWEEP, -1):
            self.steps[i] = self.steps[i - 1]
        self.steps[LAST_SWEEP] = oldest
        return 0

    cdef int accelerate(self, DescentPace pace, int stop) except -1 nogil:
        """Take the best mixture of a Newton step, if there is one, and the recorded steps before `stop`."""
        cdef int i, first, _
        cdef bint has_newton
        cdef double length
        # A step cut short where a block met zero or a bound is retaken from there, before a sweep undoes that.
        for _ in range(MOST_RETAKES):
            for i in range(LAST_SWEEP, stop):
                self.confine(self.steps[i])
            has_newton = self.subspace.update(pace)
            first = NEWTON_STEP if has_newton else LAST_SWEEP
            if first == stop:
                break
            self.find_slope()
            if has_newton:
                self.subspace.newton_step(self.slope, self.steps[NEWTON_STEP])
            if not self.mix(self.steps + first, stop - first):
                break
            length = self.search()
            if not (has_newton and 0 < length < 1):
                break
            pace.sweeps = 0
        return 0

    cdef int confine(self, Step step) except -1 nogil:
        """Remove from a step what would move a block off zero or off its face, where the objective has a kink."""
        cdef Py_ssize_t i
        cdef const Active* active
        cdef const Block* block
        cdef double* dx
        cdef bint found = False
        cdef uint64_t face
        for i in range(self.ws.n_active):
            if self.point.norms[i] > 0 and not self.regularizer.has_faces:
                continue
            active = self.ws.active + i
            block = self.ws.blocks + active.block
            dx = step.dx + active.offset
            if is_zero(active.size, dx):
                continue
            copy(active.size, dx, self.delta)  # it becomes what is removed
            if self.point.norms[i] == 0 and block.term.threshold > 0:
                zero(active.size, dx)
            elif block.term.has_faces:
                self.regularizer.find_face(&block.term, self.point.x + active.offset, &face)
                if not self.regularizer.keep_on_face(&block.term, self.point.x + active.offset, dx):
                    continue
                axpy(active.size, -1, dx, self.delta)
            else:
                continue
            if not found:
                self.model.load(NULL)
            found = True
            self.model.move(active.block, self.delta, active.block, 0)
        if found:
            self.model.store(self.spare_state)
            axpy(self.model.state_size, -1, self.spare_state, step.state)
        return 0

    cdef void find_slope(self) noexcept nogil:
        """Set `slope` to the objective's gradient on the support, but for the part that the point's total records."""
        cdef Py_ssize_t i
        cdef const Active* active
        copy(self.point.size, self.point.start_gradient, self.slope)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            if self.point.norms[i] > 0:
                self.regularizer.add_slope(&self.ws.blocks[active.block].term, self.point.x + active.offset,
                                           self.point.norms[i], self.slope + active.offset)

    cdef void apply_penalty_hessian(self, const Step* steps, int count) noexcept nogil:
        """Set `curved` to the penalty's Hessian times each of these steps, with each block's floor added to it."""
        cdef Py_ssize_t i, k, size = self.point.size
        cdef int a
        cdef const Active* active
        cdef const double* x = self.point.x
        cdef double norm, inverse, along, excess, radial
        cdef Curvature curvature
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            norm = self.point.norms[i]
            curvature = self.regularizer.curvature(&self.ws.blocks[active.block].term, norm)
            along = curvature.along + self.floors[i]
            if active.size == 1:
                for a in range(count):
                    self.curved[a * size + active.offset] = along * steps[a].dx[active.offset]
                continue
            excess = curvature.across - curvature.along
            inverse = 1 / norm if norm > 0 else 0
            for a in range(count):
                radial = short_dot(active.size, x + active.offset, steps[a].dx + active.offset) * inverse * inverse
                for k in range(active.offset, active.offset + active.size):
                    self.curved[a * size + k] = (along + excess) * steps[a].dx[k] - excess * radial * x[k]

    cdef bint mix(self, const Step* steps, int count) noexcept nogil:
        """Set `proposal` to the best combination of these steps, and return whether there is one."""
        cdef double[MOST_STEPS][MOST_STEPS] hessian
        cdef double[MOST_STEPS] weights
        cdef Py_ssize_t size = self.point.size
        cdef int a, b
        self.apply_penalty_hessian(steps, count)
        for a in range(count):
            weights[a] = -dot(size, self.slope, steps[a].dx) - self.model.inner(steps[a], self.point.total)
            for b in range(a + 1):
                hessian[a][b] = self.model.inner(steps[a], steps[b]) + dot(size, self.curved + a * size, steps[b].dx)
        if not solve_small(count, hessian, weights, not self.regularizer.is_convex):
            return False
        zero(self.point.length, self.proposal.dx)
        for a in range(count):
            if weights[a] != 0:
                axpy(self.point.length, weights[a], steps[a].dx, self.proposal.dx)
        return True

    cdef double find_kinks(self) noexcept nogil:
        """Find each block's first kink along the proposal, and return the step length to the first that lies ahead."""
        cdef Py_ssize_t i
        cdef const Active* active
        cdef const double* x = self.point.x
        cdef double first = INFINITY
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            self.kinks[i] = self.regularizer.first_kink(&self.ws.blocks[active.block].term, x + active.offset,
                                                        self.point.norms[i], self.proposal.dx + active.offset)
            if self.kinks[i].length > AT_KINK or self.kinks[i].place < 0:
                first = min(first, self.kinks[i].length)
        return first

    cdef double search(self) except -1 nogil:
        """Move along the proposal if that lowers the objective.

        Return 0 if it does not, the step length if the step met a kink, and otherwise 1.
        """
        cdef double first_kink = self.find_kinks()
        cdef double length = 1
        cdef int tries
        for tries in range(MOST_TRIALS):
            if self.improves(length):
                self.take_trial(length)
                return length if length >= first_kink else 1
            length = shorter_trial(length, first_kink, tries)
        return 0

    cdef int take_trial(self, double length) except -1 nogil:
        """Move by the trial step of that length, and count it as a part of the last sweep."""
        cdef Py_ssize_t i
        self.point.shift(self.trial.dx)
        self.point.add_to_total(self.trial)
        axpy(self.point.length, 1, self.trial.dx, self.steps[LAST_SWEEP].dx)
        for i in range(self.ws.n_active):
            if self.kinks[i].length <= length and self.kinks[i].place >= 0:
                self.regularizer.join_face(&self.ws.blocks[self.ws.active[i].block].term, self.kinks[i])
        return 0

    cdef int improves(self, double length) except -1 nogil:
        """Set `trial` to that much of the proposal, stopping blocks at kinks, and return whether that is better."""
        cdef Step trial = self.trial
        cdef Py_ssize_t i, k
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double* dx
        cdef double change = 0
        cdef bint stopped = False
        zero(self.point.length, trial.dx)
        axpy(self.point.length, length, self.proposal.dx, trial.dx)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block = self.ws.blocks + active.block
            x = self.point.x + active.offset
            dx = trial.dx + active.offset
            if self.kinks[i].length <= length:
                if not stopped:
                    self.model.load(NULL)
                stopped = True
                copy(active.size, dx, self.delta)
                self.regularizer.stop_at(&block.term, self.kinks[i], x, length, dx)
                for k in range(active.size):
                    self.delta[k] = dx[k] - self.delta[k]
                self.model.move(active.block, self.delta, active.block, 0)
            change += self.regularizer.change(&block.term, x, self.point.norms[i], dx)
        if stopped:
            self.model.store(self.spare_state)
            axpy(self.model.state_size, 1, self.spare_state, trial.state)
        change += dot(self.point.size, self.point.start_gradient, trial.dx) + self.model.inner(trial, self.point.total)
        return change + self.model.inner(trial, trial) / 2 < 0
