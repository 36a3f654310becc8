# Covariance updates: the model keeps its Hessian as a matrix, and its state is the change in gradient.

cdef Py_ssize_t POWERS = 3
cdef double LOOKAHEAD = 0.25  # blocks this near their threshold are expected to leave zero before the next refresh


cdef double cost_by_rows(CrossProducts cross, Hessian hessian, Py_ssize_t width, const Py_ssize_t* listed,
                         Py_ssize_t count) noexcept nogil:
    if not (hessian.is_diagonal or hessian.is_pairwise or (cross.may_round and width == 1)):
        return INFINITY
    return cross.cost(listed, count) * (width * (width - 1) // 2 if hessian.is_pairwise else width)


cdef double cost_by_columns(Model model, Py_ssize_t width, const Py_ssize_t* listed, Py_ssize_t first,
                            Py_ssize_t count) noexcept nogil:
    cdef double reading = 0, result = 0
    cdef Py_ssize_t j
    for j in range(count):
        reading += column_cost(model.ws.columns.at + listed[j])
        if j >= first:
            result += BATCHED * reading + (6 + model.product_cost) * model.ws.columns.n
    return max(result * width * width, reading)


cdef void mirror(Py_ssize_t order, double* square, Py_ssize_t stride) noexcept nogil:
    """Copy the entries [i, j] with j < i to [j, i], a few lines at a time."""
    cdef Py_ssize_t i, j, band
    for band in range((order + 7) // 8):
        for j in range(min(8 * band + 8, order)):
            for i in range(max(8 * band, j + 1), min(8 * band + 8, order)):
                square[j * stride + i] = square[i * stride + j]


cdef class GramModel(Model):
    """The state has one copy of the matrix's lines for each response that shares them."""

    cdef Py_ssize_t width      # lines for each column: K if responses interact, else 1
    cdef Py_ssize_t n_columns, lines, capacity
    cdef Py_ssize_t* columns   # the admitted ones, in order
    cdef Py_ssize_t* slot      # one more than each column's place among them; 0 if not admitted
    cdef Py_ssize_t* line      # of each coefficient whose column is admitted, and
    cdef Py_ssize_t* place     # its entry in the state
    cdef Py_ssize_t* position  # the same for each active coefficient
    cdef Py_ssize_t* addresses
    cdef double* queued        # for each of the `n_queued` addresses, an amount for each copy
    cdef Py_ssize_t n_queued
    cdef double* gram
    cdef double* images
    cdef double* products
    cdef CrossProducts cross
    cdef PackedProducts packed
    cdef double* eta  # at the last refresh, if the Hessian couples rows

    def __init__(self, WorkingSet ws, Loss loss):
        super().__init__(ws, loss)
        self.width, self.keeps_gradient = ws.K // self.copies, True
        self.cross, self.packed = CrossProducts(ws.columns), PackedProducts(ws.columns)

    cdef int refresh(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n_columns):
            self.slot[self.columns[j]] = 0
        self.n_columns = self.lines = 0
        self.frozen = self.is_rough = False
        if not (self.hessian.is_diagonal or self.hessian.is_pairwise):
            self.doubles(&self.eta, self.hessian.size)
            copy(self.hessian.size, eta, self.eta)
        return Model.refresh(self, eta)

    cdef int admit_listed(self) except -1 nogil:
        """Extend the matrix to the working set's listed columns."""
        cdef Py_ssize_t i, j, first = self.n_columns, old_lines = self.lines, old_capacity = self.capacity
        self.indices(&self.slot, self.ws.columns.count)
        self.indices(&self.columns, self.ws.columns.count)
        for i in range(self.ws.n_listed):
            j = self.ws.listed[i]
            if not self.slot[j]:
                self.columns[self.n_columns], self.slot[j] = j, self.n_columns + 1
                self.n_columns += 1
        self.lines = self.n_columns * self.width
        self.state_size = self.lines * self.copies
        if self.lines > self.capacity:
            self.capacity = (self.lines * 4 // 3 + 16) // 16 * 16 + 8  # not a power of two, which caches dislike
            with gil:
                fits_in_memory(f"a Gram matrix of {self.lines} columns", 12.0 * self.capacity * self.capacity,
                               "raise min_ratio or the smallest lambda")
            self.enlarge(&self.gram, self.capacity * self.capacity, sizeof(double))
            restride(self.gram, old_lines, old_capacity, self.capacity)
        if self.n_columns > first:
            self.fill(first)
        self.doubles(&self.working, self.state_size)
        self.indices(&self.addresses, self.lines)
        self.doubles(&self.queued, self.state_size)
        self.indices(&self.line, self.ws.n_coefs)
        self.indices(&self.place, self.ws.n_coefs)
        for i in range(self.ws.n_coefs):
            j = self.slot[self.ws.column[i]] - 1
            self.line[i] = j * self.width + (self.ws.response[i] if self.width > 1 else 0)
            self.place[i] = self.line[i] + (self.ws.response[i] * self.lines if self.copies > 1 else 0)
        return 0

    cdef int fill(self, Py_ssize_t first) except -1 nogil:
        """Compute the lines of the admitted columns from `first` on."""
        cdef double by_rows = cost_by_rows(self.cross, self.hessian, self.width, self.columns, self.n_columns)
        if by_rows < cost_by_columns(self, self.width, self.columns, first, self.n_columns):
            self.fill_by_rows()
            return self.spend(by_rows)
        cdef const double* weights = &self.hessian.diagonal[0]
        if self.width == 1 and self.hessian.is_diagonal and self.packed.serves(
                self.columns, first, self.n_columns, weights):
            self.packed.extend(self.columns, first, self.n_columns, weights, self.gram, self.capacity)
            return self.spend(cost_by_columns(self, 1, self.columns, first, self.n_columns) / 4)
        return self.fill_by_columns(first)

    cdef int fill_by_rows(self) except -1 nogil:
        """Compute every line, from the columns' products under each vector of weights that makes up the Hessian."""
        cdef Py_ssize_t i, j, k, other, n = self.ws.columns.n, width = self.width, stride = self.capacity
        cdef double* corner
        self.doubles(&self.images, n if self.hessian.is_pairwise else 0)
        self.doubles(&self.products, self.n_columns)
        for i in range(self.lines if width > 1 else 0):
            zero(self.lines, self.gram + i * stride)
        for k in range(width):
            for other in range(k if self.hessian.is_pairwise else 1):
                if self.hessian.is_pairwise:
                    self.hessian.pair_weights(k, other, self.images)
                self.cross.compute(self.columns, self.n_columns,
                                   self.images if self.hessian.is_pairwise else &self.hessian.diagonal[k * n])
                for j in range(self.n_columns):
                    self.cross.read_line(j, self.products)
                    for i in range(j + 1):
                        corner = self.gram + (j * stride + i) * width
                        if not self.hessian.is_pairwise:
                            corner[k * (stride + 1)] = self.products[i]
                            continue
                        corner[k * (stride + 1)] += self.products[i]
                        corner[other * (stride + 1)] += self.products[i]
                        corner[k * stride + other] = corner[other * stride + k] = -self.products[i]
        self.precision, self.is_rough = 1e-7 if self.cross.single else 1e-13, self.cross.single or self.eta != NULL
        mirror(self.lines, self.gram, stride)
        return self.tighten_bound() if self.eta else 0

    cdef int tighten_bound(self) except -1 nogil:
        """The matrix is of the diagonal bound D. Take off Nystrom's approximation of D - H, which leaves it above H.

        For the Cox loss, D - H is small except on vectors that vary with the time at risk, as powers of eta do.
        """
        cdef Py_ssize_t i, j, power, n = self.ws.columns.n
        cdef const double* diagonal = &self.hessian.diagonal[0]
        cdef double size, mean = dot(n, diagonal, self.eta) / total(n, diagonal)
        self.doubles(&self.images, 2 * POWERS * n)
        cdef double* probe
        cdef double* image
        for power in range(POWERS):
            probe, image = self.images + 2 * power * n, self.images + (2 * power + 1) * n
            for i in range(n):
                probe[i] = probe[i - 2 * n] * (self.eta[i] - mean) if power else 1
            for j in range(power):
                axpy(n, -dot(n, self.images + (2 * j + 1) * n, probe), self.images + 2 * j * n, probe)
            self.hessian.apply(probe, image)
            size = 0
            for i in range(n):
                size += diagonal[i] * probe[i] * probe[i]
                image[i] = diagonal[i] * probe[i] - image[i]
            if not dot(n, probe, image) > 1e-3 * size:
                break
            size = 1 / sqrt((1 + 1e-6) * dot(n, probe, image))
            for i in range(2 * n):
                probe[i] *= size
            self.ws.columns.dots(self.columns, self.n_columns, image, 1, self.products)
            for j in range(self.n_columns):
                axpy(self.lines, -self.products[j], self.products, self.gram + j * self.capacity)
        return 0

    cdef int fill_by_columns(self, Py_ssize_t first) except -1 nogil:
        """Apply the Hessian to a panel of the new columns at a time, and multiply that by the others."""
        cdef Py_ssize_t n = self.ws.columns.n, K = self.ws.K, width = self.width, line = first * width
        cdef Py_ssize_t batch = max(PANEL // width, 1), count, reached, c, j, k
        cdef double entry
        self.doubles(&self.images, (batch * width + 2 * K) * n)
        self.doubles(&self.products, self.n_columns * batch * width)
        cdef double* plain = self.images + (batch * width + K) * n
        while line < self.lines:
            count = min(batch, self.lines - line)
            for c in range(count):
                zero(K * n if K > 1 else 0, plain)
                self.ws.columns.read(self.columns[(line + c) // width], plain + (line + c) % width * n)
                self.hessian.apply(plain, self.images + c * width * n)
            reached = (line + count - 1) // width + 1
            self.ws.columns.dots(self.columns, reached, self.images, count * width, self.products)
            for j in range(reached):
                for c in range(count):
                    for k in range(width):
                        entry = self.products[(j * count + c) * width + k]
                        self.gram[(line + c) * self.capacity + j * width + k] = entry
                        self.gram[(j * width + k) * self.capacity + line + c] = entry
            self.spend(BATCHED * n * reached * count * width)
            line += count
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j, start
        self.indices(&self.position, self.ws.n_active_coefs)
        self.ws.list_active()
        self.indices(&self.slot, self.ws.columns.count)
        for i in range(self.ws.n_listed):
            if not self.slot[self.ws.listed[i]]:  # the reading of X that this takes may as well serve those to come
                self.ws.list_near(LOOKAHEAD, min(2 * self.ws.n_listed + 8, LARGEST_ORDER // self.width))
                break
        self.admit_listed()
        for i in range(self.ws.n_active):
            start = self.ws.blocks[self.ws.active[i].block].start
            for j in range(self.ws.active[i].size):
                self.position[self.ws.active[i].offset + j] = self.place[start + j]
        self.pass_cost = <double>self.ws.n_active_coefs * self.lines
        if self.hessian is not None:
            self.refresh_cost = min(cost_by_rows(self.cross, self.hessian, self.width, self.columns, self.n_columns),
                                    cost_by_columns(self, self.width, self.columns, 0, self.n_columns))
        return Model.prepare(self)

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        cdef Py_ssize_t i, j, start = self.ws.blocks[b].start, d = self.ws.blocks[b].size // copies
        cdef const double* line
        for i in range(d):
            line = self.gram + self.line[start + i * copies] * self.capacity
            for j in range(d):
                out[i * d + j] = line[self.line[start + j * copies]]
        return 0

    cdef int block_diagonal(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        """Gershgorin's bound, which is exact where the Hessian is diagonal."""
        cdef Py_ssize_t i, j, start = self.ws.blocks[b].start, d = self.ws.blocks[b].size // copies
        cdef const double* line
        for i in range(d):
            line, out[i] = self.gram + self.line[start + i * copies] * self.capacity, 0
            for j in range(d):
                out[i] += fabs(line[self.line[start + j * copies]])
        return 0

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        cdef const Py_ssize_t* place = self.place + self.ws.blocks[b].start
        cdef Py_ssize_t j
        for j in range(self.ws.blocks[b].size):
            out[j] = self.working[place[j]]

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        cdef Py_ssize_t j, start = self.ws.blocks[b].start, size = self.ws.blocks[b].size, d = size, copies = 1
        cdef double* target = self.working + self.place[start] - self.line[start]
        for j in range(size):
            if delta[j] != 0:
                break
        else:
            return
        if size > 1 and self.line[start] == self.line[start + 1]:
            d, copies = size // self.copies, self.copies
        if d == 1:
            outer(self.lines, copies, delta, self.gram + self.line[start] * self.capacity, target)
            return
        for j in range(d):
            self.addresses[j] = <Py_ssize_t>(self.gram + self.line[start + j * copies] * self.capacity)
        add_lines(self.lines, d, self.addresses, delta, copies, target)

    cdef void queue(self, Py_ssize_t b, const double* delta) noexcept nogil:
        """A move that may wait until `flush`, since many lines at once are quicker to add than one at a time."""
        cdef Py_ssize_t j, start = self.ws.blocks[b].start, size = self.ws.blocks[b].size, copies = self.copies
        if copies > 1 and (size == 1 or self.line[start] != self.line[start + 1]):
            self.flush()
            self.move(b, delta, b, 0)
            return
        for j in range(size):
            if delta[j] != 0:
                break
        else:
            return
        for j in range(size):
            self.queued[self.n_queued * copies + j] = delta[j]
        j = 0
        while j < size:
            self.addresses[self.n_queued] = <Py_ssize_t>(self.gram + self.line[start + j] * self.capacity)
            self.n_queued, j = self.n_queued + 1, j + copies

    cdef void flush(self) noexcept nogil:
        if self.n_queued:
            add_lines(self.lines, self.n_queued, self.addresses, self.queued, self.copies, self.working)
        self.n_queued = 0

    cdef void move_all(self, const double* dx) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.ws.n_active):
            self.queue(self.ws.active[i].block, dx + self.ws.active[i].offset)
        self.flush()

    cdef double inner(self, Step first, Step second) noexcept nogil:
        cdef double even = 0, odd = 0
        cdef Py_ssize_t i, size = self.ws.n_active_coefs
        for i in range(0, size - 1, 2):
            even += first.dx[i] * second.state[self.position[i]]
            odd += first.dx[i + 1] * second.state[self.position[i + 1]]
        return even + odd + (first.dx[size - 1] * second.state[self.position[size - 1]] if size & 1 else 0)

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef double slope
        for i in range(count):
            block, slope = self.ws.blocks + directions[i].block, 0
            for j in range(directions[i].first, directions[i].stop):
                slope += entries[directions[i].offset + j] * self.working[self.place[block.start + j]]
            out[i] += slope

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        cdef Py_ssize_t i, j, at
        self.doubles(&self.products, count)
        for i in range(first, count):
            self.load(NULL)
            for j in range(directions[i].first, directions[i].stop):
                at = self.ws.blocks[directions[i].block].start + j
                if entries[directions[i].offset + j] != 0:
                    axpy(self.lines, entries[directions[i].offset + j], self.gram + self.line[at] * self.capacity,
                         self.working + self.place[at] - self.line[at])
            zero(i + 1, self.products)
            self.add_slopes(directions, entries, i + 1, self.products)
            for j in range(i + 1):
                out[i + j * stride] = self.products[j]
            self.spend(self.coupling_cost(count) / count)
        return 0

    cdef double coupling_cost(self, double directions) noexcept nogil:
        cdef double size = <double>self.ws.n_active_coefs / self.ws.n_active
        if directions >= self.ws.n_active_coefs * 0.9:  # most directions are coordinates
            size = 1
        return directions * (size * self.lines + self.state_size + directions * (6 + 2 * size) / 2)


cdef class GivenGramModel(GramModel):
    """The working set's columns are those of a Gram matrix that the caller gave."""

    cdef Py_ssize_t* origin

    def locate(self, const Py_ssize_t[:] indices):
        """Say which columns of that matrix the working set's are."""
        self.indices(&self.origin, indices.shape[0])
        for j in range(indices.shape[0]):
            self.origin[j] = indices[j]

    cdef int fill(self, Py_ssize_t first) except -1 nogil:
        cdef Py_ssize_t i, j, n = self.ws.columns.n
        cdef double entry
        self.doubles(&self.images, n)
        for i in range(first, self.n_columns):
            self.ws.columns.read(self.columns[i], self.images)
            for j in range(i + 1):
                entry = self.images[self.origin[self.columns[j]]]
                self.gram[i * self.capacity + j] = self.gram[j * self.capacity + i] = entry
            self.spend(n)
        return 0
