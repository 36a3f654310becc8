from .model cimport Direction
from .residual cimport ResidualModel
from .rounded cimport Rounded


cdef class SingleModel(ResidualModel):
    cdef Rounded rounded
    cdef Py_ssize_t stride
    cdef double top, unit       # of the weights, and of eta
    cdef const float** lines    # for each live coefficient
    cdef double* scales
    cdef float* weights         # these three have shape (K, stride)
    cdef float* present
    cdef float* initial
    cdef float* pictures        # X z, for each direction z of the subspace
    cdef const float** picture_lines
    cdef double* picture_norms
    cdef float* panel
    cdef const float** panel_lines
    cdef const float** responses  # the rows of `present`
    cdef double* amounts

    cdef bint reads_pictures(self, double directions) noexcept nogil
    cdef void add_block(self, Py_ssize_t b, const double* delta, double scale, const float* weights, float* target,
                        Py_ssize_t ahead) noexcept nogil
