from ._model cimport Model


cdef class GramModel(Model):
    cdef Py_ssize_t width      # lines for each column: K if responses interact, else 1
    cdef Py_ssize_t n_columns, lines, capacity
    cdef Py_ssize_t* columns   # the admitted ones, in order
    cdef Py_ssize_t* slot      # one more than each column's place among them; 0 if not admitted
    cdef Py_ssize_t* position  # of each live coefficient in the state
    cdef double* gram
    cdef double* images
    cdef double* products
    cdef double* scratch

    cdef int admit_listed(self) except -1 nogil
    cdef int fill(self, Py_ssize_t first) except -1 nogil
    cdef Py_ssize_t line_of(self, Py_ssize_t i) noexcept nogil
    cdef Py_ssize_t copy_of(self, Py_ssize_t i) noexcept nogil


cdef class GivenGramModel(GramModel):
    cdef Py_ssize_t* origin
