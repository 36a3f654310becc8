# Naive updates on a float32 copy of the active columns, which halves the traffic that bounds their speed.
#
# Only steps lose digits, so their errors shrink with them, as in iterative refinement.

cdef enum:
    COUPLED_AT_ONCE = 48


@cython.final
cdef class SingleModel(ResidualModel):
    """Everything in float32 is scaled to about 1: columns by `scales`, weights by `top` and eta by `unit`."""

    cdef SingleColumns singles
    cdef Py_ssize_t stride, length  # of one response, and of all
    cdef double top, unit       # of the weights, and of eta
    cdef const float** lines    # for each active coefficient
    cdef double* scales
    cdef float* weights         # these three have shape (K, stride)
    cdef float* initial
    cdef float* present         # with such a part for each lane
    cdef float* predictors        # X z, for each direction z of the subspace
    cdef const float** predictor_lines
    cdef double* predictor_norms
    cdef float* panel
    cdef const float** panel_lines
    cdef const float** responses  # the rows of `present`

    def __init__(self, WorkingSet ws, Loss loss):
        super().__init__(ws, loss)
        self.singles = SingleColumns(ws.columns)
        self.precision, self.is_rough, self.stride = 1e-6, True, self.singles.stride
        self.length = loss.K * self.stride
        self.reserve(&self.weights, 2 * self.length, sizeof(float))
        self.initial = self.weights + self.length
        self.reserve(&self.panel_lines, COUPLED_AT_ONCE, sizeof(float*))

    cdef int refresh(self, const double* eta) except -1 nogil:
        ResidualModel.refresh(self, eta)
        cdef const double* diagonal = &self.hessian.diagonal[0]
        cdef Py_ssize_t i, k
        cdef double top = 1e-300, mass = 1e-300, inverse
        for i in range(self.size):
            top = max(top, diagonal[i])
        inverse = 1 / top
        for k in range(self.ws.K):
            mass += self.total[k]
            for i in range(self.n):
                self.weights[k * self.stride + i] = <float>(
                    max(diagonal[k * self.n + i] * inverse, 1e-12) if diagonal[k * self.n + i] > 0 else 0)
        self.top, self.unit = top, (self.ws.blocks[0].unit or 1) * 1e-4 / mass
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef double cost = CALL + SINGLE_SHARE * self.n
        self.reserve(&self.lines, self.ws.n_coefs, sizeof(float*))
        self.doubles(&self.scales, self.ws.n_coefs)
        self.pass_cost, self.refresh_cost = cost * self.ws.n_active_coefs, 20 * self.size
        self.ws.list_active()
        self.singles.admit(self.ws.listed, self.ws.n_listed)
        for i in range(self.ws.n_active):
            block = self.ws.blocks + self.ws.active[i].block
            self.refresh_cost += cost * block.size * (1 + BATCHED * block.size / self.ws.K)
            for j in range(block.start, block.start + block.size):
                self.lines[j] = self.singles.copy_of[self.ws.column[j]]
                self.scales[j] = self.singles.norms[self.ws.column[j]]
        self.choose_lanes(SINGLE_SHARE * self.size, self.ws.columns.threads)
        self.reserve(&self.present, (self.n_lanes + 1) * self.length, sizeof(float))
        self.reserve(&self.responses, (self.n_lanes + 1) * self.ws.K, sizeof(float*))
        for i in range((self.n_lanes + 1) * self.ws.K):
            self.responses[i] = self.present + i * self.stride
        return Model.prepare(self)

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        cdef Py_ssize_t i, j, a, c, k, start = self.ws.blocks[b].start, d = self.ws.blocks[b].size // copies
        cdef Py_ssize_t K = self.ws.responses_of(self.ws.blocks + b) // copies
        zero(d * d, out)
        for k in range(K):
            sk_single_gram(self.stride, d // K, <Lines>self.lines + start + k, K * copies,
                           self.weights + self.ws.response[start + k] * self.stride, out + k * (d + 1), K * d, K)
        if d > JACOBI_ORDER:
            poll_interrupt(&self.unpolled, <double>self.n * d * d)
        for i in range(d):
            for j in range(i + 1):
                a, c = start + i * copies, start + j * copies
                out[i * d + j] = out[j * d + i] = out[i * d + j] * self.top * self.scales[a] * self.scales[c]
            out[i * d + i] *= 1 + 4 * self.precision
        return 0

    cdef void load(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k, size = self.length * sizeof(float)
        if state == NULL:
            memset(self.initial, 0, size)
        for k in range(self.ws.K if state else 0):
            sk_narrow(self.n, 1 / (self.top * self.unit), state + k * self.n, self.initial + k * self.stride)
        memcpy(self.present, self.initial, size)

    cdef int store(self, double* state) except -1 nogil:
        cdef Py_ssize_t k, at
        for k in range(self.ws.K):
            at = k * self.stride
            sk_unweight(self.n, self.unit, self.present + at, self.initial + at, self.weights + at,
                        state + self.size + k * self.n)
        return self.hessian.apply(state + self.size, state)

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        cdef Py_ssize_t i, start = self.ws.blocks[b].start, size = self.ws.blocks[b].size, K = self.ws.K
        cdef const float** responses = self.responses + lane * K
        cdef double unit = self.top * self.unit
        if K == 1 or size == 1 or self.ws.response[start] == self.ws.response[start + 1]:
            sk_single_dots(self.stride, size, <Lines>self.lines + start, responses[self.ws.response[start]], out)
        else:
            for i in range(size // K):
                sk_single_dots(self.stride, K, <Lines>responses, self.lines[start + i * K], out + i * K)
        for i in range(size):
            out[i] *= unit * self.scales[start + i]

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        self.add_block(b, delta, 1 / self.unit, self.weights, self.present + lane * self.length, ahead, lane)

    cdef void add_block(self, Py_ssize_t b, const double* delta, double scale, const float* weights, float* target,
                        Py_ssize_t ahead, int lane) noexcept nogil:
        """target += scale * weights * X delta, where NULL weights are ones."""
        cdef Py_ssize_t i, at, start = self.ws.blocks[b].start, size = self.ws.blocks[b].size, run = size, runs = 1
        cdef const float* following = self.lines[self.ws.blocks[ahead].start]
        cdef double* amounts = self.scratch + lane * self.scratch_size
        cdef bint moves = False
        for i in range(size):
            amounts[i] = delta[i] * scale * self.scales[start + i]
            moves |= delta[i] != 0
        if self.ws.K > 1 and size > 1 and self.ws.response[start] != self.ws.response[start + 1]:
            run, runs = 1, size
        for i in range(runs if moves else 0):
            at = self.ws.response[start + i] * self.stride
            sk_single_move(self.stride, run, <Lines>self.lines + start + i, amounts + i,
                           weights + at if weights else self.singles.ones, target + at, following)

    cdef void open_lane(self, int lane) noexcept nogil:
        memcpy(self.present + lane * self.length, self.present, self.length * sizeof(float))

    cdef double merge_lanes(self) noexcept nogil:
        cdef double overlap = 0
        cdef Py_ssize_t lane
        for lane in range(2, self.n_lanes + 1):
            overlap += merge_single(self.length, self.present, self.present + lane * self.length, self.weights,
                                    self.present + self.length)
        return overlap * self.unit * self.top * self.unit

    cdef void adopt_lanes(self) noexcept nogil:
        memcpy(self.present, self.present + self.length, self.length * sizeof(float))

    cdef void redirect(self, const Direction* directions, const double* entries, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j, b = directions[i].block, length = self.length
        cdef const double* values = entries + directions[i].offset
        cdef double square = 0
        for j in range(self.ws.blocks[b].size):
            square += (values[j] * self.scales[self.ws.blocks[b].start + j]) ** 2
        self.predictor_norms[i] = sqrt(square) or 1
        memset(self.predictors + i * length, 0, length * sizeof(float))
        self.add_block(b, values, 1 / self.predictor_norms[i], NULL, self.predictors + i * length, b, 0)

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, length = self.length
        for i in range(count):
            if kept[i] != i:
                memcpy(self.predictors + i * length, self.predictors + kept[i] * length, length * sizeof(float))
                self.predictor_norms[i] = self.predictor_norms[kept[i]]

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        cdef Py_ssize_t i
        if not self.reads_predictors(count):
            Model.add_slopes(self, directions, entries, count, out)
            return
        self.singles.products(self.ws.K * self.stride, 1, <Lines>self.responses, count, <Lines>self.predictor_lines,
                              self.products, 1)
        for i in range(count):
            out[i] += self.products[i] * (self.top * self.unit * self.predictor_norms[i])

    cdef int move_along(self, const Direction* directions, const double* amounts, Py_ssize_t count,
                        const double* dx) except -1 nogil:
        cdef Py_ssize_t i, length = self.length
        if not self.reads_predictors(count):
            return Model.move_along(self, directions, amounts, count, dx)
        for i in range(count):
            self.products[i] = amounts[i] * self.predictor_norms[i] / self.unit
        return self.singles.move(length, count, <Lines>self.predictor_lines, self.products, self.weights, self.present)

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        cdef Py_ssize_t i, j, k, width, reached, K = self.ws.K, length = K * self.stride
        cdef Py_ssize_t batch = max(min(<Py_ssize_t>COUPLED_AT_ONCE, count - first, (1 << 22) // length), 1)
        self.enlarge(&self.predictors, count * length, sizeof(float))
        self.reserve(&self.predictor_lines, count, sizeof(float*))
        self.reserve(&self.panel, batch * length, sizeof(float))
        self.doubles(&self.predictor_norms, count)
        self.doubles(&self.products, batch * count)
        self.doubles(&self.images, 2 * self.size)
        for i in range(count):
            self.predictor_lines[i] = self.predictors + i * length
        while first < count:
            width = min(batch, count - first)
            reached = first + width
            for i in range(first, reached):
                self.redirect(directions, entries, i)
                for k in range(K):
                    sk_widen(self.n, 1, self.predictor_lines[i] + k * self.stride, self.images + k * self.n)
                self.frozen_hessian.apply(self.images, self.images + self.size)
                for k in range(K):
                    sk_narrow(self.n, 1 / self.top, self.images + self.size + k * self.n,
                              self.panel + (i - first) * length + k * self.stride)
            entries_read = self.multiply_panel(directions, width, reached)
            for j in range(reached):
                for i in range(max(first, j), reached):
                    out[i + j * stride] = (self.products[i - first + j * width] * self.top
                                           * self.predictor_norms[i] * self.predictor_norms[j])
            first = reached
            self.spend(width * (BATCHED * SINGLE_SHARE * entries_read + 6 * self.size))
        return 0

    cdef double multiply_panel(self, const Direction* directions, Py_ssize_t width, Py_ssize_t count) noexcept nogil:
        """Set `products` to those of the panel with the first predictors, and return how many entries of those it read.

        It reads only the responses that each has.
        """
        cdef double entries = 0
        cdef Py_ssize_t i, j = 0, end, low, high, stride = self.stride, length = self.ws.K * stride
        cdef const Block* block
        while j < count:
            block, end = self.ws.blocks + directions[j].block, j + 1
            low, high = self.ws.response[block.start], self.ws.response[block.start + block.size - 1] + 1
            while end < count:
                block = self.ws.blocks + directions[end].block
                if self.ws.response[block.start] != low or self.ws.response[block.start + block.size - 1] + 1 != high:
                    break
                end += 1
            for i in range(width):
                self.panel_lines[i] = self.panel + i * length + low * stride
            for i in range(j, end):
                self.predictor_lines[i] += low * stride
            self.singles.products((high - low) * stride, width, <Lines>self.panel_lines, end - j,
                                  <Lines>self.predictor_lines + j, self.products + j * width, width)
            for i in range(j, end):
                self.predictor_lines[i] -= low * stride
            j, entries = end, entries + <double>(end - j) * (high - low) * self.n
        return entries

    cdef double coupling_cost(self, double directions) noexcept nogil:
        if not single_fits(directions * self.size):
            return 1e300
        return directions * self.size * (BATCHED * SINGLE_SHARE * directions / 2 + 6)

    cdef double subspace_cost(self, double directions) noexcept nogil:
        if not self.reads_predictors(directions):
            return Model.subspace_cost(self, directions)
        return 2 * SINGLE_SHARE * directions * self.size

    cdef bint reads_predictors(self, double directions) noexcept nogil:
        """With many responses the predictors soon outgrow the columns, which each response reads from cache."""
        return directions * self.ws.K <= self.ws.n_active_coefs * (0.5 + 0.5 / self.ws.K)
