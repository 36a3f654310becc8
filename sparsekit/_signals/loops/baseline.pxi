# The search for a free baseline, around any exact solver for a given one.
#
# A baseline is optimal where the weighted residuals sum to zero. With the activity minimised out, that sum is piecewise
# linear in the baseline and never rises, so Newton's method ends exactly. The signs that it has seen give a bracket,
# which is halved whenever a step would leave it. A step is also capped, since the sum can be nearly flat, and the cap
# doubles each time that it binds.
#
# Uses: nothing

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs


cdef enum:
    MAX_BASELINES = 200  # only a guard against a search without end


cdef class Deconvolver:
    """A solver of one trace, for weights w and readings y."""

    cdef double sparsity
    cdef double weight  # the sum of w
    cdef double weighted_sum  # the sum of w y
    cdef double residual_sum  # the weighted sum of the residuals of the last solve
    cdef double slope  # how fast that falls as the baseline rises
    cdef double work

    cdef int solve(self, double baseline) except -1 nogil:
        """Minimise over the activity, and set `residual_sum` and `slope`."""
        return 0

    cdef void write(self, double* activity) noexcept nogil:
        """Store the activity of the last solve."""

    @cython.final
    cdef void set_sums(self, double weight, double weighted_sum) noexcept nogil:
        self.weight = weight
        self.weighted_sum = weighted_sum

    cdef int find_baseline(self, double* baseline, double max_step, double tolerance) except -1 nogil:
        """Move the baseline from its given start until the mean residual is under `tolerance`, and solve there."""
        cdef int _
        cdef double step
        cdef double low = -INFINITY, high = INFINITY
        cdef double trial = min(baseline[0], self.weighted_sum / self.weight)  # the optimum is never above the mean
        for _ in range(MAX_BASELINES):
            baseline[0] = trial
            self.solve(trial)
            if not fabs(self.residual_sum) > tolerance * self.weight:
                break
            if self.residual_sum > 0:
                low = trial
            else:
                high = trial
            step = self.residual_sum / max(self.slope, DBL_EPSILON * self.weight)
            if fabs(step) > max_step:
                step = max_step if step > 0 else -max_step
                max_step *= 2
            trial += step
            if not low < trial < high:
                trial = (low + high) / 2
            if not low < trial < high:  # no number is left between them
                break
        return 0
