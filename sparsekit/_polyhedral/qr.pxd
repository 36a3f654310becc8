cimport cython


@cython.final
cdef class Factor:
    cdef Py_ssize_t size, stride, height
    cdef double* R  # row-major upper triangle
    cdef double* Q  # column-major, `height` rows, with room for one column past `size`
    cdef double* y  # a vector in the basis Q, which follows its rotations
    cdef double[::1] storage
    cdef Py_ssize_t capacity

    cdef int reset(self, Py_ssize_t max_size, Py_ssize_t height) except -1 nogil
    cdef void forward(self, double* v) noexcept nogil
    cdef void backward(self, double* v) noexcept nogil
    cdef void append(self, const double* above, double diagonal) noexcept nogil
    cdef void remove(self, Py_ssize_t position) noexcept nogil
