# One update of every active block, in random order: a fixed one can be thousands of times slower when the columns
# share a common factor.
#
# With several threads a sweep is a series of *rounds*. In each, every thread updates a few blocks in its own lane of
# the model, and then the lanes are merged. If the moves spoil each other, the round is done again on one thread, so
# the objective still falls. Nothing depends on which thread is faster.
#
# Uses: costs/units.pxi, costs/descent.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi,
# Uses: descent/point.pxi

cimport cython
from cython.parallel cimport prange
from libc.stdint cimport uint64_t

from sparsekit._core.buffers cimport Arena
from sparsekit._core.openmp cimport team
from sparsekit._core.vector cimport short_dot
from sparsekit.penalties._compiled cimport Regularizer, Spectrum


# What one thread has found.
cdef struct SweepTotals:
    double worst  # violation
    double gain   # the objective has fallen by at least half of this
    double work   # beyond plain updates


@cython.final
cdef class Sweeper(Arena):
    """Finds the step of a sweep from a descent's point. The model must be loaded with the point's state."""

    cdef WorkingSet ws
    cdef Regularizer regularizer
    cdef QuadraticModel model
    cdef DescentPoint point
    cdef uint64_t seed
    cdef double spoiled    # the share of recent rounds that had to be done again
    cdef double* scratch   # for each lane: a gradient, and room for the block update
    cdef Py_ssize_t scratch_size
    cdef SweepTotals* lane_totals

    # The present sweep.
    cdef double* dx
    cdef double negligible  # a violation for which no block moves
    cdef bint may_estimate
    cdef Py_ssize_t* order  # of the active blocks, and then as much room for the shuffle
    cdef int parts          # one for each thread
    cdef Py_ssize_t rounds

    def __init__(self, DescentPoint point):
        self.point = point
        self.model = point.model
        self.ws = point.ws
        self.regularizer = self.ws.regularizer
        self.seed = 1

    cdef int begin(self) except -1 nogil:
        """Get ready for the active blocks."""
        self.scratch_size = thread_stride(5 * self.ws.widest)
        self.doubles(&self.scratch, (self.model.n_lanes + 1) * self.scratch_size)
        self.reserve(&self.lane_totals, self.model.n_lanes, sizeof(SweepTotals))
        return self.indices(&self.order, 2 * self.ws.n_active)

    cdef double worst_violation(self) except -1 nogil:
        """Return the largest scaled violation of the model's optimality conditions at the point."""
        cdef double worst = 0
        cdef Py_ssize_t i
        for i in range(self.ws.n_active):
            self.find_gradient(self.ws.active + i, self.scratch, 0)
            worst = max(worst, self.violation(self.ws.active + i, self.scratch))
        return worst

    cdef double run(self, double* dx, double target, bint may_estimate) except -1 nogil:
        """Write a sweep's step to dx, move the model by it, and return the largest scaled violation met.

        Blocks far within `target` stay. With `may_estimate`, a violation that is dear to find is estimated from the
        block's move.
        """
        cdef Py_ssize_t turn
        cdef int part
        cdef SweepTotals totals = SweepTotals(0, 0, 0)
        self.dx = dx
        self.negligible = NEGLIGIBLE_VIOLATION * target
        self.may_estimate = may_estimate
        self.divide()
        for part in range(self.parts):
            self.shuffle(self.round_start(part, 0), self.round_start(part + 1, 0))
        for turn in range(self.rounds):
            if self.parts == 1 or not self.share_round(turn, &totals):
                for part in range(self.parts):
                    self.update(self.round_start(part, turn), self.round_start(part, turn + 1), 0, &totals)
            self.model.work.spend(totals.work)
            totals.work = 0
        return totals.worst

    cdef void divide(self) noexcept nogil:
        """Choose the parts and the rounds of a sweep."""
        cdef Py_ssize_t count = self.ws.n_active
        cdef double work = self.model.pass_cost + BLOCK * count
        cdef bint may_share = self.regularizer.is_group_lasso and not self.regularizer.has_faces
        self.spoiled *= SWEEP_DECAY
        if may_share and self.model.n_lanes > 1 and self.spoiled < MOST_SPOILED:
            self.parts = self.model.n_lanes
            self.rounds = min(rounds_in_sweep(work, self.parts, self.model.lane_cost), count // self.parts)
        else:
            self.parts = 1
            self.rounds = count // POLLED_AFTER + 1

    cdef inline Py_ssize_t round_start(self, int part, Py_ssize_t turn) noexcept nogil:
        """Return where a thread's round begins in the order. Each keeps its blocks, so that they stay in its cache."""
        return self.ws.n_active * (part * self.rounds + turn) // (self.parts * self.rounds)

    cdef bint share_round(self, Py_ssize_t turn, SweepTotals* totals) noexcept nogil:
        """Run a round on all the threads, and return whether their moves were kept."""
        cdef int part, parts = self.parts
        cdef double gain = 0
        cdef double worst = totals.worst
        for part in prange(parts, num_threads=team(parts), schedule="static"):
            self.lane_totals[part] = self.update_in_lane(self.round_start(part, turn), self.round_start(part, turn + 1),
                                                         part + 1)
        for part in range(parts):
            gain += self.lane_totals[part].gain
            worst = max(worst, self.lane_totals[part].worst)
        self.spoiled *= 1 - ROUND_WEIGHT
        if not self.model.merge_lanes() <= MOST_OVERLAP * gain:
            self.spoiled += ROUND_WEIGHT
            return False
        self.model.adopt_lanes()
        totals.worst = worst
        return True

    cdef SweepTotals update_in_lane(self, Py_ssize_t first, Py_ssize_t stop, int lane) noexcept nogil:
        cdef SweepTotals totals = SweepTotals(0, 0, 0)
        self.model.open_lane(lane)
        self.update(first, stop, lane, &totals)
        return totals

    cdef int update(self, Py_ssize_t first, Py_ssize_t stop, int lane, SweepTotals* totals) except -1 nogil:
        """Set dx for that part of the order, and move the lane by it."""
        cdef double* gradient = self.scratch + lane * self.scratch_size
        cdef Py_ssize_t at, i, k, ahead
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double* dx
        cdef double violation
        cdef Spectrum spectrum
        cdef bint estimates
        for at in range(first, stop):
            i = self.order[at]
            active = self.ws.active + i
            block = self.ws.blocks + active.block
            x = self.point.x + active.offset
            dx = self.dx + active.offset
            self.find_gradient(active, gradient, lane)
            estimates = (self.may_estimate and block.term.has_faces
                         and self.regularizer.estimates_violation(&block.term, self.point.norms[i]))
            if not estimates:
                violation = self.violation(active, gradient)
                totals.worst = max(totals.worst, violation)
                if violation <= self.negligible:
                    for k in range(active.size):
                        dx[k] = 0
                    continue
            spectrum = self.model.spectrum(active.block)
            totals.work += self.regularizer.update(&block.term, &spectrum, x, gradient, dx, gradient + self.ws.widest)
            if estimates:
                violation = self.regularizer.removed_violation(&block.term, &spectrum, x, dx)
                totals.worst = max(totals.worst, violation / block.scale)
            if lane:
                totals.gain -= (short_dot(active.size, gradient, dx)
                                + self.regularizer.change(&block.term, x, self.point.norms[i], dx))
            ahead = self.order[min(at + 1, stop - 1)]
            self.model.move(active.block, dx, self.ws.active[ahead].block, lane)
        return 0

    cdef inline void find_gradient(self, const Active* active, double* out, int lane) noexcept nogil:
        """Write the model's gradient in a block, after the lane's moves."""
        cdef Py_ssize_t k
        cdef const double* start_gradient = self.point.start_gradient + active.offset
        self.model.find_gradient(active.block, out, lane)
        for k in range(active.size):
            out[k] += start_gradient[k]

    cdef inline double violation(self, const Active* active, const double* gradient) except -1 nogil:
        cdef const Block* block = self.ws.blocks + active.block
        cdef double scale = self.ws.intercept_scale if block.start < self.ws.n_intercepts else block.scale
        return self.regularizer.violation(&block.term, self.point.x + active.offset, gradient, scale)

    cdef void shuffle(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Put those active blocks in that part of `order`, as short runs of neighbours in random order."""
        cdef Py_ssize_t i, k
        cdef Py_ssize_t at = first
        cdef Py_ssize_t count = stop - first
        cdef Py_ssize_t length = run_length(self.ws.n_active, self.model.pass_cost)
        cdef Py_ssize_t runs = (count + length - 1) // length
        cdef Py_ssize_t rotation = self.draw(count)  # so that the runs differ from sweep to sweep
        cdef Py_ssize_t* starts = self.order + self.ws.n_active
        for i in range(runs):
            k = self.draw(i + 1)
            starts[i] = starts[k]
            starts[k] = i * length
        for i in range(runs):
            for k in range(starts[i] + rotation, min(starts[i] + length, count) + rotation):
                self.order[at] = first + (k if k < count else k - count)
                at += 1

    cdef inline Py_ssize_t draw(self, Py_ssize_t count) noexcept nogil:
        """Return a random integer below `count`, from the high bits of Knuth's MMIX congruential generator."""
        self.seed = self.seed * 6364136223846793005ULL + 1442695040888963407ULL
        return <Py_ssize_t>((self.seed >> 32) * <uint64_t>count >> 32)
