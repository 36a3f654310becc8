from ..._core.buffers cimport Arena
from ...families._loss cimport Loss
from ..models.gram cimport GramModel
from ..models.rounded cimport Rounded
from ..working_set cimport WorkingSet


cdef class Evaluator(Arena):
    cdef WorkingSet ws
    cdef double value

    cdef int evaluate(self) except -1 nogil
    cdef double differentiate(self) except -1 nogil
    cdef double noise(self, double objective, const double* curvature) noexcept nogil


cdef class RowEvaluator(Evaluator):
    cdef Loss loss
    cdef const double[::1] offset
    cdef Py_ssize_t size
    cdef double* eta
    cdef double* residual
    cdef double* table      # a row for each listed column, and an entry in it for each solution and response

    cdef Rounded rounded    # None, unless this is a draft
    cdef double* evaluated  # the x that eta belongs to
    cdef double* derived    # the residual that the gradient belongs to
    cdef double* departure  # eta where a line search began

    cdef int begin_draft(self, bint differentiated) except -1 nogil
    cdef int follow(self, const double* change, double length, bint departs) except -1 nogil
    cdef int add_predictors(self, const double* solutions, Py_ssize_t count, double* out) except -1 nogil
    cdef int find_residuals(self, const double* solutions, Py_ssize_t count, double* values,
                            double* out) except -1 nogil
    cdef int correlate(self, const double* residuals, Py_ssize_t count) except -1 nogil
    cdef void read_gradient(self, Py_ssize_t row, Py_ssize_t count) noexcept nogil


cdef class GramEvaluator(Evaluator):
    cdef GramModel model
    cdef double* linear  # minus the gradient at zero
    cdef Py_ssize_t n_linear
    cdef double base_value

    cdef int find_linear_terms(self, RowEvaluator rows) except -1 nogil
