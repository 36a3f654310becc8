# A loss whose values come from Python.

cdef read(const double* source, Loss loss):
    cdef double[:, ::1] array = np.empty((loss.K, loss.n))
    copy(loss.K * loss.n, source, &array[0, 0])
    return array.base


cdef int write(values, double* target, Loss loss) except -1:
    cdef const double[::1] flat = np.ascontiguousarray(values, dtype=np.float64).reshape(loss.K * loss.n)
    copy(flat.shape[0], &flat[0], target)
    return 0


cdef class CallbackLoss(Loss):
    cdef object first_order, second_order

    def __init__(self, first_order, second_order, weights, Py_ssize_t K):
        """first_order(eta) gives the value and the residual; second_order(eta) a diagonal, and a product or None."""
        super().__init__(weights, K)
        self.first_order, self.second_order = first_order, second_order

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        with gil:
            value[0], values = self.first_order(read(eta, self))
            return write(values, residual, self)

    cpdef Hessian hessian(self):
        return CallbackHessian(self)


cdef class CallbackHessian(Hessian):
    cdef CallbackLoss loss
    cdef object multiply

    def __init__(self, CallbackLoss loss):
        super().__init__(loss, True)
        self.loss = loss

    cdef int update(self, const double* eta) except -1 nogil:
        with gil:
            diagonal, self.multiply = self.loss.second_order(read(eta, self.loss))
            self.is_diagonal = self.multiply is None
            return write(diagonal, &self.diagonal[0], self.loss)

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        if self.is_diagonal:
            return Hessian.apply(self, v, out)
        with gil:
            return write(self.multiply(read(v, self.loss)), out, self.loss)
