# The estimate of a trace's noise.
#
# Undoing the filter, by y[t] - (d + r) y[t - 1] + d r y[t - 2], leaves noise plus activity. Activity only adds, so the
# lower half of those values shows the noise: for a normal law, the median is one standard deviation above the 15.87th
# percentile. The same holds across k frames with d^k and r^k, which serves where adjacent frames are seldom present.
#
# Uses: loops/filter.pxi, loops/centred.pxi

from libc.math cimport pow, sqrt

# These were chosen by hand.
cdef enum:
    MAX_SAMPLE = 4096  # values that give the noise to 3%
    MIN_SAMPLE = 8
    MAX_NOISE_LAG = 32

cdef double MIN_NOISE = 1e-5  # of the trace's standard deviation, since only a positive sparsity identifies a baseline
cdef double ONE_SIGMA_BELOW = 0.1587  # the normal distribution function at -1


cdef double select(double* values, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    """Return the value of the given rank, by quickselect. Smaller ones are moved before it."""
    cdef Py_ssize_t i, split
    cdef Py_ssize_t low = 0, high = n
    cdef size_t random = 1
    cdef double value, pivot
    while True:
        random = random * 1664525 + 1013904223  # a linear congruential generator, whose low bits are poor
        pivot = values[low + <Py_ssize_t>((random >> 8) % <size_t>(high - low))]
        split = low
        for i in range(low, high):  # without a branch, which could not be predicted
            value = values[i]
            values[i] = values[split]
            values[split] = value
            split += value < pivot
        if rank < split:
            high = split
        elif split > low:
            low = split
        else:  # the pivot is the least, so step over its ties
            for i in range(low, high):
                value = values[i]
                values[i] = values[low]
                values[low] = value
                low += value <= pivot
            if rank < low:
                return pivot


cdef Py_ssize_t sample_unfiltered(CentredTrace trace, Py_ssize_t lag, double first, double second,
                                  double* sample) noexcept nogil:
    """Write y[t] - first y[t - lag] + second y[t - 2 lag] for frames spread over the trace, and return their number."""
    cdef const double* y = trace.y
    cdef const double* w = trace.w
    cdef Py_ssize_t stride = 1 + trace.n // MAX_SAMPLE
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t t = 2 * lag
    while t < trace.n:
        if w[t] and w[t - lag] and (w[t - 2 * lag] or second == 0):
            sample[count] = y[t] - first * y[t - lag] + second * y[t - 2 * lag]
            count += 1
            t += stride
        else:
            t += 1
    return count


cdef double lower_spread(double* sample, Py_ssize_t count) noexcept nogil:
    """Return a standard deviation that is judged from the lower half of a sample alone. The sample is reordered."""
    cdef Py_ssize_t i
    cdef Py_ssize_t half = count // 2
    cdef double median = select(sample, count, half)
    cdef double spread = median - select(sample, half + 1, <Py_ssize_t>(ONE_SIGMA_BELOW * count))
    cdef double squares = 0
    if spread != 0:
        return spread
    for i in range(half):  # most values are tied, as for rare photons
        squares += (median - sample[i]) * (median - sample[i])
    return sqrt(squares / half)


cdef double estimate_noise(CentredTrace trace, Filter f, double* sample) noexcept nogil:
    """Return the noise's standard deviation, or the trace's if it has too few readings. `sample` is room for n."""
    cdef Py_ssize_t lag, count
    cdef double first, second, noise
    for lag in range(1, MAX_NOISE_LAG + 1):
        first = f.decay ** lag + f.rise ** lag
        second = (f.decay * f.rise) ** lag
        count = sample_unfiltered(trace, lag, first, second, sample)
        if count >= MIN_SAMPLE:
            noise = lower_spread(sample, count) / sqrt(1 + first * first + second * second)
            return max(noise, MIN_NOISE * sqrt(trace.variance))
    return sqrt(trace.variance)


cdef double noise_correlation(CentredTrace trace, Filter f, double noise) noexcept nogil:
    """Return the standard deviation of the noise's correlation with a response, which is the unit of the sparsity."""
    cdef double d = f.decay, r = f.rise
    cdef double endless = (1 + d * r) / ((1 - d * d) * (1 - r * r) * (1 - d * r))  # a whole response's squared norm
    cdef double squares = min(endless, pow(trace.n, 3 if r else 1))  # a trace may end before the response does
    return noise * sqrt(squares * trace.weight / trace.n)
