from libc.string cimport memcpy, memmove, memset


cdef enum:
    MOST_ARRAYS = 32  # that one Arena can own


cdef class Arena:
    # For each array that grows, these hold the address of its attribute, its allocation, and its size in bytes.
    cdef void** _pointers[MOST_ARRAYS]
    cdef void* _memory[MOST_ARRAYS]
    cdef size_t _sizes[MOST_ARRAYS]
    cdef int _count

    # `claim` cuts its pieces from chunks. Each chunk begins with the address of the one before.
    cdef void* _chunk      # the newest chunk
    cdef char* _unclaimed  # where its unused part begins
    cdef size_t _left      # the bytes in that part
    cdef size_t _claimed   # the bytes of all the pieces so far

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
    """Move the rows of a square matrix from `old` entries apart to `new`, which is no less, in place."""
    cdef Py_ssize_t i
    for i in range(order - 1, 0, -1):
        memmove(square + i * new, square + i * old, order * sizeof(double))
