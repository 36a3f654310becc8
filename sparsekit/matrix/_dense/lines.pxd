# Kernels over a list of addresses of contiguous lines, in float32 (`single`) or float64.

cdef extern from "matrix/_dense/kernels.h" nogil:
    enum: PANEL "SK_PANEL"
    ctypedef const double* const* Doubles "const double *const *"
    ctypedef const float* const* Singles "const float *const *"
    void sk_dots_double(Py_ssize_t, Py_ssize_t, Doubles, const double*, double*)
    void sk_dots_float(Py_ssize_t, Py_ssize_t, Singles, const double*, double*)
    void sk_panel_dots_double(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Doubles, const double*, Py_ssize_t, double*, Py_ssize_t)
    void sk_panel_dots_float(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Singles, const double*, Py_ssize_t, double*, Py_ssize_t)
    void sk_combine_double(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Doubles, const double*, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t)
    void sk_combine_float(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Singles, const double*, Py_ssize_t, Py_ssize_t, double*, Py_ssize_t)
    void sk_add_gated(Py_ssize_t, const unsigned char*, const double*, double*)


cdef struct Lines:
    const Py_ssize_t* addresses
    Py_ssize_t count
    Py_ssize_t length
    bint single


# Lay out `width` rows of V, which are n long, as an n x PANEL array.
cdef void fill_panel(const double* V, Py_ssize_t n, Py_ssize_t width, double* panel, int threads) noexcept nogil
# out[j, r] = lines[j] . V[r]. V is k x length; `panel` is scratch for length * PANEL values, unused if k is 1.
cdef void line_dots(Lines lines, const double* V, Py_ssize_t k, double* panel, double* out, int threads) noexcept nogil
# out[r] += sum_j A[j, r] lines[j]. A is count x k and out is k x length.
cdef void line_combine(Lines lines, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil
# The same on one thread, for `count` float64 lines of length n that are too few or short to repay any planning.
cdef void dot_lines(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* lines, const double* v,
                    double* out) noexcept nogil
cdef void add_lines(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* lines, const double* A, Py_ssize_t k,
                    double* out) noexcept nogil

# The sum of x, and out = x + shift. Each thread takes the rows that it has in `line_combine`, which are in its cache.
cdef double long_total(Py_ssize_t n, const double* x, int threads) noexcept nogil
cdef void long_shift(Py_ssize_t n, double shift, const double* x, double* out, int threads) noexcept nogil
