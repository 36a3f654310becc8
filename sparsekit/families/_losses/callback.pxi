# A loss whose values come from Python.
# Uses: nothing

import numpy as np

from sparsekit._core.buffers cimport copy


cdef to_array(const double* source, Loss loss):
    """Return a copy of a vector, as an array of shape (K, n)."""
    cdef double[:, ::1] array = np.empty((loss.K, loss.n))
    copy(loss.K * loss.n, source, &array[0, 0])
    return array.base


cdef int from_array(values, double* target, Loss loss) except -1:
    """Copy an array of shape (K, n) into a vector."""
    cdef const double[::1] flat = np.ascontiguousarray(values, dtype=np.float64).reshape(loss.K * loss.n)
    copy(flat.shape[0], &flat[0], target)
    return 0


cdef class CallbackLoss(Loss):
    """A loss that is given by two functions of eta.

    `first_order` returns the value and the residual. `second_order` returns a diagonal bound on the Hessian, and a
    function that multiplies by the Hessian, or None if the diagonal is all of it.
    """

    cdef object first_order, second_order

    def __init__(self, first_order, second_order, weights, Py_ssize_t K):
        super().__init__(weights, K)
        self.first_order = first_order
        self.second_order = second_order

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        with gil:
            value[0], values = self.first_order(to_array(eta, self))
            return from_array(values, residual, self)

    cpdef Hessian hessian(self):
        return CallbackHessian(self)


cdef class CallbackHessian(Hessian):
    """The Hessian of a `CallbackLoss`. Whether it is diagonal is known only after `update`."""

    cdef CallbackLoss loss
    cdef object multiply

    def __init__(self, CallbackLoss loss):
        super().__init__(loss, is_diagonal=True)
        self.loss = loss

    cdef int update(self, const double* eta) except -1 nogil:
        with gil:
            diagonal, self.multiply = self.loss.second_order(to_array(eta, self.loss))
            self.is_diagonal = self.multiply is None
            return from_array(diagonal, &self.diagonal[0], self.loss)

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        if self.is_diagonal:
            return Hessian.apply(self, v, out)
        with gil:
            return from_array(self.multiply(to_array(v, self.loss)), out, self.loss)
