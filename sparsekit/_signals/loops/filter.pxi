# The filter that turns activity s into calcium c, and its transpose.
#
# It is two first-order recursions in a row: p[t] = rise p[t - 1] + s[t], and c[t] = decay c[t - 1] + p[t]. The calcium
# that follows a unit of activity in one frame is that frame's *response*, and is its column of the design. No design is
# ever formed: a product with it is one pass forward, and a product with its transpose is one pass backward.
#
# Uses: nothing

from libc.math cimport exp, fabs

cdef double NEGLIGIBLE = 1e-100  # for data of size 1; a decay is cut off here, before it turns subnormal and slow

# These were chosen by hand.
cdef double MIN_TIME_CONSTANT = 0.005  # in frames; a shorter one leaves under 1e-86 after one frame, and counts as 0
cdef double MAX_TIME_CONSTANT = 1e12  # keeps the factor under 1, so that the response has a norm

cdef enum:
    FLUSH_FRAMES = 32  # negligible values are cut off only this often, which keeps the test out of the recursion


cdef struct Filter:  # the factors by which each stage falls in one frame
    double decay, rise


cdef inline double per_frame(double frames) noexcept nogil:
    """Return the factor of a filter's stage whose time constant is so many frames."""
    return exp(-1 / min(frames, MAX_TIME_CONSTANT)) if frames > MIN_TIME_CONSTANT else 0


cdef inline double flushed(double value) noexcept nogil:
    """Return the value, or 0 if it is negligible."""
    return value if fabs(value) > NEGLIGIBLE else 0


cdef void run_forward(Filter f, Py_ssize_t n, const double* activity, double* calcium) noexcept nogil:
    """Filter n frames. The output may be the input."""
    cdef Py_ssize_t t
    cdef Py_ssize_t start = 0
    cdef double c = 0, p = 0
    while start < n:
        for t in range(start, min(start + FLUSH_FRAMES, n)):
            p = f.rise * p + activity[t]
            c = f.decay * c + p
            calcium[t] = c
        c, p = flushed(c), flushed(p)
        start += FLUSH_FRAMES


cdef void run_backward(Filter f, Py_ssize_t n, const double* values, double* products) noexcept nogil:
    """Write the product of the values with each frame's response. The output may be the input."""
    cdef Py_ssize_t t
    cdef Py_ssize_t stop = n
    cdef double c = 0, p = 0
    while stop > 0:
        for t in range(stop - 1, max(stop - FLUSH_FRAMES, 0) - 1, -1):
            p = f.rise * p + values[t]
            c = f.decay * c + p
            products[t] = c
        c, p = flushed(c), flushed(p)
        stop -= FLUSH_FRAMES


cdef void find_norms(Filter f, Py_ssize_t n, const double* weights, double* squares) noexcept nogil:
    """Write the weighted squared norm of each frame's response."""
    cdef Py_ssize_t t
    cdef double cc = 0, cp = 0, pp = 0  # weighted products of the responses to a unit c and a unit p
    cdef double decay_squared = f.decay * f.decay
    cdef double decay_rise = f.decay * f.rise
    cdef double rise_squared = f.rise * f.rise
    for t in range(n - 1, -1, -1):
        pp = rise_squared * squares[t + 1] if rise_squared and t < n - 1 else 0
        cp = decay_rise * (cc + cp)
        cc = decay_squared * cc + weights[t]
        squares[t] = cc + 2 * cp + pp
        if squares[t] < NEGLIGIBLE:
            cc = cp = squares[t] = 0
