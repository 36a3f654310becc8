from .._core.buffers cimport Arena
from ..constraints._regions cimport Region, Regions
from ._block cimport Spectrum


cdef class ConstrainedBlock(Arena):
    cdef Regions regions
    cdef double* memory
    cdef double* root
    cdef Py_ssize_t size
    cdef double t
    # In the eigenbasis: curvatures, the iterate, the smooth part's gradient there, and a direction.
    cdef double* s
    cdef double* position
    cdef double* slope
    cdef double* turned
    # In coordinates.
    cdef double* point
    cdef double* pull
    cdef double* delta
    cdef double* spare

    cdef int carve(self, Py_ssize_t size) except -1 nogil
    cdef double violation(self, Region* region, const double* x, const double* gradient, double t, double ridge,
                          double bound) except -1 nogil
    cdef int step(self, Region* region, const Spectrum* spectrum, const double* x, const double* gradient, double t,
                  double ridge, double* step) except -1 nogil
    cdef double removed(self, Region* region, const Spectrum* spectrum, const double* x,
                        const double* step) except -1 nogil
    cdef int leave_zero(self, Region* region, const Spectrum* spectrum) except -1 nogil
    cdef double newton(self, Region* region, const Spectrum* spectrum) except -1 nogil
    cdef double change(self, double length) noexcept nogil
    cdef void advance(self, double length) noexcept nogil
