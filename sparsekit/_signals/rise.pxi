# With a rise time, an active set in which every round frees all the peaks of the pull at once.
#
# k frames after a free one, c = p h[k] + z decay^k, for the response h to one spike. The spike there sets p, and z is
# inherited. So the minimum over the free frames is a recursion on the one number z, from the last to the first.


cdef enum:
    MAX_ROUNDS = 2000
    PATIENCE = 3  # rounds without progress, after which variables rest one at a time, which cannot cycle

cdef double RIDGE = 1e-14  # frames within a gap in the readings can depend on each other


cdef struct Power:  # after k frames
    double h, decay, rise


cdef struct Free:
    Py_ssize_t frame
    double x, goal
    double coupling  # how far p falls for each unit of z
    # Weighted sums, up to the frame `stop`, of products of h, the decay d, the readings y and ones o.
    Py_ssize_t stop
    double hh, hd, dd, hy, dy, ho, do


@cython.final
cdef class RisingSet(Deconvolver):
    cdef Filter filter
    cdef Py_ssize_t n, count, n_powers
    cdef const double* readings  # zero where missing
    cdef const double* weights
    cdef const double* squares
    cdef double threshold  # a smaller pull on a unit column does not enter
    cdef double fall  # twice what the free variables take off the objective
    cdef Free* free
    cdef Free* spare
    cdef Power* powers
    cdef double* pull
    cdef double[::1] storage

    def __init__(self, Py_ssize_t n):
        self.n, self.storage = n, np.empty((n + 1) * (1 + (sizeof(Power) + 2 * sizeof(Free)) // sizeof(double)))
        self.pull = &self.storage[0]
        self.powers = <Power*>(self.pull + n)
        self.free = <Free*>(self.powers + n + 1)
        self.spare = self.free + n

    cdef void prepare(self, Filter f, double sparsity, double threshold) noexcept nogil:
        cdef Power power = Power(1, 1, 1)
        self.filter, self.sparsity, self.threshold, self.n_powers, self.count = f, sparsity, threshold, 0, 0
        while self.n_powers < self.n and power.h > 1e-40:
            self.powers[self.n_powers] = power
            self.n_powers += 1
            power.decay, power.rise = flushed(f.decay * power.decay), flushed(f.rise * power.rise)
            power.h = f.decay * power.h + power.rise
        self.powers[self.n_powers] = Power(0, 0, 0)

    cdef void measure(self, Free* variable, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t k
        cdef double h, d, w, y, hh = 0, hd = 0, dd = 0, hy = 0, dy = 0, ho = 0, do = 0
        for k in range(min(stop - variable.frame, self.n_powers)):
            h, d = self.powers[k].h, self.powers[k].decay
            w, y = self.weights[variable.frame + k], self.readings[variable.frame + k]
            hh, hd, dd = hh + w * h * h, hd + w * h * d, dd + w * d * d
            hy, dy, ho, do = hy + h * y, dy + d * y, ho + w * h, do + w * d
        variable[0] = Free(variable.frame, variable.x, 0, 0, stop, hh, hd, dd, hy, dy, ho, do)

    cdef inline Power carried(self, Free* variable) noexcept nogil:
        """What the next free frame inherits: in z from this p and this z, and in p from this p."""
        cdef Py_ssize_t k = min(variable.stop - variable.frame, self.n_powers)
        if variable.stop == self.n or k == self.n_powers:
            return Power(0, 0, 0)
        return Power(self.filter.decay * self.powers[k - 1].h, self.powers[k].decay, self.powers[k].rise)

    cdef void aim(self, double baseline) noexcept nogil:
        """Set each `goal` to the minimum over the free variables."""
        cdef Py_ssize_t j, stop = self.n
        cdef double curvature = 0, pull = 0, ones = 0  # of all that follows, in z; `ones` is the pull of y = 1
        cdef double inverse, cross, p_pull, p_ones, p, z = 0, left = 0
        cdef Free* v
        cdef Power m
        self.fall, self.slope = 0, self.weight
        for j in range(self.count - 1, -1, -1):
            v = self.free + j
            if v.stop != stop:
                self.measure(v, stop)
            m, stop = self.carried(v), v.frame
            inverse = 1 / (v.hh + RIDGE * self.squares[v.frame] + curvature * m.h * m.h)
            cross = v.hd + curvature * m.h * m.decay
            p_pull = v.hy - baseline * v.ho - self.sparsity * (1 - m.rise) + pull * m.h
            p_ones = v.ho + ones * m.h
            v.goal, v.coupling = p_pull * inverse, cross * inverse
            curvature = max(v.dd + curvature * m.decay * m.decay - cross * v.coupling, 0.0)
            pull = v.dy - baseline * v.do + pull * m.decay - v.coupling * p_pull
            ones = v.do + ones * m.decay - v.coupling * p_ones
            self.fall += p_pull * v.goal
            self.slope -= p_ones * p_ones * inverse
        for j in range(self.count):
            v = self.free + j
            m, p = self.carried(v), v.goal - v.coupling * z
            v.goal, z, left = p - left, m.h * p + m.decay * z, m.rise * p

    cdef int settle(self, double baseline, bint careful) except -1 nogil:
        """Put variables to rest until the minimum over the others is positive.

        Being careful is Lawson and Hanson's rule, which moves only as far as the first to reach zero.
        """
        cdef Py_ssize_t j, kept
        cdef double length, reach
        cdef Free* free = self.free
        while True:
            self.aim(baseline)
            poll_interrupt(&self.work, 100.0 * self.count)
            length, kept = 1, 0
            for j in range(self.count if careful else 0):
                length = min(length, room(free[j]))
            for j in range(self.count):
                reach = room(free[j])
                free[kept] = free[j]
                free[kept].x = max((1 - length) * free[j].x + length * free[j].goal, 0.0)
                kept += reach > length
            if kept == self.count:
                return 0
            self.count = kept

    cdef Py_ssize_t admit(self, double baseline) noexcept nogil:
        """Free the frames at which a violating pull peaks, and return their number."""
        cdef Py_ssize_t t, j = 0, count = 0, n = self.n
        cdef double excess
        cdef double* pull = self.pull
        self.write(pull)
        run_forward(self.filter, n, pull, pull)
        for t in range(n):
            pull[t] = self.readings[t] - self.weights[t] * (baseline + pull[t])
        self.excess = total(n, pull)
        run_backward(self.filter, n, pull, pull)
        for t in range(self.count):
            pull[self.free[t].frame] = -INFINITY
        for t in range(n):
            excess = pull[t] - self.sparsity
            if excess <= 0 or (t and pull[t] < pull[t - 1]) or (t < n - 1 and pull[t] <= pull[t + 1]):
                continue
            if excess * excess > self.threshold ** 2 * max(self.squares[t], 1.0) and self.squares[t] > 0:
                while j < self.count and self.free[j].frame < t:
                    self.spare[count] = self.free[j]
                    count, j = count + 1, j + 1
                self.spare[count].frame, self.spare[count].x, self.spare[count].stop = t, 0, -1
                count += 1
        for t in range(j, self.count):
            self.spare[count] = self.free[t]
            count += 1
        self.free, self.spare, self.count, count = self.spare, self.free, count, count - self.count
        return count

    cdef int solve(self, double baseline) except -1 nogil:
        cdef Py_ssize_t entered, fewest = self.n + 1, stalls = 0, _
        cdef double best = -INFINITY
        cdef bint careful = False
        for _ in range(MAX_ROUNDS):
            self.settle(baseline, careful)
            entered = self.admit(baseline)
            poll_interrupt(&self.work, 30.0 * self.n)
            stalls = 0 if self.fall > best or entered < fewest else stalls + 1
            best, fewest = max(best, self.fall), min(fewest, entered)
            if not entered or stalls > 10 * PATIENCE:
                break
            careful |= stalls >= PATIENCE
        return 0

    cdef void write(self, double* activity) noexcept nogil:
        cdef Py_ssize_t j
        zero(self.n, activity)
        for j in range(self.count):
            activity[self.free[j].frame] = self.free[j].x


cdef inline double room(Free variable) noexcept nogil:
    """The share of the way to its goal at which a variable reaches zero."""
    if variable.goal > 0:
        return INFINITY
    return variable.x / (variable.x - variable.goal) if variable.x > 0 else 0
