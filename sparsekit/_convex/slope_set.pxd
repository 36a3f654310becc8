cimport cython


@cython.final
cdef class SlopeSet:
    cdef const double[::1] _lower, _upper, _units, _radii
    cdef readonly double norm
    cdef readonly bint free, bounded, uniform

    cdef double _place(self, double radius, double price, const double* curvature, const double* linear, double* z,
                       double* rate) noexcept nogil
    cdef double _anchor_size(self) noexcept nogil
    cdef double solve(self, Py_ssize_t point, const double* curvature, const double* linear, double* z) noexcept nogil
    cdef void stiffness(self, Py_ssize_t point, double price, const double* curvature, const double* z,
                        double* diagonal, double* spike) noexcept nogil
