# One trace from end to end: its estimates, its fit and its certificate.


cdef enum:
    MAX_REFITS = 4

cdef enum:  # the columns of a table with a row for each trace
    DECAY, BASELINE, SPARSITY, NOISE, KKT, SPREAD


@cython.final
cdef class TraceSolver:
    """A workspace for one thread, for traces of n frames. Times are in frames."""

    cdef Py_ssize_t n
    cdef double tol
    cdef Filter filter
    cdef Lagged lagged
    cdef Pools pools
    cdef RisingSet rising
    cdef Deconvolver solver
    cdef double[:, ::1] storage
    cdef double* y  # the readings less `centre`, times `unit`, and zero where missing
    cdef double* w
    cdef double* scratch  # two values for each frame
    cdef double* squares  # of the norms of the responses; until then, room for a sample
    cdef double centre, unit, weight, variance

    def __init__(self, Py_ssize_t n, double rise, double tol):
        self.n, self.tol, self.filter.rise, self.storage = n, tol, per_frame(rise), np.empty((5, n))
        self.y, self.w, self.scratch = &self.storage[0, 0], &self.storage[1, 0], &self.storage[2, 0]
        self.squares = &self.storage[4, 0]
        self.lagged = Lagged(n, self.y, self.w, self.scratch, self.scratch + n)
        self.solver = self.pools = Pools(n)
        self.pools.products, self.pools.ones, self.pools.squares = self.y, self.w, self.w
        self.pools.decays = &self.filter.decay
        if self.filter.rise > 0:
            self.solver = self.rising = RisingSet(n)
            self.rising.readings, self.rising.weights, self.rising.squares = self.y, self.w, self.squares

    def fit(self, const double[:, ::1] Y, double[:, :] table, double[:, ::1] activity, double[:, ::1] fitted):
        """Fit each row of Y. The table gives its decay, baseline and sparsity, or NaN to estimate them.

        It receives those, the noise, the KKT violation and the standard deviation of the readings, which is 0 if they
        are constant and NaN if there are none.
        """
        cdef Py_ssize_t row, j
        cdef double[6] values
        with nogil:
            for row in range(Y.shape[0]):
                for j in range(6):
                    values[j] = table[row, j]
                self.fit_one(&Y[row, 0], values, &activity[row, 0], &fitted[row, 0])
                for j in range(6):
                    table[row, j] = values[j]

    cdef int fit_one(self, const double* readings, double* values, double* activity, double* fitted) except -1 nogil:
        cdef Py_ssize_t t, n = self.n
        cdef bint free_baseline = isnan(values[BASELINE])
        self.load(readings, values[BASELINE])
        cdef double weight = self.weight, spread = sqrt(self.variance), back = 1 / self.unit
        cdef double baseline = 0 if free_baseline else (values[BASELINE] - self.centre) * self.unit
        cdef double size = sqrt(weight * (self.variance + baseline * baseline))
        values[SPREAD] = spread * back if weight else NAN
        if size == 0 or (spread == 0 and (isnan(values[DECAY]) or isnan(values[SPARSITY]))):
            self.leave_flat(values, size, activity, fitted)
            return 0
        self.estimate(values)
        cdef double sparsity = min(values[SPARSITY] * self.unit, 1e100)
        find_norms(self.filter, n, self.w, self.squares)
        if self.rising is None:
            self.pools.prepare(sparsity)
        else:
            self.rising.prepare(self.filter, sparsity, max(1e-3 * self.tol, 16 * DBL_EPSILON) * size)
        if free_baseline:
            baseline = -spread
            self.solver.balance(&baseline, spread, max(1e-4 * self.tol, 16 * DBL_EPSILON) * spread)
            values[BASELINE] = self.centre + baseline * back
        else:
            self.solver.solve(baseline)
        self.solver.write(activity)
        run_forward(self.filter, n, activity, fitted)
        values[KKT] = self.violation(activity, fitted, baseline, sparsity, free_baseline) / size
        baseline = values[BASELINE]
        for t in range(n):
            activity[t], fitted[t] = activity[t] * back, fitted[t] * back + baseline
        return 0

    cdef void load(self, const double* readings, double baseline) noexcept nogil:
        cdef Py_ssize_t t, n = self.n
        cdef double low = INFINITY, high = -INFINITY, first, unit, mean
        cdef double* y = self.y
        cdef double* w = self.w
        cdef int exponent = 0
        for t in range(n):
            low, high = readings[t] if readings[t] < low else low, readings[t] if readings[t] > high else high
        first = low if low <= high else 0
        if low <= high:
            frexp(high - low if isnan(baseline) else max(high, baseline) - min(low, baseline), &exponent)
        self.unit = unit = ldexp(1, -max(exponent, -1000))
        for t in range(n):
            w[t] = 1.0 if readings[t] == readings[t] else 0.0
            y[t] = (readings[t] - first) * unit if readings[t] == readings[t] else 0.0
        self.weight = self.solver.weight = self.pools.weight = total(n, w)
        self.centre = first + total(n, y) / max(self.weight, 1.0) / unit
        mean = (self.centre - first) * unit
        for t in range(n):
            y[t] -= mean * w[t]
        self.variance = dot(n, y, y) / max(self.weight, 1.0)
        self.solver.weighted_sum = self.pools.weighted_sum = total(n, y)

    cdef void leave_flat(self, double* values, double size, double* activity, double* fitted) noexcept nogil:
        """No activity, for a trace that gives nothing to estimate from."""
        cdef Py_ssize_t t
        values[NOISE] = values[SPREAD]
        # That is optimal unless the trace lies above a given baseline.
        values[KKT] = 0 if self.weight and not (size and self.centre > values[BASELINE]) else NAN
        if self.weight and isnan(values[BASELINE]):
            values[BASELINE] = self.centre
        for t in range(self.n):
            activity[t], fitted[t] = 0, values[BASELINE]

    cdef int estimate(self, double* values) except -1 nogil:
        """Fill in the decay, the noise and the sparsity."""
        if isnan(values[DECAY]) or isnan(values[SPARSITY]):
            accumulate(self.lagged)
        if isnan(values[DECAY]):
            values[DECAY] = self.choose_decay()
        self.filter.decay = per_frame(values[DECAY])
        cdef double noise = self.noise(self.filter)
        values[NOISE] = noise / self.unit
        if isnan(values[SPARSITY]):
            values[SPARSITY] = self.pull_of_noise(self.filter, noise) / self.unit
            values[SPARSITY] *= estimate_threshold(self.lagged, self.filter, self.variance, noise)
        return 0

    cdef double noise(self, Filter f) noexcept nogil:
        cdef double noise = estimate_noise(f, self.n, self.y, self.w, self.squares)
        # Only a positive sparsity identifies the baseline, even if there is no noise.
        return sqrt(self.variance) if isnan(noise) else max(noise, 1e-5 * sqrt(self.variance))

    cdef double pull_of_noise(self, Filter f, double noise) noexcept nogil:
        """Its standard deviation, which is the unit of the sparsity."""
        cdef double d = f.decay, r = f.rise
        cdef double squares = min((1 + d * r) / ((1 - d * d) * (1 - r * r) * (1 - d * r)), pow(self.n, 3 if r else 1))
        return noise * sqrt(squares * self.weight / self.n)

    cdef double choose_decay(self) except -1 nogil:
        """Bursts and stimuli shape the autocovariance too, so its guess is corrected on the decays of a fit.

        That fit takes a longer decay, since under a short one false spikes would hide the difference.
        """
        cdef int _
        cdef double rise = self.filter.rise, spread = sqrt(self.variance), baseline, refitted, change, stretch = 1.4
        cdef double rate = -log(guess_decay(self.lagged, rise, self.variance))
        cdef double noise = self.noise(Filter(exp(-rate), rise))
        cdef Py_ssize_t skip = <Py_ssize_t>min(-3 / log(rise), <double>self.n) if rise else 0
        cdef bint clear = spread > 2.5 * noise
        cdef double threshold = 1.5 if spread > 1.3 * noise else 2.5  # false spikes would swamp a faint trace
        for _ in range(MAX_REFITS):
            self.filter.decay, baseline = exp(-rate / stretch), -spread
            self.pools.prepare(threshold * self.pull_of_noise(Filter(self.filter.decay, 0), noise))
            self.pools.balance(&baseline, spread, 1e-3 * noise)
            refitted = refit_decay(self.pools, skip, noise)
            if isnan(refitted):
                break
            change = min(max(refitted / rate, 0.5), 2.0)
            rate = min(max(rate * change, 1.0 / self.n), 5.0)
            if fabs(log(change)) < (0.14 if stretch == 1.4 else 0.07):
                break
            if change > 1 and clear:
                stretch = 1.1  # a longer decay hides the spikes of a burst, which matters more in a clear trace
        return 1 / rate

    cdef double violation(self, const double* activity, const double* calcium, double baseline, double sparsity,
                          bint free_baseline) noexcept nogil:
        """The largest pull on a unit column that the constraints would let act."""
        cdef Py_ssize_t t, n = self.n
        cdef double excess, squares, worst = 0
        cdef double* pull = self.scratch
        for t in range(n):
            pull[t] = self.y[t] - self.w[t] * (baseline + calcium[t])
        excess = total(n, pull)
        if not fabs(excess) < INFINITY:
            return INFINITY
        if free_baseline:
            worst = excess * excess / self.weight
        run_backward(self.filter, n, pull, pull)
        for t in range(n):
            excess, squares = pull[t] - sparsity, max(self.squares[t], 1.0)
            if ((activity[t] > 0) | (excess > 0)) & (excess * excess > worst * squares):  # one branch, rarely taken
                worst = excess * excess / squares
        return sqrt(worst)
