# One trace from end to end.
#
# The readings are centred, and scaled by a power of two to a size of 1. Whatever the caller left open is estimated, the
# activity is solved for, and the optimality conditions are checked on the residual of that activity, apart from the
# solver. Then everything goes back to the caller's units.
#
# Uses: loops/filter.pxi, loops/baseline.pxi, loops/pools.pxi, loops/rise.pxi, loops/centred.pxi, loops/noise.pxi,
# loops/decay.pxi, loops/sparsity.pxi

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, frexp, isnan, ldexp, sqrt

from sparsekit._core.vector cimport dot, total


cpdef enum:  # the rows of a table that has a column for each trace
    DECAY  # in frames
    BASELINE
    SPARSITY
    NOISE
    KKT
    SPREAD  # the standard deviation of the readings, which is 0 if they are constant and NaN if there are none
    TABLE_ROWS

# These were chosen by hand. The solvers aim under the tolerance, but not under rounding error.
cdef double ENTRY_SHARE_OF_TOL = 1e-3
cdef double BASELINE_SHARE_OF_TOL = 1e-4
cdef double MIN_TOLERANCE = 16 * DBL_EPSILON
cdef double MAX_SPARSITY = 1e100  # allows no activity in readings of size 1, and cannot overflow

cdef enum:
    MIN_EXPONENT = -1000  # of the readings' range, so that the unit stays finite


@cython.final
cdef class TraceSolver:
    """A workspace for one thread, for traces of n frames. Times are in frames."""

    cdef Py_ssize_t n
    cdef double tol
    cdef Filter filter
    cdef Pools pools
    cdef RisingSet rising  # None without a rise time
    cdef Deconvolver solver  # whichever of those two fits the trace

    # The present trace. Its y is the readings less `centre`, times `unit`.
    cdef CentredTrace trace
    cdef double centre, unit
    cdef double* squares  # of the norms of the responses; until those are found, room for the noise's sample
    cdef double* scratch  # for the certificate; until then, room for the trace's cumulative sums
    cdef double[::1] storage

    def __init__(self, Py_ssize_t n, double rise, double tol):
        self.n = n
        self.tol = tol
        self.filter.rise = per_frame(rise)

        self.storage = np.empty(5 * n)
        self.trace.n = n
        self.trace.y = &self.storage[0]
        self.trace.w = self.trace.y + n
        self.trace.y_sums = self.scratch = self.trace.w + n
        self.trace.w_sums = self.trace.y_sums + n
        self.squares = self.trace.w_sums + n

        self.solver = self.pools = Pools(n)
        self.pools.attach(self.trace.y, self.trace.w, self.trace.w, NULL)
        if self.filter.rise > 0:
            self.solver = self.rising = RisingSet(n)
            self.rising.attach(self.trace.y, self.trace.w, self.squares)

    def fit(self, const double[:, ::1] Y, double[:, :] table, double[:, ::1] activity, double[:, ::1] fitted):
        """Fit each row of Y, and fill in its column of the table.

        That gives its DECAY, BASELINE and SPARSITY beforehand, or NaN for each that is to be estimated.
        """
        cdef Py_ssize_t cell, row
        cdef double[TABLE_ROWS] values
        with nogil:
            for cell in range(Y.shape[0]):
                for row in range(TABLE_ROWS):
                    values[row] = table[row, cell]
                self.fit_one(&Y[cell, 0], values, &activity[cell, 0], &fitted[cell, 0])
                for row in range(TABLE_ROWS):
                    table[row, cell] = values[row]

    cdef int fit_one(self, const double* readings, double* values, double* activity, double* fitted) except -1 nogil:
        """Fit one trace. `values` is its column of the table."""
        cdef Py_ssize_t t
        cdef Py_ssize_t n = self.n
        cdef bint free_baseline = isnan(values[BASELINE])
        self.load(readings, values[BASELINE])
        cdef double to_caller = 1 / self.unit
        cdef double spread = sqrt(self.trace.variance)
        cdef double baseline = 0 if free_baseline else (values[BASELINE] - self.centre) * self.unit
        cdef double size = sqrt(self.trace.weight * (self.trace.variance + baseline * baseline))  # of y - baseline
        values[SPREAD] = spread * to_caller if self.trace.weight else NAN
        if size == 0 or (spread == 0 and (isnan(values[DECAY]) or isnan(values[SPARSITY]))):
            self.leave_flat(values, size, activity, fitted)
            return 0

        self.estimate(values)
        cdef double sparsity = min(values[SPARSITY] * self.unit, MAX_SPARSITY)
        find_norms(self.filter, n, self.trace.w, self.squares)
        if self.rising is None:
            self.pools.prepare(self.filter.decay, sparsity)
        else:
            self.rising.prepare(self.filter, sparsity, max(ENTRY_SHARE_OF_TOL * self.tol, MIN_TOLERANCE) * size)
        if free_baseline:
            baseline = -spread
            self.solver.find_baseline(&baseline, spread, max(BASELINE_SHARE_OF_TOL * self.tol, MIN_TOLERANCE) * spread)
            values[BASELINE] = self.centre + baseline * to_caller
        else:
            self.solver.solve(baseline)
        self.solver.write(activity)
        run_forward(self.filter, n, activity, fitted)

        values[KKT] = self.violation(activity, fitted, baseline, sparsity, free_baseline) / size
        cdef double callers_baseline = values[BASELINE]
        for t in range(n):
            activity[t] *= to_caller
            fitted[t] = fitted[t] * to_caller + callers_baseline
        return 0

    cdef void load(self, const double* readings, double baseline) noexcept nogil:
        """Centre and scale the readings. The unit also covers the baseline, unless that is NaN."""
        cdef Py_ssize_t t
        cdef Py_ssize_t n = self.n
        cdef double* y = self.trace.y
        cdef double* w = self.trace.w
        cdef double low = INFINITY, high = -INFINITY
        for t in range(n):  # a NaN fails both tests
            low = readings[t] if readings[t] < low else low
            high = readings[t] if readings[t] > high else high
        cdef double origin = 0
        cdef int exponent = 0
        if low <= high:
            origin = low
            frexp(high - low if isnan(baseline) else max(high, baseline) - min(low, baseline), &exponent)
        cdef double unit = ldexp(1, -max(exponent, <int>MIN_EXPONENT))
        for t in range(n):  # only NaN differs from itself, and that test is vectorised
            w[t] = 1.0 if readings[t] == readings[t] else 0.0
            y[t] = (readings[t] - origin) * unit if readings[t] == readings[t] else 0.0

        cdef double weight = total(n, w)
        self.unit = unit
        self.centre = origin + total(n, y) / max(weight, 1.0) / unit
        cdef double mean = (self.centre - origin) * unit  # as rounded, so that y matches the centre
        for t in range(n):
            y[t] -= mean * w[t]
        self.trace.weight = weight
        self.trace.variance = dot(n, y, y) / max(weight, 1.0)
        cdef double weighted_sum = total(n, y)
        self.pools.set_sums(weight, weighted_sum)
        self.solver.set_sums(weight, weighted_sum)

    cdef void leave_flat(self, double* values, double size, double* activity, double* fitted) noexcept nogil:
        """Report no activity, for a trace that gives nothing to estimate from."""
        cdef Py_ssize_t t
        cdef bint has_readings = self.trace.weight != 0
        cdef bint is_above_baseline = size != 0 and self.centre > values[BASELINE]
        values[NOISE] = values[SPREAD]
        values[KKT] = 0 if has_readings and not is_above_baseline else NAN
        if has_readings and isnan(values[BASELINE]):
            values[BASELINE] = self.centre
        for t in range(self.n):
            activity[t] = 0
            fitted[t] = values[BASELINE]

    cdef int estimate(self, double* values) except -1 nogil:
        """Fill in the noise, and the decay and the sparsity if they are NaN. Set the filter's decay."""
        if isnan(values[DECAY]) or isnan(values[SPARSITY]):
            accumulate(self.trace)
        if isnan(values[DECAY]):
            values[DECAY] = estimate_decay(self.trace, self.filter.rise, self.pools, self.squares)
        self.filter.decay = per_frame(values[DECAY])
        cdef double noise = estimate_noise(self.trace, self.filter, self.squares)
        values[NOISE] = noise / self.unit
        if isnan(values[SPARSITY]):
            values[SPARSITY] = noise_correlation(self.trace, self.filter, noise) / self.unit
            values[SPARSITY] *= estimate_threshold(self.trace, self.filter, noise)
        return 0

    cdef double violation(self, const double* activity, const double* calcium, double baseline, double sparsity,
                          bint free_baseline) noexcept nogil:
        """Return the largest violation of the optimality conditions, with each response scaled to norm 1."""
        cdef Py_ssize_t t
        cdef Py_ssize_t n = self.n
        cdef double excess, squares
        cdef double worst_squared = 0
        cdef double* residual = self.scratch
        for t in range(n):
            residual[t] = self.trace.y[t] - self.trace.w[t] * (baseline + calcium[t])
        cdef double residual_sum = total(n, residual)
        if not fabs(residual_sum) < INFINITY:
            return INFINITY
        if free_baseline:
            worst_squared = residual_sum * residual_sum / self.trace.weight

        cdef double* correlations = residual
        run_backward(self.filter, n, residual, correlations)
        for t in range(n):
            excess = correlations[t] - sparsity
            squares = max(self.squares[t], 1.0)
            # The bitwise operators leave one branch, which is rarely taken.
            if ((activity[t] > 0) | (excess > 0)) & (excess * excess > worst_squared * squares):
                worst_squared = excess * excess / squares
        return sqrt(worst_squared)
