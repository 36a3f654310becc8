# The block update: minimise x'Sx / 2 - v'x + t ||x|| in the eigenbasis of S.

cdef inline double lower_bound(Py_ssize_t d, const double* s, const double* squares, double t) noexcept nogil:
    """The largest root, floored at 0, of sum (s h + t)^2 = ||v||_1^2."""
    cdef double trace = 0, energy = 0, length = 0
    cdef Py_ssize_t i
    for i in range(d):
        trace, energy, length = trace + s[i], energy + s[i] * s[i], length + sqrt(squares[i])
    cdef double excess = length * length - d * t * t
    return excess / (t * trace + sqrt(t * t * trace * trace + energy * excess)) if excess > 0 else 0


cdef double bisection_start(Py_ssize_t d, const double* s, const double* squares, double t) noexcept nogil:
    """Adaptive bisection: shrink an upper bound on the norm towards a lower one until it passes the root."""
    cdef double lower = lower_bound(d, s, squares, t), h = 0, smallest = s[0], share, level
    cdef Py_ssize_t i, _
    for i in range(d):
        h, smallest = h + squares[i] / (s[i] * s[i]), min(smallest, s[i])
    h = sqrt(h)
    # Newton's step is safe from either side of the root, so a few bisections are enough.
    for _ in range(3):
        share, level = max(t / (smallest * h + t), 0.05), 0
        h = share * lower + (1 - share) * h
        for i in range(d):
            level += squares[i] / ((s[i] * h + t) * (s[i] * h + t))
        if level >= 1:
            break
    return h


cdef double solve_norm(Py_ssize_t d, const double* s, const double* squares, double t, double guess) noexcept nogil:
    """The root h of level(h) = sum squares / (s h + t)^2 = 1, for s > 0, t > 0 and level(0) > 1.

    Newton's method runs on 1 / sqrt(level), which is concave, increasing and nearly linear: one step from anywhere
    lands left of the root, and from there the iterates rise to it.
    """
    cdef double h = guess if guess > 0 else bisection_start(d, s, squares, t), level, slope, inverse, term, change
    cdef Py_ssize_t i, _
    for _ in range(100):
        level = slope = 0
        for i in range(d):
            inverse = 1 / (s[i] * h + t)
            term = squares[i] * inverse * inverse
            level, slope = level + term, slope + term * s[i] * inverse
        change = level * (sqrt(level) - 1) / slope
        h = max(h + change, 0)
        if not (fabs(level - 1) > 1e-15 and fabs(change) > 1e-8 * h):
            break
    return h


cdef bint block_step(const Spectrum* spectrum, const double* x, const double* gradient, double t, double ridge,
                     double* step, double* work) noexcept nogil:
    """Minimise gradient'step + step'H step / 2 + t ||x + step|| + ridge ||x + step||^2 / 2 over the step.

    Returns False if x + step is zero. `work` holds four vectors of the block's size.
    """
    cdef Py_ssize_t i, k, d = spectrum.order, copies = spectrum.copies, size = d * copies
    cdef double* position = work
    cdef double* slope = work + size
    cdef double* s = work + 2 * size
    cdef double* squares = work + 3 * size
    cdef double v, inverse, unit, pull = 0, largest = 0, h = 1, stiffness = ridge
    if size == 1 and spectrum.values[0] > 0:  # soft thresholding
        v = spectrum.values[0] * x[0] - gradient[0]
        if t > 0 and not fabs(v) > t:
            step[0] = -x[0]
            return False
        step[0] = -(gradient[0] + ridge * x[0] + copysign(t, v)) / (spectrum.values[0] + ridge)
        return True
    if copies == 1 and d > 8 and spectrum.vectors:  # one reading of the eigenvectors serves both
        for i in range(d):
            dot_pair(d, spectrum.vectors + i * d, x, gradient, position + i, slope + i)
    else:
        to_eigenbasis(spectrum, x, position)
        to_eigenbasis(spectrum, gradient, slope)
    for i in range(d):
        s[i], squares[i] = spectrum.values[i] + ridge, 0
        for k in range(i * copies, (i + 1) * copies):
            v = spectrum.values[i] * position[k] - slope[k]
            squares[i] += v * v
        pull, largest = pull + squares[i], max(largest, s[i])
    if t > 0 and pull > t * t and largest > 0:
        h = (sqrt(pull) - t) / largest
        if d > 1:  # in units where nothing underflows
            inverse, v = 1 / largest, 1 / pull
            for i in range(d):
                s[i], squares[i] = s[i] * inverse, squares[i] * v
            unit = sqrt(pull) * inverse
            h = unit * solve_norm(d, s, squares, t * sqrt(v), sqrt(short_dot(size, x, x)) / unit)
        stiffness += t / h
    if t > 0 and not (pull > t * t and largest > 0 and h > 0):
        for k in range(size):
            step[k] = -x[k]
        return False
    # Solving for the step, not the new point, keeps its error proportional to the violation.
    for i in range(d):
        v = spectrum.values[i] + stiffness
        v = 1 / v if stiffness > 0 or v > 10 * EIGENVALUE_FLOOR * largest else 0
        for k in range(i * copies, (i + 1) * copies):
            slope[k] = -(slope[k] + stiffness * position[k]) * v
    from_eigenbasis(spectrum, slope, step)
    return True


def block_update(S, const double[::1] v, double t, const double[::1] start=None):
    """The minimiser of x'Sx / 2 - v'x + t ||x||, for tests."""
    cdef Py_ssize_t d = v.shape[0]
    cdef double[:, ::1] matrix = np.array(S, dtype=np.float64, order="C"), vectors = np.empty((d, d))
    cdef double[::1] x = np.zeros(d) if start is None else np.array(start)
    cdef double[::1] gradient = S @ x.base - v, values = np.empty(d), step = np.empty(d), work = np.empty(4 * d)
    decompose(d, &matrix[0, 0], 1e-13, &values[0], &vectors[0, 0])
    cdef Spectrum spectrum = Spectrum(d, 1, &values[0], &vectors[0, 0])
    block_step(&spectrum, &x[0], &gradient[0], t, 0, &step[0], &work[0])
    return x.base + step.base
