from libc.stdint cimport uint64_t

from ..._core.buffers cimport Arena
from ..models.model cimport Model, Step
from .sample_newton cimport SampleNewton
from ..costs cimport HISTORY
from .subspace cimport Subspace
from ..working_set cimport WorkingSet


cdef class Descent(Arena):
    cdef WorkingSet ws
    cdef Model model
    cdef Subspace subspace
    cdef SampleNewton samples  # None if the model does not allow it
    cdef uint64_t seed
    cdef double rate  # the share of the violation that the last cycle left
    cdef Py_ssize_t size, length
    cdef double* memory
    cdef Py_ssize_t* order

    # Over the live coefficients.
    cdef double* x
    cdef double* start_gradient
    cdef double* slope
    cdef double* bent
    # Over the live blocks.
    cdef double* norms
    cdef double* floors       # curvature that rounding hides
    cdef double* crossings    # the step length at which a block meets zero or a bound, and
    cdef Py_ssize_t* blockers  # that bound's row, or -1
    # Over one block.
    cdef double* gradient
    cdef double* delta
    cdef double* work

    cdef Step total, proposal, trial, spare
    cdef Step steps[HISTORY + 2]  # the Newton step, the last sweep, then earlier cycles
    cdef int n_steps, most_steps

    cdef Py_ssize_t solve(self, double target, Py_ssize_t most_sweeps, const double* guess, bint fresh) except -1 nogil
    cdef int accelerate(self, Py_ssize_t sweeps, double spent, bint brisk) except -1 nogil
    cdef int begin(self) except -1 nogil
    cdef int solve_in_samples(self, double target, const double* guess) except -1 nogil
    cdef int find_floors(self) except -1 nogil
    cdef int jump(self, const double* guess) except -1 nogil
    cdef void find_gradient(self, Py_ssize_t i) noexcept nogil
    cdef double violation(self, Py_ssize_t i) except -1 nogil
    cdef double sweep(self, double target, bint fresh) except -1 nogil
    cdef void centre(self, double* dx) noexcept nogil
    cdef int confine(self, Step step) except -1 nogil
    cdef void find_slope(self) noexcept nogil
    cdef bint mix(self, int first) noexcept nogil
    cdef double search(self) except -1 nogil
    cdef int improves(self, double length) except -1 nogil
