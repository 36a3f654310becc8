# A trace as the estimates see it, and its autocovariance.
#
# The sum of y[t] y[t + k] over a run of lags k is y[t] times a difference of two cumulative sums of y. So the mean
# autocovariance over any run of lags takes one pass, however long the run. The same sums of w count the pairs.
#
# Uses: nothing

from sparsekit._core.vector cimport dot

# Standard errors by which an estimate must exceed zero. Both were chosen by hand.
cdef double EVIDENT = 3  # to count as more than noise
cdef double SIGNIFICANT = 4  # to be relied on for its size


cdef struct CentredTrace:
    Py_ssize_t n
    double* y  # the readings less their mean, in units that make them of size 1, and 0 where they are missing
    double* w  # 1 where there is a reading, and otherwise 0
    double weight  # the number of readings
    double variance
    double* y_sums  # cumulative sums, which `accumulate` fills
    double* w_sums


cdef void accumulate(CentredTrace trace) noexcept nogil:
    """Fill in the cumulative sums that `autocovariance` needs."""
    cdef Py_ssize_t t
    cdef double y_sum = 0, w_sum = 0
    for t in range(trace.n):
        y_sum += trace.y[t]
        w_sum += trace.w[t]
        trace.y_sums[t] = y_sum
        trace.w_sums[t] = w_sum


cdef double autocovariance(CentredTrace trace, Py_ssize_t after, Py_ssize_t lags, double* pairs) noexcept nogil:
    """Return the mean autocovariance over the `lags` lags that follow `after`. `pairs` receives the number of terms."""
    cdef Py_ssize_t last = after + lags
    cdef Py_ssize_t n = max(trace.n - last, 0)
    cdef double products = dot(n, trace.y, trace.y_sums + last) - dot(n, trace.y, trace.y_sums + after)
    pairs[0] = dot(n, trace.w, trace.w_sums + last) - dot(n, trace.w, trace.w_sums + after)
    return products / max(pairs[0], 1.0)
