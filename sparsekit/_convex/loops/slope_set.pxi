# Where a slope may lie, and the one routine that projects onto it.

cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    return min(max(value, lower), upper)


@cython.final
cdef class SlopeSet:
    """Point i's slope z obeys ``lower <= z <= upper`` and ``||units * z|| <= radii[i]`` in the given norm.

    The anchor, the point of the box nearest to zero, must obey every radius.
    """

    cdef const double[::1] _lower, _upper, _units, _radii
    cdef readonly double norm
    cdef readonly bint free, bounded, uniform

    def __init__(self, lower, upper, units, radii, double norm):
        self._lower, self._upper, self._units, self._radii, self.norm = lower, upper, units, radii, norm
        self.free = np.isinf(lower).all() and np.isinf(upper).all() and np.isinf(radii).all()
        self.bounded = np.isfinite(radii).all() or (np.isfinite(lower).all() and np.isfinite(upper).all())
        self.uniform = radii.min() == radii.max()

    @property
    def anchor(self):
        return np.clip(0.0, self._lower, self._upper)

    @property
    def radii(self):
        return np.asarray(self._radii)

    @property
    def units(self):
        return np.asarray(self._units)

    @property
    def box(self):
        """Bounds on each entry of each slope, with those that the radii imply."""
        reach = self.radii[:, None] / self.units
        return np.maximum(self._lower, -reach), np.minimum(self._upper, reach)

    def take(self, points):
        return SlopeSet(self._lower, self._upper, self._units, self.radii[points], self.norm)

    def sizes(self, slopes):
        return np.linalg.norm(slopes * self.units, self.norm, axis=1)

    cdef double _place(self, double radius, double price, const double* curvature, const double* linear, double* z,
                       double* rate) noexcept nogil:
        """Minimise over the box, with the ball replaced by a price. Gives the norm of z and how fast it falls."""
        cdef double size = 0, unit, pull, bend, wish
        cdef Py_ssize_t k
        rate[0] = 0
        for k in range(self._units.shape[0]):
            unit, pull, bend = self._units[k], -linear[k], curvature[k]
            if self.norm == 2:
                bend += price * unit * unit
            else:
                pull = copysign(max(fabs(pull) - price * unit, 0.0), pull)
            wish = pull / bend if pull != 0 else 0
            z[k] = clip(clip(wish, -radius / unit, radius / unit), self._lower[k], self._upper[k])
            size += (unit * z[k]) ** 2 if self.norm == 2 else unit * fabs(z[k])
            if z[k] == wish and wish != 0:
                rate[0] += (unit * unit * wish if self.norm == 2 else unit) ** 2 / bend
        if self.norm == 2:
            size = sqrt(size)
            rate[0] /= size
        return size

    cdef double _anchor_size(self) noexcept nogil:
        cdef double size = 0, entry
        cdef Py_ssize_t k
        for k in range(self._units.shape[0]):
            entry = self._units[k] * fabs(clip(0, self._lower[k], self._upper[k]))
            size += entry * entry if self.norm == 2 else entry
        return sqrt(size) if self.norm == 2 else size

    cdef double solve(self, Py_ssize_t point, const double* curvature, const double* linear, double* z) noexcept nogil:
        """Put the minimiser of ``curvature . z^2 / 2 + linear . z`` in z, and return the ball's multiplier."""
        cdef double radius = self._radii[point], price = 0, low = 0, high = 0, rate, size, least
        cdef Py_ssize_t k, _
        size = self._place(radius, 0, curvature, linear, z, &rate)
        if self.norm == INFINITY or not size > radius:
            return 0
        for k in range(self._units.shape[0]):
            high += fabs(linear[k]) / self._units[k]
        if self.norm == 2:
            least = self._anchor_size()
            high /= sqrt(max((radius - least) * (radius + least), 1e-30 * radius * radius))
        for _ in range(200):
            # Newton's method, on 1 / size for the 2-norm because that is nearly linear.
            price += (size - radius) / rate * (size / radius if self.norm == 2 else 1)
            if not low < price < high:
                price = sqrt(low) * sqrt(high) if low > 0 else high / 16
            size = self._place(radius, price, curvature, linear, z, &rate)
            if fabs(size - radius) <= 4e-15 * radius:
                return price
            if size > radius:
                low = price
            else:
                high = price
            if high - low <= 1e-15 * high:
                break
        self._place(radius, high, curvature, linear, z, &rate)
        return high

    cdef void stiffness(self, Py_ssize_t point, double price, const double* curvature, const double* z,
                        double* diagonal, double* spike) noexcept nogil:
        """The Hessian of half the squared distance to the set, as ``diag(diagonal) + outer(spike, spike)``.

        The metric is ``curvature``; z and ``price`` are what `solve` gave for the projection.
        """
        cdef double total = 0, unit, bend, normal
        cdef Py_ssize_t k
        for k in range(self._units.shape[0]):
            unit, diagonal[k], spike[k] = self._units[k], curvature[k], 0
            if not self._lower[k] < z[k] < self._upper[k] or fabs(z[k]) >= self._radii[point] / unit:
                continue
            if price == 0:
                diagonal[k] = 0
            elif self.norm == 2 or z[k] != 0:
                bend = price * unit * unit if self.norm == 2 else 0
                normal = unit * unit * z[k] if self.norm == 2 else copysign(unit, z[k])
                diagonal[k] = curvature[k] * bend / (curvature[k] + bend)
                spike[k] = curvature[k] * normal / (curvature[k] + bend)
                total += normal * normal / (curvature[k] + bend)
        if total > 0:
            total = 1 / sqrt(total)
            for k in range(self._units.shape[0]):
                spike[k] *= total

    def minimise(self, const double[:, ::1] curvature, const double[:, ::1] linear, int threads):
        """Each point's minimiser of ``curvature . z^2 / 2 + linear . z``, and a lower bound on the sum of the minima.

        The bound is tight. The curvature may be 0 if the set is bounded, but then only the bound is meaningful.
        """
        cdef Py_ssize_t n = linear.shape[0], d = linear.shape[1], i
        cdef double[:, ::1] z = np.empty((n, d))
        cdef double[::1] prices = np.empty(n)
        threads = useful_threads(20.0 * n * d, threads)
        for i in prange(n, nogil=True, num_threads=team(threads), schedule="static"):
            prices[i] = self.solve(i, &curvature[i, 0], &linear[i, 0], &z[i, 0])
        slopes, priced = np.asarray(z), np.flatnonzero(prices)
        least = np.einsum("ij,ij->", slopes, 0.5 * slopes * curvature + linear)
        if len(priced):
            sizes, radii = self.sizes(slopes[priced]), self.radii[priced]
            least += (np.asarray(prices)[priced] * (sizes**self.norm - radii**self.norm)).sum() / self.norm
        return slopes, float(least)

    def project(self, slopes, int threads):
        return slopes if self.free else self.minimise(np.ones_like(slopes), -slopes, threads)[0]
