from ...families._loss cimport Hessian
from .model cimport Model


cdef class ResidualModel(Model):
    cdef Hessian frozen_hessian
    cdef Py_ssize_t n, size
    cdef double* eta
    cdef double* pending
    cdef double* inverse      # of the Hessian's diagonal bound D
    cdef double* total        # of D, for each response
    cdef double* mass         # stored column . D, for each coefficient
    cdef double* blank        # zeros
    cdef double* images
    cdef double* products
