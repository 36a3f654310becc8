from libc.string cimport memcpy, memmove, memset


cdef class Arena:
    cdef void** _pointers[32]
    cdef void* _memory[32]
    cdef size_t _sizes[32]
    cdef int _count
    cdef void* _chunk  # the last that `claim` has taken; each begins with the address of the one before
    cdef char* _unclaimed
    cdef size_t _left, _claimed

    cdef int reserve(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil
    cdef int enlarge(self, void* pointer, Py_ssize_t count, size_t item_size) except -1 nogil
    cdef int _resize(self, void* pointer, size_t size, bint clears) except -1 nogil
    cdef void* claim(self, size_t size) except NULL nogil
    cdef int doubles(self, double** pointer, Py_ssize_t count) except -1 nogil
    cdef int indices(self, Py_ssize_t** pointer, Py_ssize_t count) except -1 nogil


cdef inline void zero(Py_ssize_t n, double* x) noexcept nogil:
    memset(x, 0, n * sizeof(double))


cdef inline void copy(Py_ssize_t n, const double* source, double* target) noexcept nogil:
    memcpy(target, source, n * sizeof(double))


cdef inline void restride(double* square, Py_ssize_t order, Py_ssize_t old, Py_ssize_t new) noexcept nogil:
    """Move the lines of a square matrix further apart, in place."""
    cdef Py_ssize_t i
    for i in range(order - 1, 0, -1):
        memmove(square + i * new, square + i * old, order * sizeof(double))
