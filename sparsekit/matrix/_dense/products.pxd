# Products with a list of contiguous columns. `products.pyx` describes the layout, and says what each function computes.

cdef extern from "matrix/_dense/kernels.h" nogil:
    enum: PANEL "SK_PANEL"
    void sk_add_gated(Py_ssize_t n, const unsigned char* gate, const double* x, double* y)


cdef struct DenseColumns:
    const Py_ssize_t* addresses
    Py_ssize_t count
    Py_ssize_t length
    bint single  # float32, and not float64


cdef void fill_panel(const double* V, Py_ssize_t n, Py_ssize_t width, double* panel, int threads) noexcept nogil
cdef void dense_dots(DenseColumns columns, const double* V, Py_ssize_t k, double* panel, double* out,
                     int threads) noexcept nogil
cdef void dense_combine(DenseColumns columns, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil

# These run on one thread, for float64 columns that are too few or short to repay any planning.
cdef void dot_columns(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* addresses, const double* v,
                      double* out) noexcept nogil
cdef void add_columns(Py_ssize_t n, Py_ssize_t count, const Py_ssize_t* addresses, const double* A, Py_ssize_t k,
                      double* out) noexcept nogil

# In these, each thread takes the rows that it has in `dense_combine`, which are in its cache.
cdef double long_total(Py_ssize_t n, const double* x, int threads) noexcept nogil
cdef void long_shift(Py_ssize_t n, double shift, const double* x, double* out, int threads) noexcept nogil
