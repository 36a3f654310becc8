# The set in which a slope may lie, and the minimisation of a separable quadratic over it.
#
# The set is a box cut by a ball. Given the ball's multiplier, each entry of the minimiser has a closed form, and the
# minimiser's norm falls as the multiplier grows. So the work is to find the one multiplier at which that norm is the
# radius, by Newton's method within a bracket. A ball in the maximum norm is only another box.
#
# Uses: nothing

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs, sqrt

from sparsekit._core.openmp cimport team, useful_threads

# These are chosen by hand.
cdef enum:
    MOST_BALL_STEPS = 200
    BRACKET_CUT = 16  # divides the bracket's upper end while its lower end is 0

# These are a few rounding errors. All are relative.
cdef double RADIUS_TOLERANCE = 4e-15
cdef double NARROWEST_BRACKET = 1e-15
cdef double LEAST_SQUARED_CLEARANCE = 1e-30  # between the flattest slope and the sphere


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    return min(max(value, lower), upper)


@cython.final
cdef class SlopeSet:
    """Point i's slope z obeys ``lower <= z <= upper`` and ``||units * z|| <= radii[i]`` in the given norm.

    ``radii`` has shape (n,), and the other arrays (d,). The flattest slope in the box must obey every radius.
    """

    cdef const double[::1] _lower, _upper, _units, _radii
    cdef readonly double norm
    cdef readonly bint is_free  # every slope is allowed
    cdef readonly bint is_bounded  # no slope can grow without limit
    cdef readonly bint is_uniform  # all points have the same set

    def __init__(self, lower, upper, units, radii, double norm):
        self._lower = lower
        self._upper = upper
        self._units = units
        self._radii = radii
        self.norm = norm
        self.is_free = np.isinf(lower).all() and np.isinf(upper).all() and np.isinf(radii).all()
        self.is_bounded = np.isfinite(radii).all() or (np.isfinite(lower).all() and np.isfinite(upper).all())
        self.is_uniform = radii.min() == radii.max()

    @property
    def flattest(self):
        """Return the slope in the box that is nearest to zero, of shape (d,)."""
        return np.clip(0.0, self._lower, self._upper)

    @property
    def radii(self):
        return np.asarray(self._radii)

    @property
    def units(self):
        return np.asarray(self._units)

    @property
    def box(self):
        """Return (n, d) lower and upper bounds on the slopes' entries, including those that the radii imply."""
        largest = self.radii[:, None] / self.units
        return np.maximum(self._lower, -largest), np.minimum(self._upper, largest)

    def take(self, points):
        """Return the set for these points, which may repeat."""
        return SlopeSet(self._lower, self._upper, self._units, self.radii[points], self.norm)

    def norms(self, slopes):
        """Return the norm of each slope, as the radii measure it."""
        return np.linalg.norm(slopes * self.units, self.norm, axis=1)

    cdef double _minimise_in_box(self, double radius, double multiplier, const double* curvature, const double* linear,
                                 double* z, double* rate) noexcept nogil:
        """Put in z the minimiser over the box for this multiplier of the ball, and return its norm.

        ``rate`` receives how fast that norm falls as the multiplier grows.
        """
        cdef double size = 0
        cdef double unit, numerator, denominator, unclipped
        cdef Py_ssize_t k
        rate[0] = 0
        for k in range(self._units.shape[0]):
            unit = self._units[k]
            numerator = -linear[k]
            denominator = curvature[k]
            if self.norm == 2:
                denominator += multiplier * unit * unit
            else:
                numerator = copysign(max(fabs(numerator) - multiplier * unit, 0.0), numerator)
            unclipped = numerator / denominator if numerator != 0 else 0
            z[k] = clip(clip(unclipped, -radius / unit, radius / unit), self._lower[k], self._upper[k])
            size += (unit * z[k]) ** 2 if self.norm == 2 else unit * fabs(z[k])
            if z[k] == unclipped and unclipped != 0:
                rate[0] += (unit * unit * unclipped if self.norm == 2 else unit) ** 2 / denominator
        if self.norm == 2:
            size = sqrt(size)
            rate[0] /= size
        return size

    cdef double _multiplier_bound(self, double radius, const double* linear) noexcept nogil:
        """Return a multiplier that is large enough to bring the minimiser into the ball."""
        cdef double bound = 0
        cdef double squares = 0
        cdef double entry, least_norm
        cdef Py_ssize_t k
        for k in range(self._units.shape[0]):
            bound += fabs(linear[k]) / self._units[k]
        if self.norm != 2:
            return bound
        for k in range(self._units.shape[0]):
            entry = self._units[k] * fabs(clip(0, self._lower[k], self._upper[k]))
            squares += entry * entry
        least_norm = sqrt(squares)
        squares = (radius - least_norm) * (radius + least_norm)
        return bound / sqrt(max(squares, LEAST_SQUARED_CLEARANCE * radius * radius))

    cdef double solve(self, Py_ssize_t point, const double* curvature, const double* linear, double* z) noexcept nogil:
        """Put the minimiser of ``curvature . z^2 / 2 + linear . z`` in z, and return the ball's multiplier."""
        cdef double radius = self._radii[point]
        cdef double multiplier = 0
        cdef double low, high, rate, size, step
        cdef Py_ssize_t _
        size = self._minimise_in_box(radius, 0, curvature, linear, z, &rate)
        if self.norm == INFINITY or not size > radius:
            return 0
        low, high = 0, self._multiplier_bound(radius, linear)
        for _ in range(MOST_BALL_STEPS):
            step = (size - radius) / rate
            if self.norm == 2:
                step *= size / radius  # This is Newton's step for 1 / size, which is nearly linear.
            multiplier += step
            if not low < multiplier < high:
                multiplier = sqrt(low) * sqrt(high) if low > 0 else high / BRACKET_CUT
            size = self._minimise_in_box(radius, multiplier, curvature, linear, z, &rate)
            if fabs(size - radius) <= RADIUS_TOLERANCE * radius:
                return multiplier
            if size > radius:
                low = multiplier
            else:
                high = multiplier
            if high - low <= NARROWEST_BRACKET * high:
                break
        self._minimise_in_box(radius, high, curvature, linear, z, &rate)
        return high

    cdef void distance_hessian(self, Py_ssize_t point, double multiplier, const double* metric, const double* z,
                               double* diagonal, double* rank_one) noexcept nogil:
        """Write the Hessian of half the squared distance to the set as ``diag(diagonal) + outer(rank_one, rank_one)``.

        The projection z and its ``multiplier`` are what `solve` gave with ``metric`` as the curvature.
        """
        cdef double total = 0
        cdef double unit, ball_curvature, normal, scale
        cdef Py_ssize_t k
        for k in range(self._units.shape[0]):
            unit = self._units[k]
            diagonal[k] = metric[k]
            rank_one[k] = 0
            if not self._lower[k] < z[k] < self._upper[k] or fabs(z[k]) >= self._radii[point] / unit:
                continue  # The entry is held at a bound.
            if multiplier == 0:
                diagonal[k] = 0
            elif self.norm == 2 or z[k] != 0:
                ball_curvature = multiplier * unit * unit if self.norm == 2 else 0
                normal = unit * unit * z[k] if self.norm == 2 else copysign(unit, z[k])
                diagonal[k] = metric[k] * ball_curvature / (metric[k] + ball_curvature)
                rank_one[k] = metric[k] * normal / (metric[k] + ball_curvature)
                total += normal * normal / (metric[k] + ball_curvature)
        if total > 0:
            scale = 1 / sqrt(total)
            for k in range(self._units.shape[0]):
                rank_one[k] *= scale

    def minimise(self, const double[:, ::1] curvature, const double[:, ::1] linear, int threads):
        """Return each point's minimiser of ``curvature . z^2 / 2 + linear . z``, and a lower bound on the minima's sum.

        The bound is tight. The curvature may be 0 if the set is bounded, but then only the bound is meaningful.
        """
        cdef Py_ssize_t n = linear.shape[0]
        cdef Py_ssize_t d = linear.shape[1]
        cdef double[:, ::1] z = np.empty((n, d))
        cdef double[::1] multipliers = np.empty(n)
        cdef Py_ssize_t i
        threads = useful_threads(20.0 * n * d, threads)
        for i in prange(n, nogil=True, num_threads=team(threads), schedule="static"):
            multipliers[i] = self.solve(i, &curvature[i, 0], &linear[i, 0], &z[i, 0])
        slopes = np.asarray(z)
        bound = np.einsum("ij,ij->", slopes, 0.5 * slopes * curvature + linear)
        # The Lagrangian is a lower bound even where a multiplier is slightly off.
        on_sphere = np.flatnonzero(multipliers)
        if len(on_sphere):
            excess = self.norms(slopes[on_sphere]) ** self.norm - self.radii[on_sphere] ** self.norm
            bound += (np.asarray(multipliers)[on_sphere] * excess).sum() / self.norm
        return slopes, float(bound)

    def project(self, slopes, int threads):
        """Return the nearest allowed slopes."""
        if self.is_free:
            return slopes
        return self.minimise(np.ones_like(slopes), -slopes, threads)[0]
