# Kernels for vectors of length n. A name that ends in _single takes an x of float32.

cdef extern from "_core/vector.h" nogil:
    # Return x @ y, summed in float64.
    double dot "sk_dot_double"(Py_ssize_t n, const double* x, const double* y)
    double dot_single "sk_dot_float"(Py_ssize_t n, const float* x, const double* y)
    # y += a * x
    void axpy "sk_axpy_double"(Py_ssize_t n, double a, const double* x, double* y)
    void axpy_single "sk_axpy_float"(Py_ssize_t n, double a, const float* x, double* y)
    # y += a * w * x
    void weighted_axpy "sk_weighted_axpy_double"(Py_ssize_t n, double a, const double* x, const double* w, double* y)
    void weighted_axpy_single "sk_weighted_axpy_float"(
        Py_ssize_t n, double a, const float* x, const double* w, double* y)
    # Return the sum of (x - origin) * (y - origin) / w, where a w of 0 counts as 1, and then do y += x - origin.
    double merge "sk_merge_double"(Py_ssize_t n, const double* origin, const double* x, const double* w, double* y)
    double merge_single "sk_merge_float"(Py_ssize_t n, const float* origin, const float* x, const float* w, float* y)
    # Return x.sum().
    double total "sk_total"(Py_ssize_t n, const double* x)
    # Set xy to x @ y and xz to x @ z, from one reading of x.
    void dot_pair "sk_dot_pair"(Py_ssize_t n, const double* x, const double* y, const double* z, double* xy, double* xz)
    # y[r] += a[r] * x, for the k adjacent rows of y
    void outer "sk_outer"(Py_ssize_t n, Py_ssize_t k, const double* a, const double* x, double* y)
    # Return the sum of (c + |r|) * (1 + |e|). It scales the rounding error of a loss whose curvature is c and whose
    # residual is r at the linear predictor e.
    double sensitivity "sk_sensitivity"(Py_ssize_t n, const double* c, const double* r, const double* e)
    # Ask for memory that will soon be read.
    void prefetch "SK_PREFETCH_KEPT"(const void* address)
    # out = x * y
    void multiply "sk_multiply"(Py_ssize_t n, const double* x, const double* y, double* out)
    # out = factor * (x - shift)
    void standardise "sk_standardise"(Py_ssize_t n, double shift, double factor, const double* x, double* out)
    # y = maximum(y, a * x), where a NaN wins
    void raise_to "sk_raise_to"(Py_ssize_t n, double a, const double* x, double* y)
    # x, y = c * x + s * y, c * y - s * x
    void rotate "sk_rotate"(Py_ssize_t n, double c, double s, double* x, double* y)

# R is a row-major upper triangle of order k, whose rows are `stride` apart.
cdef extern from "_core/triangular.h" nogil:
    # v = inv(R.T) @ v, for `count` adjacent vectors
    void solve_lower "sk_forward"(Py_ssize_t k, const double* R, Py_ssize_t stride, Py_ssize_t count, double* v)
    # v = inv(R) @ v
    void solve_upper "sk_backward"(Py_ssize_t k, const double* R, Py_ssize_t stride, double* v)


cdef enum:
    SHORTEST_FOR_KERNEL = 12  # a shorter vector does not repay the call of a kernel; chosen by hand


cdef inline double short_dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    """Return x @ y, for lengths that are usually too short to repay a call."""
    cdef double result = 0
    cdef Py_ssize_t i
    if n >= SHORTEST_FOR_KERNEL:
        return dot(n, x, y)
    for i in range(n):
        result += x[i] * y[i]
    return result


cdef inline void short_axpy(Py_ssize_t n, double a, const double* x, double* y) noexcept nogil:
    """Do y += a * x, for lengths that are usually too short to repay a call."""
    cdef Py_ssize_t i
    if n >= SHORTEST_FOR_KERNEL:
        axpy(n, a, x, y)
    else:
        for i in range(n):
            y[i] += a * x[i]
