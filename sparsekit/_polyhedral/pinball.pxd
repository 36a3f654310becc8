cimport cython

from .active_set cimport ActiveSet


@cython.final
cdef class Pinball(ActiveSet):
    cdef readonly double residual_norm  # of the last solve
    cdef Py_ssize_t height
    cdef const double* B
    cdef const double* v
    cdef double* residual
    cdef double v_norm, bound, tolerance

    # Minimise ||v - B mu||^2 / 2 + sum_j upper[j] max(mu[j], 0) + lower[j] max(-mu[j], 0), for a column-major d x m B
    # and costs in [0, inf]. `mu` holds the start and receives the answer; `residual` receives v - B mu and must not
    # overlap v. Stops once the residual norm is under `bound`; 0 never stops. Returns an `Outcome`.
    cdef int solve(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, const double* lower,
                   const double* upper, double* mu, double* residual, double bound) except -1 nogil

    cdef int minimise(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, double* x,
                      double* residual) except -1 nogil
    cdef double refresh(self) noexcept nogil
    cdef void remove_span(self, const double* coefficients, double* vector) noexcept nogil
