from ..._core.buffers cimport Arena
from ..models.single cimport SingleModel
from ..working_set cimport WorkingSet


cdef class SampleFactor(Arena):
    cdef WorkingSet ws
    cdef SingleModel model
    cdef int n
    cdef Py_ssize_t packed, n_kernels, built_on
    cdef Py_ssize_t* kernel_of  # one more than each block's place among the kernels; 0 if it has none
    cdef float* kernels         # X_g X_g' over the square of the block's scale: the lower triangle, by columns
    cdef const float** lines
    cdef double* amounts
    cdef double* roots          # of the weights, over the largest
    cdef float* root_pairs      # their products, laid out like a kernel
    cdef float* total
    cdef float* lower
    cdef float* panel
    cdef Py_ssize_t n_gathered
    cdef double* compliance     # of each block, when the factor was built

    cdef double cost(self) noexcept nogil
    cdef double scale(self, Py_ssize_t b) noexcept nogil
    cdef bint is_near(self, const double* compliance) noexcept nogil
    cdef int build(self, const double* compliance) except -1 nogil
    cdef int add_kernel(self, Py_ssize_t b) except -1 nogil
    cdef int gather(self, Py_ssize_t b, double factor, bint weighted) except -1 nogil
    cdef int flush(self) except -1 nogil
    cdef void solve(self, char* transpose, int count, float* vectors) noexcept nogil
