from ..._core.buffers cimport Arena
from .cholesky cimport Factor
from ..models.model cimport Step
from .sample_factor cimport SampleFactor
from ..models.single cimport SingleModel
from ..working_set cimport WorkingSet


cdef class SampleNewton(Arena):
    cdef WorkingSet ws
    cdef SingleModel model
    cdef SampleFactor factor
    cdef Factor small
    cdef Py_ssize_t n, stride, count, threads
    cdef Py_ssize_t iterations      # of the last solve
    cdef Py_ssize_t rest, failures  # descents to sit out, which double with each failure
    cdef const double* start        # the live coefficients, and
    cdef const double* gradient     # their gradient, where the solve began
    cdef double* memory
    cdef float* floats

    # Over the live coefficients.
    cdef double* dx
    cdef double* pull       # s
    cdef double* direction  # u
    cdef double* amounts
    # Over the live blocks.
    cdef double* compliance  # c
    cdef double* lengths     # of s
    cdef double* excess      # of that over what the penalty can balance
    cdef double* units       # of the block's column of `images`
    cdef double* along       # a
    cdef double* slopes
    cdef double* packed
    cdef double* coupling    # U' inv(M) U
    cdef Py_ssize_t* free
    cdef float* images       # U, whitened by the factor
    cdef const float** image_lines
    # Over the rows.
    cdef double* dual        # w
    cdef double* change      # X dx
    cdef double* gap         # A dx - w
    cdef float* vector
    cdef float* parts        # each thread's share of X dx

    cdef bint is_cheaper(self) noexcept nogil
    cdef int solve(self, const double* start, const double* gradient, const double* guess, double target,
                   Step total) except -1 nogil
    cdef int begin(self, const double* guess, double* dx) except -1 nogil
    cdef int read_columns(self, bint first, bint with_images) except -1 nogil
    cdef void read_block(self, Py_ssize_t i, double size, bint first, bint with_images, float* part) noexcept nogil
    cdef double violation(self) noexcept nogil
    cdef int couple(self) except -1 nogil
    cdef int newton_step(self) except -1 nogil
    cdef int solve_bounded(self) except -1 nogil
