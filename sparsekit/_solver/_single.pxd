from ._model cimport Direction
from ._residual cimport ResidualModel


cdef class SingleModel(ResidualModel):
    cdef Py_ssize_t stride, n_copied
    cdef double top, unit       # of the weights, and of eta
    cdef Py_ssize_t* slot       # one more than each column's place among the copies; 0 if it has none
    cdef double* norms          # what each copy was divided by
    cdef float* copies_of
    cdef const float** lines    # for each live coefficient
    cdef double* scales
    cdef float* weights         # these four have shape (K, stride)
    cdef float* present
    cdef float* initial
    cdef float* ones
    cdef float* pictures        # X z, for each direction z of the subspace
    cdef const float** picture_lines
    cdef double* picture_norms
    cdef float* panel
    cdef double* amounts

    cdef int copy_column(self, Py_ssize_t j) except -1 nogil
    cdef void add_block(self, Py_ssize_t b, const double* delta, double scale, const float* weights, float* target,
                        Py_ssize_t ahead) noexcept nogil
