# The solver for a filter with a rise time: an active set in which every round frees many frames at once.
#
# A frame is *free* if its activity may be positive. k frames after a free one, and until the next, the calcium is
# p h[k] + z decay^k, for the response h to one spike. The spike there sets p, and z is inherited from earlier frames.
# The cost of all that follows is therefore a quadratic in the one number z. A pass from the last free frame to the
# first builds those quadratics, and a pass forward reads off the minimum, in time linear in the number of free frames.
#
# Each round puts to rest every frame whose activity would be negative, and then frees every frame at which a violating
# correlation peaks. That can cycle. After a few rounds without progress, frames therefore rest one at a time, by Lawson
# and Hanson's rule.
#
# Uses: loops/filter.pxi, loops/baseline.pxi

import numpy as np

cimport cython
from libc.math cimport INFINITY

from sparsekit._core.buffers cimport zero
from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport total

# These were chosen by hand.
cdef enum:
    MAX_ROUNDS = 2000
    STALLS_BEFORE_CARE = 3  # rounds without progress, after which frames rest one at a time
    MAX_STALLS = 30  # and after which only rounding can be at work

cdef double RIDGE = 1e-14  # frames within a gap in the readings can depend on each other
cdef double RESPONSE_CUTOFF = 1e-40  # a response ends once it is under this


cdef struct Powers:  # the response h and the powers of the two factors, some frames after a spike
    double h, decay, rise


cdef struct FreeFrame:
    Py_ssize_t frame
    double x  # its activity
    double goal  # its activity at the minimum over the free frames
    double coupling  # how far p falls for each unit of z
    # Weighted sums, up to the frame `stop`, of products of h, the powers d of the decay, the readings y and ones o.
    Py_ssize_t stop
    double hh, hd, dd, hy, dy, ho, do


cdef inline double share_to_zero(FreeFrame free) noexcept nogil:
    """Return the share of the way to its goal at which a frame's activity reaches zero."""
    if free.goal > 0:
        return INFINITY
    return free.x / (free.x - free.goal) if free.x > 0 else 0


@cython.final
cdef class RisingSet(Deconvolver):
    """A workspace for traces of n frames. Call `attach` once, and `prepare` for each trace."""

    cdef Py_ssize_t n
    cdef const double* readings  # zero where missing
    cdef const double* weights
    cdef const double* squares  # of the norms of the frames' responses

    cdef Filter filter
    cdef Powers* powers  # for each number of frames, until the response ends
    cdef Py_ssize_t n_powers
    cdef double threshold  # a smaller violation, for a unit column, does not enter

    cdef FreeFrame* free  # in order of time
    cdef Py_ssize_t count
    cdef double gain  # twice what the free frames take off the objective
    cdef FreeFrame* spare
    cdef double* correlations  # of each frame's response with the residual
    cdef double[::1] storage

    def __init__(self, Py_ssize_t n):
        self.n = n
        self.storage = np.empty((n + 1) * (1 + (sizeof(Powers) + 2 * sizeof(FreeFrame)) // sizeof(double)))
        self.correlations = &self.storage[0]
        self.powers = <Powers*>(self.correlations + n)
        self.free = <FreeFrame*>(self.powers + n + 1)
        self.spare = self.free + n

    cdef void attach(self, const double* readings, const double* weights, const double* squares) noexcept nogil:
        self.readings = readings
        self.weights = weights
        self.squares = squares

    cdef void prepare(self, Filter f, double sparsity, double threshold) noexcept nogil:
        """Forget the last solution, and tabulate the response of this filter."""
        cdef Powers powers = Powers(1, 1, 1)
        self.filter = f
        self.sparsity = sparsity
        self.threshold = threshold
        self.count = 0
        self.n_powers = 0
        while self.n_powers < self.n and powers.h > RESPONSE_CUTOFF:
            self.powers[self.n_powers] = powers
            self.n_powers += 1
            powers.decay = flushed(f.decay * powers.decay)
            powers.rise = flushed(f.rise * powers.rise)
            powers.h = f.decay * powers.h + powers.rise
        self.powers[self.n_powers] = Powers(0, 0, 0)

    cdef int solve(self, double baseline) except -1 nogil:
        cdef Py_ssize_t entered, _
        cdef Py_ssize_t fewest_entered = self.n + 1
        cdef Py_ssize_t stalls = 0
        cdef double best_gain = -INFINITY
        cdef bint careful = False
        for _ in range(MAX_ROUNDS):
            self.minimise_over_free(baseline, careful)
            self.price(baseline)
            entered = self.free_peaks()
            poll_interrupt(&self.work, 30.0 * self.n)
            stalls = 0 if self.gain > best_gain or entered < fewest_entered else stalls + 1
            best_gain = max(best_gain, self.gain)
            fewest_entered = min(fewest_entered, entered)
            if entered == 0 or stalls > MAX_STALLS:
                break
            if stalls >= STALLS_BEFORE_CARE:
                careful = True
        return 0

    cdef void write(self, double* activity) noexcept nogil:
        cdef Py_ssize_t j
        zero(self.n, activity)
        for j in range(self.count):
            activity[self.free[j].frame] = self.free[j].x

    cdef int minimise_over_free(self, double baseline, bint careful) except -1 nogil:
        """Put frames to rest until the minimum over the others is positive.

        A careful step goes only as far as the first frame to reach zero. Any other goes all the way, and is clipped.
        """
        cdef Py_ssize_t j, kept
        cdef double length
        cdef bint stays
        cdef FreeFrame* free = self.free
        while True:
            self.find_goals(baseline)
            poll_interrupt(&self.work, 100.0 * self.count)
            length = 1
            if careful:
                for j in range(self.count):
                    length = min(length, share_to_zero(free[j]))
            kept = 0
            for j in range(self.count):  # without a branch: a frame that does not stay is overwritten
                stays = share_to_zero(free[j]) > length
                free[kept] = free[j]
                free[kept].x = max((1 - length) * free[j].x + length * free[j].goal, 0.0)
                kept += stays
            if kept == self.count:
                return 0
            self.count = kept

    cdef void find_goals(self, double baseline) noexcept nogil:
        """Set each `goal` to the minimum over the free frames, and set `gain` and `slope` there."""
        cdef Py_ssize_t j
        cdef Py_ssize_t stop = self.n
        cdef FreeFrame* v
        cdef Powers carry
        # All that follows costs curvature z^2 / 2 - linear z. `linear` falls by `ones` for each unit of baseline.
        cdef double curvature = 0, linear = 0, ones = 0
        cdef double p_linear, p_ones  # the same two coefficients for p
        cdef double inverse, cross  # one over the curvature in p, and the coefficient of p z
        self.gain = 0
        self.slope = self.weight
        for j in range(self.count - 1, -1, -1):
            v = self.free + j
            if v.stop != stop:
                self.sum_products(v, stop)
            stop = v.frame
            carry = self.carried(v)
            inverse = 1 / (v.hh + RIDGE * self.squares[v.frame] + curvature * carry.h * carry.h)
            cross = v.hd + curvature * carry.h * carry.decay
            p_linear = v.hy - baseline * v.ho - self.sparsity * (1 - carry.rise) + linear * carry.h
            p_ones = v.ho + ones * carry.h
            v.goal = p_linear * inverse  # for now, the best p if z is 0
            v.coupling = cross * inverse
            curvature = max(v.dd + curvature * carry.decay * carry.decay - cross * v.coupling, 0.0)
            linear = v.dy - baseline * v.do + linear * carry.decay - v.coupling * p_linear
            ones = v.do + ones * carry.decay - v.coupling * p_ones
            self.gain += p_linear * v.goal
            self.slope -= p_ones * p_ones * inverse

        cdef double p
        cdef double z = 0
        cdef double inherited_p = 0
        for j in range(self.count):
            v = self.free + j
            carry = self.carried(v)
            p = v.goal - v.coupling * z
            v.goal = p - inherited_p
            z = carry.h * p + carry.decay * z
            inherited_p = carry.rise * p

    cdef void sum_products(self, FreeFrame* free, Py_ssize_t stop) noexcept nogil:
        """Compute a free frame's sums, now that the next one is at `stop`."""
        cdef Py_ssize_t k
        cdef double h, d, w, y
        cdef double hh = 0, hd = 0, dd = 0, hy = 0, dy = 0, ho = 0, do = 0
        for k in range(min(stop - free.frame, self.n_powers)):
            h = self.powers[k].h
            d = self.powers[k].decay
            w = self.weights[free.frame + k]
            y = self.readings[free.frame + k]
            hh += w * h * h
            hd += w * h * d
            dd += w * d * d
            hy += h * y
            dy += d * y
            ho += w * h
            do += w * d
        free[0] = FreeFrame(
            frame=free.frame, x=free.x, goal=0, coupling=0, stop=stop, hh=hh, hd=hd, dd=dd, hy=hy, dy=dy, ho=ho, do=do)

    cdef inline Powers carried(self, FreeFrame* free) noexcept nogil:
        """Return what the next free frame inherits: its z is h p + decay z, and its p starts from rise p."""
        cdef Py_ssize_t k = min(free.stop - free.frame, self.n_powers)
        if free.stop == self.n or k == self.n_powers:
            return Powers(0, 0, 0)
        return Powers(self.filter.decay * self.powers[k - 1].h, self.powers[k].decay, self.powers[k].rise)

    cdef void price(self, double baseline) noexcept nogil:
        """Set `residual_sum`, and the correlation of each resting frame. That of a free one is minus infinity."""
        cdef Py_ssize_t t, j
        cdef Py_ssize_t n = self.n
        cdef double* values = self.correlations  # in turn the activity, the calcium, the residual and the correlations
        self.write(values)
        run_forward(self.filter, n, values, values)
        for t in range(n):
            values[t] = self.readings[t] - self.weights[t] * (baseline + values[t])
        self.residual_sum = total(n, values)
        run_backward(self.filter, n, values, values)
        for j in range(self.count):
            values[self.free[j].frame] = -INFINITY

    cdef Py_ssize_t free_peaks(self) noexcept nogil:
        """Free the frames at which a violating correlation peaks, and return their number."""
        cdef Py_ssize_t t, j
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t copied = 0  # of the frames that were free already
        cdef Py_ssize_t count = 0
        cdef double excess
        cdef const double* correlations = self.correlations
        for t in range(n):
            excess = correlations[t] - self.sparsity
            if excess <= 0:
                continue
            if (t > 0 and correlations[t] < correlations[t - 1]) or (
                    t < n - 1 and correlations[t] <= correlations[t + 1]):
                continue
            if excess * excess > self.threshold ** 2 * max(self.squares[t], 1.0) and self.squares[t] > 0:
                while copied < self.count and self.free[copied].frame < t:
                    self.spare[count] = self.free[copied]
                    count += 1
                    copied += 1
                self.spare[count].frame = t
                self.spare[count].x = 0
                self.spare[count].stop = -1  # it has no sums yet
                count += 1
        for j in range(copied, self.count):
            self.spare[count] = self.free[j]
            count += 1
        cdef Py_ssize_t entered = count - self.count
        self.free, self.spare = self.spare, self.free
        self.count = count
        return entered
