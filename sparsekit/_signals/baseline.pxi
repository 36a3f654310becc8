# The search for a free baseline, around any exact solver for a given one.


cdef enum:
    MAX_BASELINES = 200


cdef class Deconvolver:
    cdef double sparsity
    cdef double weight, weighted_sum  # the sums of w and of w y
    cdef double excess, slope  # the weighted sum of the residuals, and how fast it falls as the baseline rises
    cdef double work

    cdef int solve(self, double baseline) except -1 nogil:
        """Minimise over the activity, and set `excess` and `slope`."""
        return 0

    cdef void write(self, double* activity) noexcept nogil:
        """Store the last solution."""

    cdef int balance(self, double* baseline, double spread, double tolerance) except -1 nogil:
        """Move the baseline until the mean residual is under `tolerance`. `spread` is the size of the readings.

        `excess` is piecewise linear and never rises, so Newton's method ends exactly. A bracket keeps it safe.
        """
        cdef double low = -INFINITY, high = INFINITY, step, goal = min(baseline[0], self.weighted_sum / self.weight)
        cdef int _
        for _ in range(MAX_BASELINES):
            baseline[0] = goal
            self.solve(goal)
            if not fabs(self.excess) > tolerance * self.weight:
                break
            if self.excess > 0:
                low = goal
            else:
                high = goal
            step = self.excess / max(self.slope, DBL_EPSILON * self.weight)
            if fabs(step) > spread:
                step = spread if step > 0 else -spread
                spread *= 2
            goal += step
            if not low < goal < high:
                goal = (low + high) / 2
            if not low < goal < high:
                break
        return 0
