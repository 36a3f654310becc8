# Newton's method in sample space, for a group lasso of a few wide groups with far more columns than there are rows.
#
# Let A be X times the roots of the weights, and w = A dx. At the model's optimum each block is x_g = c_g s_g, where
# s_g = -(gradient_g + A_g'w) and the *compliance* c_g is zero or gives ||s_g|| = t_g + ridge ||x_g||. So the unknowns
# are just w and c. With u_g the direction of s_g, U the matrix of columns A_g u_g and M = I + sum c_g A_g A_g', a step
# moves w by inv(M) (A dx - w + U a) and c_g by a_g / ||s_g||, where a solves a small system that keeps c >= 0.

cdef enum:
    MOST_ITERATIONS = 12
    SAMPLED_BLOCKS = 3


@cython.final
cdef class SampleNewton(Arena):
    """An unpenalised coefficient has c = 0, and moves by its a."""

    cdef WorkingSet ws
    cdef SingleModel model
    cdef SampleFactor factor
    cdef Factor small
    cdef Py_ssize_t n, stride, count, threads
    cdef Py_ssize_t iterations      # of the last solve
    cdef Py_ssize_t rest, failures  # descents to sit out, which double with each failure
    cdef const double* start        # the active coefficients, and
    cdef const double* gradient     # their gradient, where the solve began
    cdef double* memory
    cdef float* floats

    # Over the active coefficients.
    cdef double* dx
    cdef double* pull       # s
    cdef double* direction  # u
    cdef double* amounts
    # Over the active blocks.
    cdef double* compliance  # c
    cdef double* lengths     # of s
    cdef double* excess      # of that over what the penalty can balance
    cdef double* units       # of the block's column of `images`
    cdef double* along       # a
    cdef double* slopes
    cdef double* packed
    cdef double* coupling    # U' inv(M) U
    cdef Py_ssize_t* free
    cdef float* images       # U, whitened by the factor
    cdef const float** image_lines
    # Over the rows.
    cdef double* dual        # w
    cdef double* change      # X dx
    cdef double* gap         # A dx - w
    cdef float* vector
    cdef float* parts        # each thread's share of X dx

    def __init__(self, SingleModel model):
        self.model, self.ws, self.n, self.stride = model, model.ws, model.n, model.stride
        self.factor, self.small = SampleFactor(model), Factor(1)

    cdef bint is_cheaper(self) noexcept nogil:
        """Whether the active blocks suit this method, and it should cost less than sweeps."""
        cdef Py_ssize_t i
        cdef const Block* block
        cdef double squares = 0, eigenvectors = 0
        self.rest -= 1
        for i in range(self.ws.n_active):
            block = self.ws.blocks + self.ws.active[i].block
            if block.term.has_faces or (block.term.threshold == 0 and (block.size > 1 or block.term.ridge > 0)):
                return False
            squares, eigenvectors = squares + block.size * block.size, eigenvectors + eigen_cost(block.size)
        return self.rest < 0 and prefers_samples(
            self.n, self.ws.n_active, self.ws.n_active_coefs, squares, eigenvectors, self.factor.cost())

    cdef int solve(self, const double* start, const double* gradient, const double* guess, double target,
                   Step total) except -1 nogil:
        """Fill `total` with the step to the model's optimum, and return True; or give up, and return False.

        `guess` is over the working set, and the other arrays are over the active blocks.
        """
        cdef double worst = INFINITY, previous
        cdef bint renews = True
        self.start, self.gradient, self.iterations = start, gradient, 0
        self.begin(guess, total.dx)
        while self.iterations < MOST_ITERATIONS:
            self.read_columns(self.iterations == 0, renews)
            previous, worst = worst, self.violation() if self.iterations else INFINITY
            self.iterations += 1
            if worst <= target:
                copy(self.n, self.change, total.state + self.n)
                self.model.hessian.apply(self.change, total.state)
                self.failures = max(self.failures - 1, 0)
                return True
            if (renews and not self.couple()) or not (worst < 100 * previous or previous == INFINITY):
                break
            self.newton_step()
            renews = not renews and worst > min(0.1 * previous, 3000 * target)
        self.failures = min(self.failures + 1, 20)
        self.rest = (1 << self.failures) - 2
        return False

    cdef int begin(self, const double* guess, double* dx) except -1 nogil:
        """Take c and u from the guess, which makes the first step Newton's from there."""
        cdef Py_ssize_t i, k, count = self.ws.n_active, size = self.ws.n_active_coefs, n = self.n
        cdef const Active* active
        cdef const Block* block
        cdef const double* x
        cdef double norm, sign
        self.count, self.dx = count, dx
        self.threads = useful_threads(<double>n * size, min(self.ws.columns.threads, count))
        self.doubles(&self.memory, 3 * size + count * (7 + count) + 3 * n)
        self.reserve(&self.floats, (count + 1 + self.threads) * self.stride, sizeof(float))
        self.reserve(&self.image_lines, count + 1, sizeof(float*))
        self.indices(&self.free, 2 * count)
        self.factor.doubles(&self.factor.compliance, self.ws.n_blocks)
        self.pull, self.direction, self.amounts = self.memory, self.memory + size, self.memory + 2 * size
        self.compliance = self.memory + 3 * size
        self.lengths, self.excess = self.compliance + count, self.compliance + 2 * count
        self.units, self.along = self.compliance + 3 * count, self.compliance + 4 * count
        self.slopes, self.packed = self.compliance + 5 * count, self.compliance + 6 * count
        self.coupling = self.compliance + 7 * count
        self.dual = self.coupling + count * count
        self.change, self.gap = self.dual + n, self.dual + 2 * n
        self.images, self.vector = self.floats, self.floats + count * self.stride
        self.parts = self.vector + self.stride
        zero(n, self.dual)
        memset(self.vector, 0, self.stride * sizeof(float))
        for i in range(count):
            active = self.ws.active + i
            block, self.image_lines[i] = self.ws.blocks + active.block, self.images + i * self.stride
            self.units[i] = self.factor.scale(active.block)
            x, sign = guess + block.start, 1
            norm = sqrt(dot(active.size, x, x))
            self.lengths[i] = block.term.threshold + block.term.ridge * norm
            self.compliance[i] = norm / self.lengths[i] if block.term.threshold > 0 else 0
            if norm == 0:
                x, sign = self.gradient + active.offset, -1
                norm = sqrt(dot(active.size, x, x)) or 1
            for k in range(active.size):
                self.direction[active.offset + k] = sign * x[k] / norm if block.term.threshold > 0 else 1
            dx[active.offset] = 0
        return 0

    cdef int read_columns(self, bint first, bint with_images) except -1 nogil:
        """Find s, x and X dx at the present w and c, and perhaps U, from one reading of the active columns."""
        cdef Py_ssize_t i, k, part, n = self.n
        cdef const double* diagonal = &self.model.hessian.diagonal[0]
        for i in range(n):
            self.change[i] = self.dual[i] * sqrt(diagonal[i])
        cdef double size = sqrt(dot(n, self.change, self.change)) or 1
        sk_narrow(n, 1 / size, self.change, self.vector)
        memset(self.parts, 0, self.threads * self.stride * sizeof(float))
        for part in prange(self.threads, num_threads=team(self.threads), schedule="static"):
            for k in range(self.count):
                if self.ws.active[k].offset * self.threads // self.ws.n_active_coefs == part:
                    self.read_block(k, size, first, with_images, self.parts + part * self.stride)
        for i in range(n):
            self.change[i] = 0
            for part in range(self.threads):
                self.change[i] += self.model.unit * self.parts[part * self.stride + i]
            self.gap[i] = self.change[i] * sqrt(diagonal[i]) - self.dual[i]
        return self.model.spend(sample_pass_cost(n, self.ws.n_active_coefs))

    cdef void read_block(self, Py_ssize_t i, double size, bint first, bint with_images, float* part) noexcept nogil:
        cdef const Active* active = self.ws.active + i
        cdef const Block* block = self.ws.blocks + active.block
        cdef Py_ssize_t k, d = active.size, at = active.offset
        cdef Lines lines = <Lines>self.model.lines + block.start
        cdef const double* scales = self.model.scales + block.start
        cdef double* s = self.pull + at
        cdef double* u = self.direction + at
        cdef double* amounts = self.amounts + at
        cdef float* image = self.images + i * self.stride
        if first:
            zero(d, s)
        else:
            sk_single_dots(self.stride, d, lines, self.vector, s)
        for k in range(d):
            s[k] = -self.gradient[at + k] - s[k] * size * scales[k]
            if block.term.threshold > 0:
                self.dx[at + k] = self.compliance[i] * s[k] - self.start[at + k]
            amounts[k] = self.dx[at + k] * scales[k] / self.model.unit
        if dot(d, amounts, amounts) != 0:
            sk_single_move(self.stride, d, lines, amounts, self.model.singles.ones, part, NULL)
        if not first and block.term.threshold > 0:
            self.lengths[i] = sqrt(dot(d, s, s)) or block.term.threshold
            for k in range(d):
                u[k] = s[k] / self.lengths[i]
        self.excess[i] = dot(d, u, s) - block.term.threshold / (1 - block.term.ridge * self.compliance[i])
        if with_images:
            for k in range(d):
                amounts[k] = u[k] * scales[k] / self.units[i]
            memset(image, 0, self.stride * sizeof(float))
            sk_single_move(self.stride, d, lines, amounts, self.model.singles.ones, image, NULL)

    cdef double violation(self) noexcept nogil:
        """An estimate of the scaled violation. The part due to the gap is measured on a few blocks only."""
        cdef Py_ssize_t i, b, step = max(self.count // SAMPLED_BLOCKS, 1)
        cdef const Block* block
        cdef double own = 0, shared = 0, miss
        cdef double* weighted = self.model.working
        for i in range(self.n):
            weighted[i] = self.gap[i] * sqrt(self.model.hessian.diagonal[i])
        self.model.load(weighted)
        for i in range(self.count):
            b = self.ws.active[i].block
            block, miss = self.ws.blocks + b, 0
            if block.term.threshold == 0 or i % step == step - 1:
                self.model.find_gradient(b, self.ws.work, 0)
                miss = sqrt(dot(block.size, self.ws.work, self.ws.work))
            if block.term.threshold == 0:
                miss = fabs(self.ws.work[0] - self.excess[i]) / (self.ws.intercept_scale if b == 0 else block.scale)
            else:
                shared = max(shared, miss / block.scale)
                miss = (fabs(self.excess[i]) if self.compliance[i] > 0 else self.excess[i]) / block.scale
            own = max(own, miss) if miss == miss else INFINITY
        return own + 1.2 * shared

    cdef int couple(self) except -1 nogil:
        """Bring the factor up to date, whiten U with it and find U' inv(M) U. Returns False if that fails."""
        cdef Py_ssize_t i, j, count = self.count
        cdef const Block* block
        if not (self.factor.stretches_to(self.compliance) or self.factor.build(self.compliance)):
            return False
        for j in range(count):
            for i in range(self.n):
                self.images[j * self.stride + i] *= <float>self.factor.roots[i]
        self.factor.solve(False, count, self.images)
        self.model.singles.products(self.stride, count, <Lines>self.image_lines, count, <Lines>self.image_lines,
                                    self.coupling, count)
        for j in range(count):
            for i in range(count):
                self.coupling[j * count + i] *= self.model.top * self.units[i] * self.units[j]
            block = self.ws.blocks + self.ws.active[j].block
            self.coupling[j * (count + 1)] += block.term.ridge / (1 - block.term.ridge * self.compliance[j])
        return True

    cdef int newton_step(self) except -1 nogil:
        cdef Py_ssize_t i, n = self.n
        cdef const Block* block
        cdef double size = sqrt(dot(n, self.gap, self.gap)), root = sqrt(self.model.top), compliance
        size = size or self.model.unit * root
        sk_narrow(n, 1 / size, self.gap, self.vector)
        self.factor.solve(False, 1, self.vector)
        sk_single_dots(self.stride, self.count, <Lines>self.image_lines, self.vector, self.slopes)
        for i in range(self.count):
            self.slopes[i] = self.excess[i] - self.slopes[i] * size * root * self.units[i]
        self.solve_bounded()
        for i in range(self.count):
            block = self.ws.blocks + self.ws.active[i].block
            self.slopes[i] = self.along[i] * root * self.units[i] / size
            if block.term.threshold == 0:
                self.dx[self.ws.active[i].offset] += self.along[i]
                continue
            compliance = self.compliance[i] + self.along[i] / self.lengths[i] if self.free[i] else 0
            if block.term.ridge > 0:  # 1 / ridge is the compliance of an infinite block
                compliance = min(compliance, 0.1 * self.compliance[i] + 0.9 / block.term.ridge)
            self.compliance[i] = max(compliance, 0)
        sk_single_move(self.stride, self.count, <Lines>self.image_lines, self.slopes, self.model.singles.ones,
                       self.vector, NULL)
        self.factor.solve(True, 1, self.vector)
        for i in range(n):
            self.dual[i] += size * self.vector[i]
        return 0

    cdef int solve_bounded(self) except -1 nogil:
        """Solve coupling a = slopes, except that no c may turn negative, by guessing which do and correcting that."""
        cdef Py_ssize_t i, j, order, _, count = self.count
        cdef Py_ssize_t* listed = self.free + count
        cdef bint changed, free
        for i in range(count):
            self.free[i] = (self.compliance[i] > 0 or self.slopes[i] > 0
                            or self.ws.blocks[self.ws.active[i].block].term.threshold == 0)
        self.small.order = 0
        self.small.make_room(count)
        for _ in range(10):
            order = self.small.order = 0
            for i in range(count):
                self.along[i] = 0 if self.free[i] else -self.compliance[i] * self.lengths[i]
                listed[order], order = i, order + self.free[i]
            for j in range(order):
                self.packed[j] = self.slopes[listed[j]] - dot(count, self.coupling + listed[j] * count, self.along)
                for i in range(j, order):
                    self.small.lower[i + j * self.small.stride] = self.coupling[listed[j] * count + listed[i]]
            self.small.extend(order, self.model.precision)
            self.small.solve(self.packed)
            for j in range(order):
                self.along[listed[j]] = self.packed[j]
            changed = False
            for i in range(count):
                if not self.free[i]:
                    free = self.slopes[i] > dot(count, self.coupling + i * count, self.along)
                else:
                    free = (self.along[i] > -self.compliance[i] * self.lengths[i]
                            or self.ws.blocks[self.ws.active[i].block].term.threshold == 0)
                changed, self.free[i] = changed or free != self.free[i], free
            if not changed:
                break
        return 0
