# Huber's loss, and the curvature that the solver is given for it.
# Uses: _losses/rowwise.pxi
#
# The residual of a row is its error, clipped at delta. Beyond delta the true curvature is 0, and a Newton step could be
# infinite. So each row keeps the linear model of its clipped error that the last step used. At the new point that model
# falls short of the true clipped error by some gap, and the row's next slope is gap / |error|. A row that stays beyond
# delta on one side is predicted well, and loses nearly all its curvature. A row that has just crossed is damped.

import numpy as np


cdef extern from "families/_losses/huber.h" nogil:
    void sk_huber_steps(Py_ssize_t n, const double* y, const double* w, const double* eta, double* level,
                        double* slope, double* curvature, double delta)


cdef class HuberLoss(RowwiseLoss):
    """Huber's loss of one response."""

    def __init__(self, y, weights, double delta):
        super().__init__("huber", y, weights, parameter=delta)

    cpdef Hessian hessian(self):
        return HuberHessian(self)


cdef class HuberHessian(RowwiseHessian):
    """`update` gives the damped curvatures, which depend on the points that came before."""

    cdef double[::1] levels, slopes

    def __init__(self, RowwiseLoss loss):
        super().__init__(loss)
        self.levels = np.zeros(loss.n)
        self.slopes = np.zeros(loss.n)

    cdef int update(self, const double* eta) except -1 nogil:
        sk_huber_steps(self.size, &self.loss.y[0, 0], &self.loss.weights[0], eta, &self.levels[0], &self.slopes[0],
                       &self.diagonal[0], self.loss.parameter)
        return 0

    def at(self, const double[:, ::1] eta):
        """Move to eta, and return the true Hessian there, with no damping."""
        RowwiseHessian.update(self, &eta[0, 0])
        return np.array(self.diagonal)[None]
