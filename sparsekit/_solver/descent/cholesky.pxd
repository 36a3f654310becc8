from ..._core.buffers cimport Arena


cdef class Factor(Arena):
    cdef Py_ssize_t order, stride
    cdef double* lower  # by columns
    cdef double* saved

    cdef int make_room(self, Py_ssize_t order) except -1 nogil
    cdef int extend(self, Py_ssize_t order, double damping) except -1 nogil
    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil
    cdef void solve(self, double* x) noexcept nogil
