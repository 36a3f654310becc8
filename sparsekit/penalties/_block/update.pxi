# The group lasso's block update: minimise x'Sx / 2 - v'x + t ||x|| in the eigenbasis of S.
# Uses: _block/spectrum.pxi
#
# With eigenvalues s_i, the minimum is zero if ||v|| <= t. Otherwise x_i = v_i / (s_i + t / h), where h = ||x|| solves
#
#     psi(h) = sum_i v_i^2 / (s_i h + t)^2 = 1.
#
# Newton's method runs on 1 / sqrt(psi), which is concave, increasing and nearly linear: one step from anywhere lands
# left of the root, and from there the iterates rise to it. It starts from the block's last norm or, for a block that is
# entering, from an adaptive bisection. Below, `squares` holds the v_i^2.

import numpy as np

from libc.math cimport copysign, fabs, sqrt

from sparsekit._core.vector cimport dot_pair, short_dot

# These were chosen by hand.
cdef enum:
    MOST_BISECTIONS = 3    # Newton's step is safe from either side of the root, so a few are enough
    MOST_NORM_STEPS = 100  # a guard on each search for a block's norm, which takes only a few
cdef double LEAST_BISECTION = 0.05  # each bisection goes at least this share of the way to the lower bound
cdef double PSI_ROUNDING = 1e-15    # psi is 1 if it is this near
cdef double LAST_NORM_STEP = 1e-8   # a relative step this small leaves an error of about its square
cdef double NULL_EIGENVALUE = 10    # an eigenvalue within this multiple of the floor counts as zero
cdef double TEST_COARSENESS = 1e-13  # `block_update` decomposes its matrix nearly to rounding


cdef inline double norm_lower_bound(Py_ssize_t d, const double* s, const double* squares, double t) noexcept nogil:
    """Return the largest root of sum (s h + t)^2 = ||v||_1^2, or 0. By Cauchy-Schwarz, psi is at least 1 there."""
    cdef double trace = 0
    cdef double trace_of_square = 0
    cdef double l1_norm = 0
    cdef Py_ssize_t i
    for i in range(d):
        trace += s[i]
        trace_of_square += s[i] * s[i]
        l1_norm += sqrt(squares[i])
    cdef double excess = l1_norm * l1_norm - d * t * t
    if not excess > 0:
        return 0
    return excess / (t * trace + sqrt(t * t * trace * trace + trace_of_square * excess))


cdef double bisection_start(Py_ssize_t d, const double* s, const double* squares, double t) noexcept nogil:
    """Return a start for Newton's method: an upper bound on h, moved towards a lower one until it passes the root."""
    cdef double lower = norm_lower_bound(d, s, squares, t)
    cdef double unpenalised_square = 0
    cdef double smallest = s[0]
    cdef double share, psi
    cdef Py_ssize_t i, _
    for i in range(d):
        unpenalised_square += squares[i] / (s[i] * s[i])
        smallest = min(smallest, s[i])
    cdef double h = sqrt(unpenalised_square)
    for _ in range(MOST_BISECTIONS):
        share = max(t / (smallest * h + t), LEAST_BISECTION)
        h = share * lower + (1 - share) * h
        psi = 0
        for i in range(d):
            psi += squares[i] / ((s[i] * h + t) * (s[i] * h + t))
        if psi >= 1:
            break
    return h


cdef double solve_norm(Py_ssize_t d, const double* s, const double* squares, double t, double guess) noexcept nogil:
    """Return the root of psi(h) = 1, for s > 0, t > 0 and psi(0) > 1. A `guess` of 0 means that there is none."""
    cdef double h = guess if guess > 0 else bisection_start(d, s, squares, t)
    cdef double psi, inverse, summand, step
    cdef double fall  # minus half of psi's derivative
    cdef Py_ssize_t i, _
    for _ in range(MOST_NORM_STEPS):
        psi = 0
        fall = 0
        for i in range(d):
            inverse = 1 / (s[i] * h + t)
            summand = squares[i] * inverse * inverse
            psi += summand
            fall += summand * s[i] * inverse
        step = psi * (sqrt(psi) - 1) / fall
        h = max(h + step, 0)
        if not (fabs(psi - 1) > PSI_ROUNDING and fabs(step) > LAST_NORM_STEP * h):
            break
    return h


cdef inline double solve_scaled_norm(Py_ssize_t d, double* s, double* squares, double largest, double total, double t,
                                     double guess) noexcept nogil:
    """Return `solve_norm`'s root, found in units where nothing underflows. Both arrays are left in those units.

    `largest` is the largest of s, and `total` is the sum of the squares.
    """
    cdef double inverse_largest = 1 / largest
    cdef double inverse_total = 1 / total
    cdef Py_ssize_t i
    for i in range(d):
        s[i] *= inverse_largest
        squares[i] *= inverse_total
    cdef double unit = sqrt(total) * inverse_largest
    return unit * solve_norm(d, s, squares, t * sqrt(inverse_total), guess / unit)


cdef inline double soft_threshold_step(double curvature, double x, double gradient, double t,
                                       double ridge) noexcept nogil:
    """Return the step of `block_step` for a block of one coefficient, whose curvature is positive."""
    cdef double v = curvature * x - gradient
    if t > 0 and not fabs(v) > t:
        return -x
    return -(gradient + ridge * x + copysign(t, v)) / (curvature + ridge)


cdef void block_step(const Spectrum* spectrum, const double* x, const double* gradient, double t, double ridge,
                     double* step, double* work) noexcept nogil:
    """Set `step` to minimise gradient'step + step'H step / 2 + t ||x + step|| + ridge ||x + step||^2 / 2.

    `work` holds four vectors of the block's size.
    """
    cdef Py_ssize_t i, k
    cdef Py_ssize_t d = spectrum.order
    cdef Py_ssize_t copies = spectrum.copies
    cdef Py_ssize_t size = d * copies
    if size == 1 and spectrum.values[0] > 0:
        step[0] = soft_threshold_step(spectrum.values[0], x[0], gradient[0], t, ridge)
        return

    cdef double* rotated_x = work
    cdef double* rotated_gradient = work + size
    if copies == 1 and d > SHORT_VECTOR and spectrum.vectors:  # one reading of the eigenvectors serves both
        for i in range(d):
            dot_pair(d, spectrum.vectors + i * d, x, gradient, rotated_x + i, rotated_gradient + i)
    else:
        to_eigenbasis(spectrum, x, rotated_x)
        to_eigenbasis(spectrum, gradient, rotated_gradient)

    cdef double* s = work + 2 * size
    cdef double* squares = work + 3 * size
    cdef double v
    cdef double total = 0
    cdef double largest = 0
    for i in range(d):
        s[i] = spectrum.values[i] + ridge
        squares[i] = 0
        for k in range(i * copies, (i + 1) * copies):
            v = spectrum.values[i] * rotated_x[k] - rotated_gradient[k]
            squares[i] += v * v
        total += squares[i]
        largest = max(largest, s[i])

    # At the solution, the penalty's gradient is that of a ridge of this stiffness.
    cdef double stiffness = ridge
    cdef double h = 0
    if t > 0:
        if total > t * t and largest > 0:
            if d == 1:
                h = (sqrt(total) - t) / largest
            else:
                h = solve_scaled_norm(d, s, squares, largest, total, t, sqrt(short_dot(size, x, x)))
        if not h > 0:
            for k in range(size):
                step[k] = -x[k]
            return
        stiffness += t / h

    # Solving for the step, not the new point, keeps its error proportional to the violation.
    cdef double* rotated_step = rotated_gradient
    cdef double curvature, inverse
    for i in range(d):
        curvature = spectrum.values[i] + stiffness
        inverse = 1 / curvature if stiffness > 0 or curvature > NULL_EIGENVALUE * EIGENVALUE_FLOOR * largest else 0
        for k in range(i * copies, (i + 1) * copies):
            rotated_step[k] = -(rotated_gradient[k] + stiffness * rotated_x[k]) * inverse
    from_eigenbasis(spectrum, rotated_step, step)


def block_update(S, const double[::1] v, double t, const double[::1] start=None):
    """Return the minimiser of x'Sx / 2 - v'x + t ||x||. Only tests call this."""
    cdef Py_ssize_t d = v.shape[0]
    cdef double[:, ::1] matrix = np.array(S, dtype=np.float64, order="C")
    cdef double[:, ::1] vectors = np.empty((d, d))
    cdef double[::1] values = np.empty(d)
    decompose(d, &matrix[0, 0], TEST_COARSENESS, &values[0], &vectors[0, 0])
    cdef Spectrum spectrum = Spectrum(order=d, copies=1, values=&values[0], vectors=&vectors[0, 0])

    cdef double[::1] x = np.zeros(d) if start is None else np.array(start)
    cdef double[::1] gradient = S @ x.base - v
    cdef double[::1] step = np.empty(d)
    cdef double[::1] work = np.empty(4 * d)
    block_step(&spectrum, &x[0], &gradient[0], t, 0, &step[0], &work[0])
    return x.base + step.base
