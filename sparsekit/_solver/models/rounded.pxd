from ..._core.buffers cimport Arena
from ...matrix._columns cimport Columns


cdef extern from "_solver/models/single.h" nogil:
    enum: SK_PADDING
    ctypedef const float* const* Lines "const float *const *"
    void sk_single_dots(Py_ssize_t, Py_ssize_t, Lines, const float*, double*)
    void sk_single_move(Py_ssize_t, Py_ssize_t, Lines, const double*, const float*, float*, const float*)
    void sk_single_products(Py_ssize_t, Py_ssize_t, Lines, Py_ssize_t, Lines, double*, Py_ssize_t)
    void sk_narrow(Py_ssize_t, double, const double*, float*)
    void sk_widen(Py_ssize_t, double, const float*, double*)
    void sk_unweight(Py_ssize_t, double, const float*, const float*, const float*, double*)


cdef class Rounded(Arena):
    cdef Columns columns
    cdef Py_ssize_t n, stride, count
    cdef Py_ssize_t* slot  # one more than each column's place among the copies; 0 if it has none
    cdef Py_ssize_t* missing
    cdef double* norms     # what each copy was divided by
    cdef float* copies
    cdef float* ones
    cdef float* vectors
    cdef float* parts
    cdef const float** lines
    cdef const float** vector_lines
    cdef double* scales
    cdef double* plain

    cdef int admit(self, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil

    # As those of `Columns`, for admitted columns.
    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil
    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil

    # The kernels of the same names, on several threads.
    cdef void products(self, Py_ssize_t n, Py_ssize_t width, Lines few, Py_ssize_t count, Lines many, double* out,
                       Py_ssize_t stride) noexcept nogil
    cdef int move(self, Py_ssize_t n, Py_ssize_t count, Lines lines, const double* amounts, const float* weights,
                  float* target) except -1 nogil
