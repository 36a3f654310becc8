# One update of every active block, in random order: a fixed one can be thousands of times slower when the columns
# share a common factor.
#
# With several threads a sweep is a series of *rounds*. In each, every thread updates a few blocks in its own lane of
# the model, and then the lanes are merged. If the moves spoil each other, the round is done again on one thread, so
# the objective still falls. Nothing depends on which thread is faster.

cdef double MOST_SPOILED = 0.4  # of the rounds; beyond it, sweeps stay on one thread for a while

cdef enum:
    POLLED_AFTER = 32  # blocks


# What one thread has found.
cdef struct Tally:
    double worst  # violation
    double gain   # the objective has fallen by at least half of this
    double work   # beyond plain updates


@cython.final
cdef class Sweeper(Arena):
    """Its arrays are over the active blocks or their coefficients, and the model's state goes with them."""

    cdef WorkingSet ws
    cdef Regularizer regularizer
    cdef Model model
    cdef double* x
    cdef double* norms
    cdef const double* start_gradient
    cdef double* dx
    cdef double target
    cdef bint fresh
    cdef uint64_t seed
    cdef Py_ssize_t* order
    cdef double* scratch  # for each lane: a gradient, and room for the block update
    cdef Py_ssize_t scratch_size
    cdef Tally* tallies
    cdef int parts        # of the present sweep: one for each thread
    cdef Py_ssize_t rounds
    cdef double spoiled   # the share of recent rounds that had to be done again

    def __init__(self, Model model):
        self.model, self.ws, self.regularizer, self.seed = model, model.ws, model.ws.regularizer, 1

    cdef int begin(self, double* x, double* norms, const double* start_gradient) except -1 nogil:
        self.x, self.norms, self.start_gradient = x, norms, start_gradient
        self.scratch_size = apart(5 * self.ws.widest)
        self.doubles(&self.scratch, (self.model.n_lanes + 1) * self.scratch_size)
        self.reserve(&self.tallies, self.model.n_lanes, sizeof(Tally))
        return self.indices(&self.order, 2 * self.ws.n_active)

    cdef double worst_violation(self) except -1 nogil:
        cdef double worst = 0
        cdef Py_ssize_t i
        for i in range(self.ws.n_active):
            self.find_gradient(self.ws.active + i, self.scratch, 0)
            worst = max(worst, self.violation(self.ws.active + i, self.scratch))
        return worst

    cdef double run(self, double* dx, double target, bint fresh) except -1 nogil:
        """Move x, write the change to dx, and return the largest scaled violation met.

        Blocks far within `target` stay. Unless the descent is `fresh`, no violation is merely estimated.
        """
        cdef Py_ssize_t i, count = self.ws.n_active
        cdef int part
        cdef Tally tally = Tally(0, 0, 0)
        cdef const Active* active
        self.dx, self.target, self.fresh = dx, target, fresh
        self.parts, self.rounds = 1, count // POLLED_AFTER + 1
        self.spoiled *= 0.98
        if (self.model.n_lanes > 1 and self.spoiled < MOST_SPOILED and self.regularizer.is_group_lasso
                and not self.regularizer.has_faces):
            self.parts = self.model.n_lanes
            self.rounds = min(rounds_in_sweep(self.model.pass_cost + BLOCK * count, self.parts, self.model.lane_cost),
                              count // self.parts)
        for part in range(self.parts):
            self.shuffle(self.place(part, 0), self.place(part + 1, 0))
        for i in range(self.rounds):
            if self.parts == 1 or not self.share_round(i, &tally):
                for part in range(self.parts):
                    self.update(self.place(part, i), self.place(part, i + 1), 0, &tally)
            self.model.spend(tally.work)
            tally.work = 0
        axpy(self.ws.n_active_coefs, 1, dx, self.x)
        for i in range(count):
            active = self.ws.active + i
            self.norms[i] = sqrt(short_dot(active.size, self.x + active.offset, self.x + active.offset))
        return tally.worst

    cdef inline Py_ssize_t place(self, int part, Py_ssize_t turn) noexcept nogil:
        """Where a thread's round begins in the order. Each keeps the same blocks, so that they stay in its cache."""
        return self.ws.n_active * (part * self.rounds + turn) // (self.parts * self.rounds)

    cdef bint share_round(self, Py_ssize_t turn, Tally* tally) noexcept nogil:
        """Returns whether the threads' moves were kept."""
        cdef int lane, lanes = self.parts
        cdef double gain = 0, worst = tally.worst
        for lane in prange(lanes, num_threads=team(lanes), schedule="static"):
            self.tallies[lane] = self.update_apart(self.place(lane, turn), self.place(lane, turn + 1), lane + 1)
        self.spoiled *= 0.9
        for lane in range(lanes):
            gain, worst = gain + self.tallies[lane].gain, max(worst, self.tallies[lane].worst)
        if not self.model.merge_lanes() <= 0.25 * gain:
            self.spoiled += 0.1
            return False
        self.model.adopt_lanes()
        tally.worst = worst
        return True

    cdef Tally update_apart(self, Py_ssize_t first, Py_ssize_t stop, int lane) noexcept nogil:
        cdef Tally tally = Tally(0, 0, 0)
        self.model.open_lane(lane)
        self.update(first, stop, lane, &tally)
        return tally

    cdef int update(self, Py_ssize_t first, Py_ssize_t stop, int lane, Tally* tally) except -1 nogil:
        """Set dx for that part of the order, and move the lane by it."""
        cdef double* gradient = self.scratch + lane * self.scratch_size
        cdef Py_ssize_t turn, i, k
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double* dx
        cdef double violation
        cdef Spectrum spectrum
        cdef bint estimates
        for turn in range(first, stop):
            i = self.order[turn]
            active = self.ws.active + i
            block, x, dx = self.ws.blocks + active.block, self.x + active.offset, self.dx + active.offset
            spectrum = self.model.spectrum(active.block)
            self.find_gradient(active, gradient, lane)
            estimates = self.fresh and block.term.has_faces and self.regularizer.estimates_violation(
                &block.term, self.norms[i])
            if not estimates:
                violation = self.violation(active, gradient)
                tally.worst = max(tally.worst, violation)
                if violation <= 0.1 * self.target:
                    for k in range(active.size):
                        dx[k] = 0
                    continue
            tally.work += self.regularizer.update(&block.term, &spectrum, x, gradient, dx, gradient + self.ws.widest)
            if estimates:
                violation = self.regularizer.removed_violation(&block.term, &spectrum, x, dx)
                tally.worst = max(tally.worst, violation / block.scale)
            if lane:
                tally.gain -= short_dot(active.size, gradient, dx) + self.regularizer.change(
                    &block.term, x, self.norms[i], dx)
            self.model.move(active.block, dx, self.ws.active[self.order[min(turn + 1, stop - 1)]].block, lane)
        return 0

    cdef inline void find_gradient(self, const Active* active, double* out, int lane) noexcept nogil:
        cdef Py_ssize_t k
        self.model.find_gradient(active.block, out, lane)
        for k in range(active.size):
            out[k] += self.start_gradient[active.offset + k]

    cdef inline double violation(self, const Active* active, const double* gradient) except -1 nogil:
        cdef const Block* block = self.ws.blocks + active.block
        cdef double scale = self.ws.intercept_scale if block.start < self.ws.n_intercepts else block.scale
        return self.regularizer.violation(&block.term, self.x + active.offset, gradient, scale)

    cdef void shuffle(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Put those blocks in that part of `order`: short runs of neighbours, at random."""
        cdef Py_ssize_t i, k, at = first, count = stop - first
        cdef Py_ssize_t length = run_length(self.ws.n_active, self.model.pass_cost)
        cdef Py_ssize_t runs = (count + length - 1) // length, shift = self.draw(count)
        cdef Py_ssize_t* starts = self.order + self.ws.n_active
        for i in range(runs):
            k = self.draw(i + 1)
            starts[i] = starts[k]
            starts[k] = i * length
        for i in range(runs):
            for k in range(starts[i] + shift, min(starts[i] + length, count) + shift):
                self.order[at], at = first + (k if k < count else k - count), at + 1

    cdef inline Py_ssize_t draw(self, Py_ssize_t count) noexcept nogil:
        self.seed = self.seed * 6364136223846793005ULL + 1442695040888963407ULL
        return <Py_ssize_t>((self.seed >> 32) * <uint64_t>count >> 32)
