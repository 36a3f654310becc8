# The choice of a trace's sparsity, as a threshold z in standard deviations of the noise's correlation with a response.
#
# Rare spikes skew a trace, and are best found with a high threshold. Dense or faint ones need a low one. The calcium's
# variance is read from the autocovariance at short lags, and its third moment from the readings, since symmetric noise
# adds to neither. z starts from the logarithm of that skewness, is lowered for faint spikes, and is raised for a trace
# that is hard to tell from noise.
#
# Uses: loops/filter.pxi, loops/centred.pxi

from libc.math cimport log, pow, sqrt

# These were chosen by hand. They decide only the estimate, which no certificate covers.
cdef double MIN_THRESHOLD = 0.5
cdef double MAX_THRESHOLD = 3  # at which pure noise gives almost no activity
cdef double THRESHOLD_AT_UNIT_SKEWNESS = 0.9
cdef double FAINT_SPIKE_SHARE = 0.5  # z is at most this share of one spike's size
cdef double MIN_FAINT_THRESHOLD = 1  # but is not lowered under this for that reason
cdef double FLOOR_SLOPE = 1.5  # the floor on z falls by this for each standard error of evidence beyond EVIDENT
cdef double MIN_REMAINING = 0.05  # share of the calcium's variance that is assumed to be left at the lags that are read
cdef double MAX_LAG_SHARE = 0.125  # of the trace's length

# By Campbell's theorem, random jumps of size a that decay exponentially have a variance and a third moment in the ratio
# a^2 / 2 to a^3 / 3.
cdef double CAMPBELL_RATIO = 1.5


cdef double estimate_threshold(CentredTrace trace, Filter f, double noise) noexcept nogil:
    """Return z. The trace's sums must be accumulated."""
    cdef double pairs
    cdef double half_response = 0.5 / (1 - f.decay) + 0.5 / (1 - f.rise)  # in frames
    cdef Py_ssize_t lags = <Py_ssize_t>min(half_response, 1 + MAX_LAG_SHARE * trace.n)
    cdef double covariance = autocovariance(trace, 0, lags, &pairs)
    cdef double evidence = covariance * sqrt(pairs) / trace.variance  # standard normal, if there is only noise
    if not evidence > EVIDENT:
        return MAX_THRESHOLD * max(sqrt(trace.variance) / noise, 1.0)  # all of it is noise, however skewed

    cdef double remaining = max(pow(f.decay, (lags + 1) / 2.0), MIN_REMAINING)
    cdef double calcium_variance = min(covariance / remaining, trace.variance)
    cdef double third = generous_third_moment(trace)
    cdef double skewness = third / (calcium_variance * sqrt(calcium_variance))
    cdef double jump = CAMPBELL_RATIO * third / calcium_variance
    cdef double spike_size = jump / (noise * sqrt(1 - f.decay * f.decay))  # in standard errors

    cdef double ceiling = max(FAINT_SPIKE_SHARE * spike_size, MIN_FAINT_THRESHOLD)
    cdef double threshold = min(THRESHOLD_AT_UNIT_SKEWNESS + log(skewness), ceiling, MAX_THRESHOLD)
    return max(threshold, MAX_THRESHOLD - FLOOR_SLOPE * (evidence - EVIDENT), MIN_THRESHOLD)


cdef double generous_third_moment(CentredTrace trace) noexcept nogil:
    """Return the third moment plus one standard error, since noise can hide the skew of a faint trace."""
    cdef Py_ssize_t t
    cdef double cubes = 0
    for t in range(trace.n):
        cubes += trace.y[t] * trace.y[t] * trace.y[t]
    cdef double error = sqrt(6 * trace.variance / trace.weight) * trace.variance  # for normal readings
    return max(cubes / trace.weight, 0.0) + error
