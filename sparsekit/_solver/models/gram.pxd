from .model cimport Model


cdef class GramModel(Model):
    cdef Py_ssize_t width      # lines for each column: K if responses interact, else 1
    cdef Py_ssize_t n_columns, lines, capacity
    cdef Py_ssize_t* columns   # the admitted ones, in order
    cdef Py_ssize_t* slot      # one more than each column's place among them; 0 if not admitted
    cdef Py_ssize_t* line      # of each coefficient whose column is admitted, and
    cdef Py_ssize_t* place     # its entry in the state
    cdef Py_ssize_t* position  # the same for each live coefficient
    cdef Py_ssize_t* addresses
    cdef double* gram
    cdef double* images
    cdef double* products

    cdef int admit_listed(self) except -1 nogil
    cdef int fill(self, Py_ssize_t first) except -1 nogil


cdef class GivenGramModel(GramModel):
    cdef Py_ssize_t* origin
