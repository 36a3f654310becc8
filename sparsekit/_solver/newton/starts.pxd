from ..working_set cimport WorkingSet


cdef void extrapolate(WorkingSet ws, const double* lambdas, const double* solutions, Py_ssize_t row,
                      bint quadratic) noexcept nogil
cdef void correct(WorkingSet ws, const double* guess, const double* last_guess, const double* last) noexcept nogil
