# Newton's method in sample space, for a group lasso of a few wide groups with far more columns than there are rows.
#
# Let A be X times the roots of the weights, and w = A dx. At the model's optimum each block is x_g = c_g s_g, where
# s_g = -(gradient_g + A_g'w) and the *compliance* c_g is zero or gives ||s_g|| = t_g + ridge ||x_g||. So the unknowns
# are just w and c. With u_g the direction of s_g, U the matrix of columns A_g u_g and M = I + sum c_g A_g A_g', a step
# moves w by inv(M) (A dx - w + U a) and c_g by a_g / ||s_g||, where a solves a small system that keeps c >= 0.
#
# Uses: costs/units.pxi, costs/samples.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi,
# Uses: models/single_columns.pxi, models/single.pxi, descent/cholesky.pxi, descent/sample_factor.pxi

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, isnan, sqrt

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport dot


cdef bint suits_sample_space(QuadraticModel model):
    """Return whether the method applies: to one response with a diagonal Hessian, in float32, for the group lasso."""
    if not isinstance(model, SingleModel):
        return False
    return model.ws.K == 1 and model.hessian.is_diagonal and model.ws.regularizer.is_group_lasso


cdef inline double* carve(double** memory, Py_ssize_t count) noexcept nogil:
    """Return the next `count` entries of some memory, and advance past them."""
    memory[0] += count
    return memory[0] - count


@cython.final
cdef class SampleNewton(Arena):
    """An unpenalised coefficient has c = 0, and moves by its a."""

    cdef WorkingSet ws
    cdef SingleModel model
    cdef SampleFactor factor        # of M
    cdef GrowingCholesky small      # of the system for a
    cdef Py_ssize_t n, stride, threads
    cdef Py_ssize_t iterations      # of the last solve
    cdef Py_ssize_t failures
    cdef Py_ssize_t turns_to_skip   # descents to sit out after the last failure
    cdef double* memory
    cdef float* floats

    # Over the active coefficients.
    cdef const double* start        # x where the solve began, and
    cdef const double* gradient     # the gradient there
    cdef double* dx
    cdef double* downhill           # s
    cdef double* direction          # u
    cdef double* amounts            # scratch
    # Over the active blocks.
    cdef double* compliance         # c
    cdef double* lengths            # of s
    cdef double* excess             # of that over what the penalty can balance
    cdef double* units              # of the block's column of `images`
    cdef double* along              # a
    cdef double* slopes             # the right side of the system for a
    cdef double* coupling           # its matrix, U' inv(M) U
    cdef Py_ssize_t* is_free        # whether a step leaves c above zero
    cdef Py_ssize_t* free_blocks    # the blocks for which it does, and
    cdef double* free_along         # their a
    cdef float* images              # U, whitened by the factor
    cdef const float** image_starts
    # Over the rows.
    cdef double* dual               # w
    cdef double* change             # X dx
    cdef double* gap                # A dx - w
    cdef double* weighted           # scratch, as is
    cdef float* vector
    cdef float* parts               # each thread's share of X dx

    def __init__(self, SingleModel model):
        self.model = model
        self.ws = model.ws
        self.n = model.n
        self.stride = model.stride
        self.factor = SampleFactor(model)
        self.small = GrowingCholesky(1)

    cdef inline const Block* block_at(self, Py_ssize_t i) noexcept nogil:
        """Return the i-th active block."""
        return self.ws.blocks + self.ws.active[i].block

    cdef bint takes_turn(self) noexcept nogil:
        """Return whether this method should try the present descent. Call this once for each descent."""
        cdef Py_ssize_t i
        cdef const Block* block
        cdef double squares = 0, eigenvectors = 0
        self.turns_to_skip -= 1
        if self.turns_to_skip >= 0:
            return False
        for i in range(self.ws.n_active):
            block = self.block_at(i)
            if block.term.has_faces or (block.term.threshold == 0 and (block.size > 1 or block.term.ridge > 0)):
                return False
            squares += block.size * block.size
            eigenvectors += eigen_cost(block.size)
        return prefers_samples(self.n, self.ws.n_active, self.ws.n_active_coefs, squares, eigenvectors,
                               self.factor.cost())

    cdef int solve(self, const double* start, const double* gradient, const double* guess, double target,
                   Step total) except -1 nogil:
        """Fill `total` with the step to the model's optimum, and return True; or give up, and return False.

        `guess` is over the working set, and the other arrays are over the active blocks.
        """
        cdef double worst = INFINITY, previous
        cdef bint recouples = True
        self.start = start
        self.gradient = gradient
        self.dx = total.dx
        self.iterations = 0
        self.make_room()
        self.begin(guess)
        while self.iterations < MOST_ITERATIONS:
            self.read_columns(self.iterations == 0, recouples)
            previous = worst
            if self.iterations:
                worst = self.violation()
            self.iterations += 1
            if worst <= target:
                copy(self.n, self.change, total.state + self.n)
                self.model.hessian.apply(self.change, total.state)
                self.failures = max(self.failures - 1, 0)
                return True
            if recouples and not self.couple():
                break
            if not (worst < DIVERGENCE * previous or previous == INFINITY):
                break
            self.newton_step()
            recouples = not recouples and worth_recoupling(worst, previous, target)
        self.failures = min(self.failures + 1, <Py_ssize_t>MOST_FAILURES)
        self.turns_to_skip = (1 << self.failures) - 2
        return False

    cdef int make_room(self) except -1 nogil:
        """Lay out the arrays for the active blocks."""
        cdef Py_ssize_t count = self.ws.n_active
        cdef Py_ssize_t size = self.ws.n_active_coefs
        cdef Py_ssize_t n = self.n
        self.threads = useful_threads(<double>n * size, min(self.ws.columns.threads, count))
        self.doubles(&self.memory, 3 * size + count * (7 + count) + 4 * n)
        cdef double* memory = self.memory
        self.downhill = carve(&memory, size)
        self.direction = carve(&memory, size)
        self.amounts = carve(&memory, size)
        self.compliance = carve(&memory, count)
        self.lengths = carve(&memory, count)
        self.excess = carve(&memory, count)
        self.units = carve(&memory, count)
        self.along = carve(&memory, count)
        self.slopes = carve(&memory, count)
        self.free_along = carve(&memory, count)
        self.coupling = carve(&memory, count * count)
        self.dual = carve(&memory, n)
        self.change = carve(&memory, n)
        self.gap = carve(&memory, n)
        self.weighted = carve(&memory, n)
        self.reserve(&self.floats, (count + 1 + self.threads) * self.stride, sizeof(float))
        self.images = self.floats
        self.vector = self.images + count * self.stride
        self.parts = self.vector + self.stride
        self.reserve(&self.image_starts, count + 1, sizeof(float*))
        self.indices(&self.is_free, count)
        return self.indices(&self.free_blocks, count)

    cdef void begin(self, const double* guess) noexcept nogil:
        """Take c and u from the guess, which makes the first step Newton's from there."""
        cdef Py_ssize_t i, k
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double norm, sign
        zero(self.n, self.dual)
        zero_floats(self.stride, self.vector)
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block = self.block_at(i)
            self.image_starts[i] = self.images + i * self.stride
            self.units[i] = self.factor.scale(active.block)
            x = guess + block.start
            norm = sqrt(dot(active.size, x, x))
            self.lengths[i] = block.term.threshold + block.term.ridge * norm
            self.compliance[i] = norm / self.lengths[i] if block.term.threshold > 0 else 0
            sign = 1
            if norm == 0:  # it would leave zero against its gradient
                x = self.gradient + active.offset
                norm = sqrt(dot(active.size, x, x)) or 1
                sign = -1
            for k in range(active.size):
                self.direction[active.offset + k] = sign * x[k] / norm if block.term.threshold > 0 else 1
            self.dx[active.offset] = 0

    cdef int read_columns(self, bint is_first, bint with_images) except -1 nogil:
        """Find s, x and X dx at the present w and c, and perhaps U, from one reading of the active columns."""
        cdef Py_ssize_t i, k, part, n = self.n
        cdef const double* diagonal = self.model.bound(0)
        for i in range(n):
            self.weighted[i] = self.dual[i] * sqrt(diagonal[i])
        cdef double size = sqrt(dot(n, self.weighted, self.weighted)) or 1
        sk_narrow(n, 1 / size, self.weighted, self.vector)
        zero_floats(self.threads * self.stride, self.parts)
        for part in prange(self.threads, num_threads=team(self.threads), schedule="static"):
            for k in range(self.ws.n_active):
                if self.ws.active[k].offset * self.threads // self.ws.n_active_coefs == part:
                    self.read_block(k, size, is_first, with_images, self.parts + part * self.stride)
        for i in range(n):
            self.change[i] = 0
            for part in range(self.threads):
                self.change[i] += self.model.unit * self.parts[part * self.stride + i]
            self.gap[i] = self.change[i] * sqrt(diagonal[i]) - self.dual[i]
        return self.model.work.spend(sample_pass_cost(n, self.ws.n_active_coefs))

    cdef void read_block(self, Py_ssize_t i, double size, bint is_first, bint with_images, float* part) noexcept nogil:
        """Do `read_columns` for one block, where `vector` was divided by `size`. Add its X dx to `part`."""
        cdef const Block* block = self.block_at(i)
        cdef Py_ssize_t k
        cdef Py_ssize_t d = block.size
        cdef Py_ssize_t at = self.ws.active[i].offset
        cdef FloatVectors columns = self.model.columns_from(block.start)
        cdef const double* scales = self.model.scales + block.start
        cdef double* s = self.downhill + at
        cdef double* u = self.direction + at
        cdef double* amounts = self.amounts + at
        cdef float* image = self.images + i * self.stride
        if is_first:  # w is zero
            zero(d, s)
        else:
            sk_single_dots(self.stride, d, columns, self.vector, s)
        for k in range(d):
            s[k] = -self.gradient[at + k] - s[k] * size * scales[k]
            if block.term.threshold > 0:
                self.dx[at + k] = self.compliance[i] * s[k] - self.start[at + k]
            amounts[k] = self.dx[at + k] * scales[k] / self.model.unit
        if dot(d, amounts, amounts) != 0:
            sk_single_move(self.stride, d, columns, amounts, self.model.singles.ones, part, NULL)
        if not is_first and block.term.threshold > 0:
            self.lengths[i] = sqrt(dot(d, s, s)) or block.term.threshold
            for k in range(d):
                u[k] = s[k] / self.lengths[i]
        self.excess[i] = dot(d, u, s) - block.term.threshold / (1 - block.term.ridge * self.compliance[i])
        if with_images:
            for k in range(d):
                amounts[k] = u[k] * scales[k] / self.units[i]
            zero_floats(self.stride, image)
            sk_single_move(self.stride, d, columns, amounts, self.model.singles.ones, image, NULL)

    cdef double violation(self) noexcept nogil:
        """Return an estimate of the scaled violation. The part due to the gap is measured on a few blocks only."""
        cdef Py_ssize_t i, b, spacing = max(self.ws.n_active // SAMPLED_BLOCKS, 1)
        cdef const Block* block
        cdef const double* diagonal = self.model.bound(0)
        cdef double* from_gap = self.amounts  # a block's part of A' gap
        cdef double worst_own = 0, worst_from_gap = 0, own
        for i in range(self.n):
            self.weighted[i] = self.gap[i] * sqrt(diagonal[i])
        self.model.load(self.weighted)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            block = self.ws.blocks + b
            if block.term.threshold == 0:
                self.model.find_gradient(b, from_gap, 0)
                own = fabs(from_gap[0] - self.excess[i]) / (self.ws.intercept_scale if b == 0 else block.scale)
            else:
                own = (fabs(self.excess[i]) if self.compliance[i] > 0 else self.excess[i]) / block.scale
                if i % spacing == spacing - 1:
                    self.model.find_gradient(b, from_gap, 0)
                    worst_from_gap = max(worst_from_gap, sqrt(dot(block.size, from_gap, from_gap)) / block.scale)
            worst_own = INFINITY if isnan(own) else max(worst_own, own)
        return worst_own + SAMPLING_SAFETY * worst_from_gap

    cdef int couple(self) except -1 nogil:
        """Bring the factor up to date, whiten U with it and find U' inv(M) U. Return False if that fails."""
        cdef Py_ssize_t i, j, count = self.ws.n_active
        cdef FloatVectors images = <FloatVectors>self.image_starts
        cdef double ridge
        if not self.factor.update(self.compliance):
            return False
        for j in range(count):
            for i in range(self.n):
                self.images[j * self.stride + i] *= <float>self.factor.roots[i]
        self.factor.solve(False, count, self.images)
        self.model.singles.products(self.stride, count, images, count, images, self.coupling, count)
        for j in range(count):
            for i in range(count):
                self.coupling[j * count + i] *= self.model.top_weight * self.units[i] * self.units[j]
            ridge = self.block_at(j).term.ridge
            self.coupling[j * (count + 1)] += ridge / (1 - ridge * self.compliance[j])
        return True

    cdef int newton_step(self) except -1 nogil:
        """Move w, c and the unpenalised coefficients."""
        cdef Py_ssize_t i
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t count = self.ws.n_active
        cdef FloatVectors images = <FloatVectors>self.image_starts
        cdef double root = sqrt(self.model.top_weight)
        cdef double size = sqrt(dot(n, self.gap, self.gap)) or self.model.unit * root
        sk_narrow(n, 1 / size, self.gap, self.vector)
        self.factor.solve(False, 1, self.vector)
        sk_single_dots(self.stride, count, images, self.vector, self.slopes)
        for i in range(count):
            self.slopes[i] = self.excess[i] - self.slopes[i] * size * root * self.units[i]
        self.solve_bounded()
        for i in range(count):
            self.amounts[i] = self.along[i] * root * self.units[i] / size
            if self.block_at(i).term.threshold == 0:
                self.dx[self.ws.active[i].offset] += self.along[i]
            else:
                self.compliance[i] = self.next_compliance(i)
        sk_single_move(self.stride, count, images, self.amounts, self.model.singles.ones, self.vector, NULL)
        self.factor.solve(True, 1, self.vector)
        for i in range(n):
            self.dual[i] += size * self.vector[i]
        return 0

    cdef double next_compliance(self, Py_ssize_t i) noexcept nogil:
        """Return a penalised block's c after the step."""
        cdef double ridge = self.block_at(i).term.ridge
        cdef double compliance = self.compliance[i] + self.along[i] / self.lengths[i] if self.is_free[i] else 0
        if ridge > 0:  # go at most nine tenths of the way to 1 / ridge, which is the compliance of an infinite block
            compliance = min(compliance, 0.1 * self.compliance[i] + 0.9 / ridge)
        return max(compliance, 0)

    cdef int solve_bounded(self) except -1 nogil:
        """Solve coupling a = slopes, except that no c may turn negative, by guessing which do and correcting that."""
        cdef Py_ssize_t i, _, count = self.ws.n_active
        cdef bint changed, is_free
        for i in range(count):
            self.is_free[i] = self.compliance[i] > 0 or self.slopes[i] > 0 or self.block_at(i).term.threshold == 0
        self.small.clear()
        self.small.make_room(count)
        for _ in range(MOST_GUESSES):
            self.solve_free()
            changed = False
            for i in range(count):
                if self.is_free[i]:
                    is_free = (self.along[i] > -self.compliance[i] * self.lengths[i]
                               or self.block_at(i).term.threshold == 0)
                else:
                    is_free = self.slopes[i] > dot(count, self.coupling + i * count, self.along)
                changed |= is_free != self.is_free[i]
                self.is_free[i] = is_free
            if not changed:
                break
        return 0

    cdef int solve_free(self) except -1 nogil:
        """Solve for the a of the free blocks, given that the others' c go to zero."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t order = 0
        cdef Py_ssize_t count = self.ws.n_active
        cdef const double* row
        for i in range(count):
            if self.is_free[i]:
                self.along[i] = 0
                self.free_blocks[order] = i
                order += 1
            else:
                self.along[i] = -self.compliance[i] * self.lengths[i]
        self.small.clear()
        for j in range(order):
            row = self.coupling + self.free_blocks[j] * count
            self.free_along[j] = self.slopes[self.free_blocks[j]] - dot(count, row, self.along)
            for i in range(j, order):
                self.small.lower[i + j * self.small.stride] = row[self.free_blocks[i]]
        self.small.extend(order, self.model.precision)
        self.small.solve(self.free_along)
        for j in range(order):
            self.along[self.free_blocks[j]] = self.free_along[j]
        return 0
