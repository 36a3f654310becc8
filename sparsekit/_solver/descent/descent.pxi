# Minimises the quadratic model plus the penalty over the active blocks.
#
# Each cycle is a sweep of block updates, which finds the support; a Newton step in the slow directions, once that
# pays; and Anderson acceleration over those and the last few cycles. Anderson's usual least-squares weights need
# sweeps in a fixed order, so the weights here minimise the objective's second-order model instead.

cdef double FAST_RATE = 0.15  # a cycle that leaves less than this share of the violation needs no better factor

cdef enum:
    STEPS = HISTORY + 2


@cython.final
cdef class Descent(Arena):
    cdef WorkingSet ws
    cdef Regularizer regularizer
    cdef Model model
    cdef Sweeper sweeper
    cdef Subspace subspace
    cdef SampleNewton samples  # None if the model does not allow it
    cdef bint overshot  # the line search cut the last result short; the caller sets this
    cdef double rate  # the share of the violation that the last cycle left
    cdef Py_ssize_t size, length
    cdef double* memory

    # Over the active coefficients.
    cdef double* x
    cdef double* start_gradient
    cdef double* slope
    cdef double* bent
    # Over the active blocks.
    cdef double* norms
    cdef double* floors       # curvature that rounding hides
    cdef Kink* kinks          # the first that each meets along the proposal
    # Over one block.
    cdef double* delta

    cdef Step total, proposal, trial, spare
    cdef Step steps[HISTORY + 2]  # the Newton step, the last sweep, then earlier cycles
    cdef int n_steps, most_steps

    def __init__(self, Model model):
        self.model, self.ws, self.sweeper, self.subspace = model, model.ws, Sweeper(model), Subspace(model)
        self.regularizer, self.rate = self.ws.regularizer, 1
        self.most_steps = 2 if "anderson" in switches.off else STEPS
        if (isinstance(model, SingleModel) and self.ws.K == 1 and model.hessian.is_diagonal
                and self.regularizer.is_group_lasso):
            self.samples = None if "samples" in switches.off else SampleNewton(model)

    cdef Py_ssize_t solve(self, double target, Py_ssize_t most_sweeps, const double* guess,
                          bint fresh) except -1 nogil:
        """Descend from the working set's x and gradient until the scaled violation is about `target`.

        A `guess` over the working set, if not NULL, is the first step. `fresh` marks the first descent at a lambda.
        The result is left in `x`. Returns the number of sweeps.

        If the last result `overshot`, a line search will need a direction that leads downhill from its start, which
        only a convex penalty ensures. Any other then gives way to a convex bound.
        """
        cdef Py_ssize_t i, sweeps
        cdef Py_ssize_t majorised = self.ws.n_active if self.overshot and not self.regularizer.is_convex else 0
        self.begin()
        for i in range(majorised):
            self.regularizer.majorise(&self.ws.blocks[self.ws.active[i].block].term, self.norms[i])
        sweeps = self.descend(target, most_sweeps, guess, fresh)
        for i in range(majorised):
            self.regularizer.set_lambda(&self.ws.blocks[self.ws.active[i].block].term, self.ws.lam)
        if self.model.relative:  # where a penalty is flat, nothing else does this
            self.centre(self.total.dx)
        if self.ws.has_centred:
            self.centre_factors(self.total.dx)
        self.overshot = False
        return sweeps

    cdef Py_ssize_t descend(self, double target, Py_ssize_t most_sweeps, const double* guess,
                            bint fresh) except -1 nogil:
        cdef double worst, best = INFINITY, last = 0, found = 0, began
        cdef Py_ssize_t sweeps = 0, best_at = 0, i
        cdef Step oldest
        if most_sweeps > 50 and self.solve_in_samples(target, guess):
            return self.samples.iterations
        self.find_floors()
        if guess:
            self.jump(guess)
        began = self.model.work
        # An extrapolated start errs mostly in the slow directions, and a sweep from there would disturb the support.
        if fresh and self.subspace.engaged:
            self.n_steps = 1
            self.accelerate(0, 0, True)
            self.n_steps = 2
        while sweeps < most_sweeps and sweeps < best_at + 50:
            worst, sweeps = self.sweep(target, fresh), sweeps + 1
            if sweeps == 1 and not (self.model.keeps_gradient or self.model.hessian.is_diagonal):
                worst = max(worst, 1.01 * target)  # moves by a bound on the Hessian may have hidden a violation
            last, found = found, worst
            if not target < worst < INFINITY:
                break
            if worst < best:
                best, best_at = worst, sweeps
            self.accelerate(sweeps, self.model.work - began, worst < FAST_RATE * last)
            self.n_steps = min(self.n_steps + 1, self.most_steps)
            oldest = self.steps[self.n_steps - 1]
            for i in range(self.n_steps - 1, 1, -1):
                self.steps[i] = self.steps[i - 1]
            self.steps[1] = oldest
            if self.model.keeps_gradient:
                self.model.load(self.total.state)
                worst = self.sweeper.worst_violation()
            else:  # predict what the next sweep would find
                if sweeps > 1:
                    self.rate = min(worst / last, 1)
                worst *= self.rate
                if sweeps == 1:
                    self.rate = 1  # an earlier descent's rate is trusted only once
            if worst <= target:
                break
        return sweeps

    cdef int accelerate(self, Py_ssize_t sweeps, double spent, bint is_fast) except -1 nogil:
        """Take the best mix of a Newton step and the recorded ones. The arguments are for `Subspace.update`."""
        cdef Py_ssize_t i, repeats
        cdef bint newton
        cdef double length
        # A step cut short where a block met zero or a bound is retaken from there, before a sweep undoes that.
        for repeats in range(10):
            for i in range(1, self.n_steps):
                self.confine(self.steps[i])
            newton = self.subspace.update(self.x, self.norms, sweeps if repeats == 0 else 0, spent, is_fast)
            if not newton and self.n_steps == 1:
                break
            self.find_slope()
            if newton:
                self.subspace.newton_step(self.x, self.slope, self.total.state, self.steps[0])
            length = self.search() if self.mix(0 if newton else 1) else 0
            if not (newton and 0 < length < 1):
                break
        return 0

    cdef int begin(self) except -1 nogil:
        cdef Py_ssize_t i, size = self.ws.n_active_coefs, blocks = self.ws.n_active, widest = self.ws.widest
        cdef const Active* active
        cdef Step[STEPS + 4] steps
        # A step's two parts are adjacent, so one kernel call handles both.
        self.size, self.length, self.n_steps = size, size + self.model.state_size, 2
        self.doubles(&self.memory, (STEPS + 4) * self.length + (3 + STEPS) * size + 2 * blocks + widest)
        self.reserve(&self.kinks, blocks, sizeof(Kink))
        for i in range(STEPS + 4):
            steps[i] = Step(self.memory + i * self.length, self.memory + i * self.length + size)
        for i in range(STEPS):
            self.steps[i] = steps[i + 4]
        self.total, self.proposal, self.trial, self.spare = steps[0], steps[1], steps[2], steps[3]
        self.x = self.memory + (STEPS + 4) * self.length
        self.start_gradient, self.slope, self.bent = self.x + size, self.x + 2 * size, self.x + 3 * size
        self.norms = self.bent + STEPS * size
        self.floors = self.norms + blocks
        self.delta = self.floors + blocks
        zero(self.length, self.total.dx)
        for i in range(blocks):
            active = self.ws.active + i
            copy(active.size, self.ws.x + self.ws.blocks[active.block].start, self.x + active.offset)
            copy(active.size, self.ws.gradient + self.ws.blocks[active.block].start,
                 self.start_gradient + active.offset)
            self.find_norm(i)
        return self.sweeper.begin(self.x, self.norms, self.start_gradient)

    cdef int solve_in_samples(self, double target, const double* guess) except -1 nogil:
        """Returns whether Newton's method in sample space was the cheaper way, and succeeded."""
        if self.samples is None or not self.samples.is_cheaper():
            return False
        if not self.samples.solve(self.x, self.start_gradient, guess if guess else self.ws.x, target, self.total):
            zero(self.length, self.total.dx)
            return False
        axpy(self.size, 1, self.total.dx, self.x)
        return True

    cdef int find_floors(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef Spectrum spectrum
        self.model.find_spectra()
        for i in range(self.ws.n_active):
            spectrum = self.model.spectrum(self.ws.active[i].block)
            self.floors[i] = self.model.precision * total(spectrum.order, spectrum.values) / spectrum.order
        return 0

    cdef int jump(self, const double* guess) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef const Active* active
        cdef const double* target
        self.model.load(NULL)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            target = guess + self.ws.blocks[active.block].start
            for k in range(active.size):
                self.total.dx[active.offset + k] = target[k] - self.x[active.offset + k]
                self.x[active.offset + k] = target[k]
            self.norms[i] = sqrt(short_dot(active.size, target, target))
        self.model.move_all(self.total.dx)
        return self.model.store(self.total.state)

    cdef double sweep(self, double target, bint fresh) except -1 nogil:
        """Update each block, record that as steps[1], and return the largest violation met."""
        cdef Step step = self.steps[1]
        self.model.load(self.total.state)
        cdef double worst = self.sweeper.run(step.dx, target, fresh)
        self.model.store(step.state)
        if self.model.relative:
            self.centre(step.dx)
        if self.ws.has_centred:
            self.centre_factors(step.dx)
        axpy(self.length, 1, step.dx, self.total.dx)
        self.subspace.cycle_cost = (self.model.pass_cost * (1 if self.model.keeps_gradient else 1.5)
                                    + BLOCK * self.ws.n_active + 30 * self.size + 20 * self.length)
        self.model.spend(self.subspace.cycle_cost)
        return worst

    cdef void centre_factors(self, double* dx) noexcept nogil:
        """Move the means of the centred factors to the intercept, which is the first active block if there is one."""
        cdef Py_ssize_t i
        cdef const Active* active
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            if self.ws.blocks[active.block].is_centred:
                self.ws.move_mean(self.ws.blocks + active.block, self.x + active.offset, self.x, dx + active.offset, dx)
                self.find_norm(i)
        self.find_norm(0)

    cdef void centre(self, double* dx) noexcept nogil:
        """Take out each column's mean over the responses, which the loss cannot see and the penalty charges for.

        Sweeps would remove it very slowly, since their bound on the Hessian has curvature there. With no penalty,
        Newton steps can make it so large that the linear predictor loses its digits.
        """
        cdef Py_ssize_t i, j, k, K = self.ws.K
        cdef const Active* active
        cdef const Block* block
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block = self.ws.blocks + active.block
            if block.term.has_faces:
                continue
            if self.ws.response[block.start] != self.ws.response[block.start + active.size - 1]:
                for j in range(active.size // K):
                    self.centre_column(dx, active.offset + j * K, 1)
                self.find_norm(i)
            elif self.starts_free_group(i):
                for j in range(active.size):
                    self.centre_column(dx, active.offset + j, active.size)
                for k in range(K):
                    self.find_norm(i + k)

    cdef bint starts_free_group(self, Py_ssize_t first) noexcept nogil:
        """Whether the active blocks from there are one group's, one for each response, and none is penalised."""
        cdef Py_ssize_t k, column = self.ws.column[self.ws.blocks[self.ws.active[first].block].start]
        cdef const Block* block
        if first + self.ws.K > self.ws.n_active:
            return False
        for k in range(first, first + self.ws.K):
            block = self.ws.blocks + self.ws.active[k].block
            if (self.ws.lam * block.term.weight > 0 or block.term.threshold > 0 or block.term.has_faces
                    or self.ws.column[block.start] != column):
                return False
        return True

    cdef inline void centre_column(self, double* dx, Py_ssize_t first, Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t k
        cdef double mean = 0
        for k in range(self.ws.K):
            mean += self.x[first + k * stride]
        mean /= self.ws.K
        for k in range(self.ws.K):
            self.x[first + k * stride] -= mean
            dx[first + k * stride] -= mean

    cdef inline void find_norm(self, Py_ssize_t i) noexcept nogil:
        cdef const double* x = self.x + self.ws.active[i].offset
        self.norms[i] = sqrt(short_dot(self.ws.active[i].size, x, x))

    cdef int confine(self, Step step) except -1 nogil:
        """Remove from a step what would move a block off zero or off its face, where the objective has a kink."""
        cdef Py_ssize_t i
        cdef const Active* active
        cdef const Block* block
        cdef double* dx
        cdef bint found = False
        cdef uint64_t face
        for i in range(self.ws.n_active):
            if self.norms[i] > 0 and not self.regularizer.has_faces:
                continue
            active = self.ws.active + i
            block, dx = self.ws.blocks + active.block, step.dx + active.offset
            if short_dot(active.size, dx, dx) == 0:
                continue
            copy(active.size, dx, self.delta)
            if self.norms[i] == 0 and block.term.threshold > 0:
                zero(active.size, dx)
            elif block.term.has_faces:
                self.regularizer.find_face(&block.term, self.x + active.offset, &face)
                if not self.regularizer.keep_on_face(&block.term, self.x + active.offset, dx):
                    continue
                axpy(active.size, -1, dx, self.delta)
            else:
                continue
            if not found:
                self.model.load(NULL)
            found = True
            self.model.move(active.block, self.delta, active.block, 0)
        if found:
            self.model.store(self.spare.state)
            axpy(self.model.state_size, -1, self.spare.state, step.state)
        return 0

    cdef void find_slope(self) noexcept nogil:
        """The objective's gradient on the support, but for the part that `total` records."""
        cdef Py_ssize_t i
        cdef const Active* active
        copy(self.size, self.start_gradient, self.slope)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            if self.norms[i] > 0:
                self.regularizer.add_slope(&self.ws.blocks[active.block].term, self.x + active.offset, self.norms[i],
                                           self.slope + active.offset)

    cdef bint mix(self, int first) noexcept nogil:
        """Set `proposal` to the best combination of the steps from `first` on. Returns False if there is none."""
        cdef double[STEPS][STEPS] hessian
        cdef double[STEPS] weights
        cdef Py_ssize_t i, k, size = self.size
        cdef int a, b, count = self.n_steps - first
        cdef const Step* steps = self.steps + first
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double bend, ridge, radial, inverse
        cdef Curvature curvature
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block, x = self.ws.blocks + active.block, self.x + active.offset
            inverse = 1 / self.norms[i] if self.norms[i] > 0 else 0
            curvature = self.regularizer.curvature(&block.term, self.norms[i])
            bend, ridge = curvature.across - curvature.along, curvature.along + self.floors[i]
            if active.size == 1:
                for a in range(count):
                    self.bent[a * size + active.offset] = ridge * steps[a].dx[active.offset]
                continue
            for a in range(count):
                radial = short_dot(active.size, x, steps[a].dx + active.offset) * inverse * inverse
                for k in range(active.offset, active.offset + active.size):
                    self.bent[a * size + k] = (ridge + bend) * steps[a].dx[k] - bend * radial * self.x[k]
        for a in range(count):
            weights[a] = -dot(size, self.slope, steps[a].dx) - self.model.inner(steps[a], self.total)
            for b in range(a + 1):
                hessian[a][b] = self.model.inner(steps[a], steps[b]) + dot(size, self.bent + a * size, steps[b].dx)
        if not solve_small(count, hessian, weights, not self.regularizer.is_convex):
            return False
        zero(self.length, self.proposal.dx)
        for a in range(count):
            if weights[a] != 0:
                axpy(self.length, weights[a], steps[a].dx, self.proposal.dx)
        return True

    cdef double search(self) except -1 nogil:
        """Move along the proposal if that lowers the objective, and return the step length, or 0."""
        cdef Py_ssize_t i, k
        cdef const Active* active
        cdef double first_crossing = INFINITY, length = 1
        cdef int tries
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            self.kinks[i] = self.regularizer.first_kink(&self.ws.blocks[active.block].term, self.x + active.offset,
                                                        self.norms[i], self.proposal.dx + active.offset)
            if self.kinks[i].length > 1e-9 or self.kinks[i].place < 0:
                first_crossing = min(first_crossing, self.kinks[i].length)
        for tries in range(7):
            if self.improves(length):
                break
            if length > first_crossing:
                length = max(length / 4, first_crossing) if tries < 2 else first_crossing
            else:
                length /= 3
        else:
            return 0
        axpy(self.length, 1, self.trial.dx, self.total.dx)
        axpy(self.length, 1, self.trial.dx, self.steps[1].dx)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            for k in range(active.offset, active.offset + active.size):
                self.x[k] += self.trial.dx[k]
            self.find_norm(i)
            if self.kinks[i].length <= length and self.kinks[i].place >= 0:
                self.regularizer.join_face(&self.ws.blocks[active.block].term, self.kinks[i])
        return length if length >= first_crossing else 1

    cdef int improves(self, double length) except -1 nogil:
        """Set `trial` to that much of the proposal, stopping blocks at kinks. Returns whether that is better."""
        cdef Step trial = self.trial
        cdef Py_ssize_t i, k
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double* dx
        cdef double change = 0
        cdef bint stopped = False
        zero(self.length, trial.dx)
        axpy(self.length, length, self.proposal.dx, trial.dx)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block, x, dx = self.ws.blocks + active.block, self.x + active.offset, trial.dx + active.offset
            if self.kinks[i].length <= length:
                if not stopped:
                    self.model.load(NULL)
                stopped = True
                copy(active.size, dx, self.delta)
                self.regularizer.stop_at(&block.term, self.kinks[i], x, length, dx)
                for k in range(active.size):
                    self.delta[k] = dx[k] - self.delta[k]
                self.model.move(active.block, self.delta, active.block, 0)
            change += self.regularizer.change(&block.term, x, self.norms[i], dx)
        if stopped:
            self.model.store(self.spare.state)
            axpy(self.model.state_size, 1, self.spare.state, trial.state)
        change += dot(self.size, self.start_gradient, trial.dx) + self.model.inner(trial, self.total)
        return change + self.model.inner(trial, trial) / 2 < 0


cdef bint solve_small(int count, double[STEPS][STEPS] lower, double* x, bint indefinite) noexcept nogil:
    """Solve a semidefinite system in place, leaving out unknowns that depend on earlier ones. False if all do.

    If it may be `indefinite`, negative curvature counts as positive, so that each step doubles the way from a saddle.
    """
    cdef int i, j, k
    cdef double pivot
    cdef double[STEPS] inverse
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
        inverse[i] = 1 / sqrt(pivot) if pivot > 1e-10 * fabs(lower[i][i]) else 0
        x[i] *= inverse[i]
        solved |= inverse[i] > 0
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            x[i] -= lower[k][i] * x[k]
        x[i] *= inverse[i]
    return solved
