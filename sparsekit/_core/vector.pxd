cdef extern from "_core/vector.h" nogil:
    double dot "sk_dot_double"(Py_ssize_t n, const double* x, const double* y)
    double dot_single "sk_dot_float"(Py_ssize_t n, const float* x, const double* y)
    # y += a * x
    void axpy "sk_axpy_double"(Py_ssize_t n, double a, const double* x, double* y)
    void axpy_single "sk_axpy_float"(Py_ssize_t n, double a, const float* x, double* y)
    # y += a * w * x
    void weighted_axpy "sk_weighted_axpy_double"(Py_ssize_t n, double a, const double* x, const double* w, double* y)
    void weighted_axpy_single "sk_weighted_axpy_float"(
        Py_ssize_t n, double a, const float* x, const double* w, double* y)
    # y += x - origin. Returns the sum of (x - origin) * (y - origin) / w before that.
    double merge "sk_merge_double"(Py_ssize_t n, const double* origin, const double* x, const double* w, double* y)
    double merge_single "sk_merge_float"(Py_ssize_t n, const float* origin, const float* x, const float* w, float* y)
    double total "sk_total"(Py_ssize_t n, const double* x)
    void dot_pair "sk_dot_pair"(Py_ssize_t n, const double* x, const double* y, const double* z, double* xy, double* xz)
    # y[r] += a[r] * x, for the k adjacent rows of y
    void outer "sk_outer"(Py_ssize_t n, Py_ssize_t k, const double* a, const double* x, double* y)
    double sensitivity "sk_sensitivity"(Py_ssize_t n, const double* c, const double* r, const double* e)
    void prefetch "SK_PREFETCH"(const void* address)
    void multiply "sk_multiply"(Py_ssize_t n, const double* x, const double* y, double* out)
    void standardise "sk_standardise"(Py_ssize_t n, double shift, double factor, const double* x, double* out)
    void raise_to "sk_raise_to"(Py_ssize_t n, double a, const double* x, double* y)
    # x, y = c * x + s * y, c * y - s * x
    void rotate "sk_rotate"(Py_ssize_t n, double c, double s, double* x, double* y)

cdef extern from "_core/triangular.h" nogil:
    void solve_lower "sk_forward"(Py_ssize_t k, const double* R, Py_ssize_t stride, Py_ssize_t count, double* v)
    void solve_upper "sk_backward"(Py_ssize_t k, const double* R, Py_ssize_t stride, double* v)


cdef inline double short_dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    """A dot product for lengths that are usually too short to repay a call."""
    cdef double result = 0
    cdef Py_ssize_t i
    if n >= 12:
        return dot(n, x, y)
    for i in range(n):
        result += x[i] * y[i]
    return result


cdef inline void short_axpy(Py_ssize_t n, double a, const double* x, double* y) noexcept nogil:
    cdef Py_ssize_t i
    if n >= 12:
        axpy(n, a, x, y)
    else:
        for i in range(n):
            y[i] += a * x[i]
