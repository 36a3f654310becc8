# The filter that turns activity into calcium.


cdef struct Filter:  # p[t] = rise p[t - 1] + s[t], and c[t] = decay c[t - 1] + p[t]
    double decay, rise


cdef void run_forward(Filter f, Py_ssize_t n, const double* activity, double* calcium) noexcept nogil:
    cdef Py_ssize_t t, start = 0
    cdef double c = 0, p = 0
    while start < n:
        for t in range(start, min(start + 32, n)):
            p = f.rise * p + activity[t]
            c = f.decay * c + p
            calcium[t] = c
        c, p, start = flushed(c), flushed(p), start + 32


cdef void run_backward(Filter f, Py_ssize_t n, const double* values, double* sums) noexcept nogil:
    """The transpose of `run_forward`."""
    cdef Py_ssize_t t, stop = n
    cdef double c = 0, p = 0
    while stop > 0:
        for t in range(stop - 1, max(stop - 32, 0) - 1, -1):
            p = f.rise * p + values[t]
            c = f.decay * c + p
            sums[t] = c
        c, p, stop = flushed(c), flushed(p), stop - 32


cdef inline double flushed(double value) noexcept nogil:
    return value if fabs(value) > NEGLIGIBLE else 0


cdef void find_norms(Filter f, Py_ssize_t n, const double* weights, double* squares) noexcept nogil:
    """The weighted squared norm of each frame's response."""
    cdef Py_ssize_t t
    cdef double cc = 0, cp = 0, pp = 0  # products of the responses to a unit c and a unit p
    cdef double dd = f.decay * f.decay, dr = f.decay * f.rise, rr = f.rise * f.rise
    for t in range(n - 1, -1, -1):
        pp = rr * squares[t + 1] if rr and t < n - 1 else 0
        cp, cc = dr * (cc + cp), dd * cc + weights[t]
        squares[t] = cc + 2 * cp + pp
        if squares[t] < NEGLIGIBLE:
            cc = cp = squares[t] = 0


cdef inline double per_frame(double frames) noexcept nogil:
    """The factor for a time constant. It stays under 1, so that the response has a norm."""
    return exp(-1 / min(frames, 1e12)) if frames > 0.005 else 0
