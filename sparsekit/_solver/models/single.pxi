# Naive updates on a float32 copy of the active columns, which halves the traffic that bounds their speed.
#
# Only steps lose digits, so their errors shrink with them, as in iterative refinement.
#
# Uses: costs/units.pxi, costs/models.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi,
# Uses: models/gram.pxi, models/residual.pxi, models/single_columns.pxi

cimport cython
from libc.math cimport sqrt

from sparsekit._core.buffers cimport zero
from sparsekit._core.vector cimport merge_single
from sparsekit.families._loss cimport Loss
from sparsekit.penalties._compiled cimport JACOBI_ORDER

# These were chosen by hand.
cdef double LEAST_RELATIVE_WEIGHT = 1e-12  # smaller weights are raised to it, to keep clear of subnormal numbers
cdef double TYPICAL_STEP = 1e-4            # of eta, over its natural size
cdef double DIAGONAL_SAFETY = 4            # times the precision: keeps a block's Hessian above the true one


@cython.final
cdef class SingleModel(ResidualModel):
    """Everything in float32 is scaled to about 1: columns by `scales`, weights by `top_weight` and eta by `unit`.

    A lane holds D e, with shape (K, stride). The *image* of a direction z is X z, with the same shape.
    """

    cdef SingleColumns singles
    cdef Py_ssize_t stride      # the padded length of one response
    cdef Py_ssize_t length      # that of all K
    cdef double top_weight
    cdef double unit
    cdef const float** copy_of  # the column of each active coefficient, and
    cdef double* scales         # what it was divided by
    cdef float* weights         # D
    cdef float* initial         # lane 0 at the last `load`
    cdef float* present         # the lanes
    cdef const float** responses  # the K rows of each lane

    cdef float* images          # of the coupled directions
    cdef const float** image_starts
    cdef double* image_norms    # what each was divided by
    cdef float* panel           # H times the images that are being coupled
    cdef const float** panel_starts

    def __init__(self, WorkingSet ws, Loss loss):
        super().__init__(ws, loss)
        self.singles = SingleColumns(ws.columns)
        self.precision = SINGLE_PRECISION
        self.is_rough = True
        self.stride = self.singles.stride
        self.length = loss.K * self.stride
        self.reserve(&self.weights, 2 * self.length, sizeof(float))
        self.initial = self.weights + self.length
        self.reserve(&self.panel_starts, COUPLED_AT_ONCE, sizeof(float*))

    cdef Py_ssize_t columns_held(self) noexcept nogil:
        return self.singles.count

    cdef int refresh(self, const double* eta) except -1 nogil:
        ResidualModel.refresh(self, eta)
        cdef const double* diagonal = self.bound(0)
        cdef Py_ssize_t i, k
        cdef double weight
        cdef double top = SMALLEST_WEIGHT
        cdef double mass = SMALLEST_WEIGHT
        for i in range(self.size):
            top = max(top, diagonal[i])
        cdef double inverse = 1 / top
        for k in range(self.ws.K):
            mass += self.total[k]
            for i in range(self.n):
                weight = diagonal[k * self.n + i]
                weight = max(weight * inverse, LEAST_RELATIVE_WEIGHT) if weight > 0 else 0
                self.weights[k * self.stride + i] = <float>weight
        self.top_weight = top
        self.unit = (self.ws.blocks[0].unit or 1) * TYPICAL_STEP / mass
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef double cost = CALL + SINGLE_SHARE * self.n
        self.reserve(&self.copy_of, self.ws.n_coefs, sizeof(float*))
        self.doubles(&self.scales, self.ws.n_coefs)
        self.pass_cost = cost * self.ws.n_active_coefs
        self.refresh_cost = ROW_REFRESH * self.size
        self.singles.admit(self.ws.active_columns)
        for i in range(self.ws.n_active):
            block = self.ws.blocks + self.ws.active[i].block
            self.refresh_cost += block_refresh_cost(cost * block.size, 1, block.size, self.ws.K)
            for j in range(block.start, block.start + block.size):
                self.copy_of[j] = self.singles.copy_of[self.ws.column[j]]
                self.scales[j] = self.singles.norms[self.ws.column[j]]
        self.choose_lanes(SINGLE_SHARE * self.size, self.ws.columns.threads)
        self.reserve(&self.present, (self.n_lanes + 1) * self.length, sizeof(float))
        self.reserve(&self.responses, (self.n_lanes + 1) * self.ws.K, sizeof(float*))
        for i in range((self.n_lanes + 1) * self.ws.K):
            self.responses[i] = self.present + i * self.stride
        return QuadraticModel.prepare(self)

    cdef inline FloatVectors columns_from(self, Py_ssize_t coefficient) noexcept nogil:
        """Return the copies of the columns of the active coefficients from this one on."""
        return <FloatVectors>self.copy_of + coefficient

    cdef inline bint has_one_response(self, const Block* block) noexcept nogil:
        return self.ws.K == 1 or block.size == 1 or self.ws.response[block.start] == self.ws.response[block.start + 1]

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        cdef Py_ssize_t i, j, k
        cdef Py_ssize_t start = self.ws.blocks[b].start
        cdef Py_ssize_t order = self.ws.blocks[b].size // copies
        cdef Py_ssize_t K = self.ws.responses_of(self.ws.blocks + b) // copies
        cdef double entry
        zero(order * order, out)
        for k in range(K):
            sk_single_gram(self.stride, order // K, self.columns_from(start + k), K * copies,
                           self.weights + self.ws.response[start + k] * self.stride, out + k * (order + 1),
                           K * order, K)
        if order > JACOBI_ORDER:  # smaller blocks may be on other threads
            self.work.poll(<double>self.n * order * order)
        for i in range(order):
            for j in range(i + 1):
                entry = out[i * order + j] * self.top_weight
                entry = entry * self.scales[start + i * copies] * self.scales[start + j * copies]
                out[i * order + j] = entry
                out[j * order + i] = entry
            out[i * order + i] *= 1 + DIAGONAL_SAFETY * self.precision
        return 0

    cdef void load(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k
        if state == NULL:
            zero_floats(self.length, self.initial)
        else:
            for k in range(self.ws.K):
                sk_narrow(self.n, 1 / (self.top_weight * self.unit), state + k * self.n, self.initial + k * self.stride)
        copy_floats(self.length, self.initial, self.present)

    cdef int store(self, double* state) except -1 nogil:
        cdef Py_ssize_t k, at
        for k in range(self.ws.K):
            at = k * self.stride
            sk_unweight(self.n, self.unit, self.present + at, self.initial + at, self.weights + at,
                        state + self.size + k * self.n)
        return self.hessian.apply(state + self.size, state)

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t i
        cdef Py_ssize_t start = block.start
        cdef Py_ssize_t size = block.size
        cdef Py_ssize_t K = self.ws.K
        cdef const float** responses = self.responses + lane * K
        cdef double unit = self.top_weight * self.unit
        if self.has_one_response(block):
            sk_single_dots(self.stride, size, self.columns_from(start), responses[self.ws.response[start]], out)
        else:
            for i in range(size // K):
                sk_single_dots(self.stride, K, <FloatVectors>responses, self.copy_of[start + i * K], out + i * K)
        for i in range(size):
            out[i] *= unit * self.scales[start + i]

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        self.add_block(b, delta, 1 / self.unit, self.weights, self.present + lane * self.length, ahead, lane)

    cdef void add_block(self, Py_ssize_t b, const double* delta, double scale, const float* weights, float* target,
                        Py_ssize_t ahead, int lane) noexcept nogil:
        """Add scale * weights * X delta to the target, where NULL weights are ones."""
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t i, at
        cdef const float* following = self.copy_of[self.ws.blocks[ahead].start]
        cdef double* amounts = self.scratch + lane * self.scratch_size
        if not has_nonzero(block.size, delta):
            return
        for i in range(block.size):
            amounts[i] = delta[i] * scale * self.scales[block.start + i]
        # The kernel takes a run of coefficients that belong to one response.
        cdef Py_ssize_t run = block.size if self.has_one_response(block) else 1
        i = 0
        while i < block.size:
            at = self.ws.response[block.start + i] * self.stride
            sk_single_move(self.stride, run, self.columns_from(block.start + i), amounts + i,
                           weights + at if weights else self.singles.ones, target + at, following)
            i += run

    cdef void open_lane(self, int lane) noexcept nogil:
        copy_floats(self.length, self.present, self.present + lane * self.length)

    cdef double merge_lanes(self) noexcept nogil:
        cdef double overlap = 0
        cdef Py_ssize_t lane
        for lane in range(2, self.n_lanes + 1):
            overlap += merge_single(self.length, self.present, self.present + lane * self.length, self.weights,
                                    self.present + self.length)
        return overlap * self.unit * self.top_weight * self.unit

    cdef void adopt_lanes(self) noexcept nogil:
        copy_floats(self.length, self.present + self.length, self.present)

    cdef void redirect(self, const Direction* directions, const double* entries, Py_ssize_t i) noexcept nogil:
        """Find the direction's image."""
        cdef Py_ssize_t j, b = directions[i].block
        cdef const double* values = entries + directions[i].offset
        cdef float* image = self.images + i * self.length
        cdef double square = 0
        for j in range(self.ws.blocks[b].size):
            square += (values[j] * self.scales[self.ws.blocks[b].start + j]) ** 2
        self.image_norms[i] = sqrt(square) or 1
        zero_floats(self.length, image)
        self.add_block(b, values, 1 / self.image_norms[i], NULL, image, b, 0)

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            if kept[i] != i:
                copy_floats(self.length, self.images + kept[i] * self.length, self.images + i * self.length)
                self.image_norms[i] = self.image_norms[kept[i]]

    cdef inline bint reads_images(self, double directions) noexcept nogil:
        return worth_reading_images(directions, self.ws.n_active_coefs, self.ws.K)

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        cdef Py_ssize_t i
        if not self.reads_images(count):
            QuadraticModel.add_slopes(self, directions, entries, count, out)
            return
        self.singles.products(self.length, 1, <FloatVectors>self.responses, count, <FloatVectors>self.image_starts,
                              self.products, 1)
        for i in range(count):
            out[i] += self.products[i] * (self.top_weight * self.unit * self.image_norms[i])

    cdef int move_along(self, const Direction* directions, const double* amounts, Py_ssize_t count,
                        const double* dx) except -1 nogil:
        cdef Py_ssize_t i
        if not self.reads_images(count):
            return QuadraticModel.move_along(self, directions, amounts, count, dx)
        for i in range(count):
            self.products[i] = amounts[i] * self.image_norms[i] / self.unit
        return self.singles.add_sum(self.length, count, <FloatVectors>self.image_starts, self.products, self.weights,
                                    self.present)

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        """Apply the Hessian to a panel of the new images at a time, and multiply that by the others."""
        cdef Py_ssize_t i, j, width, reached
        cdef Py_ssize_t most = max(min(<Py_ssize_t>COUPLED_AT_ONCE, count - first, COUPLED_ENTRIES // self.length), 1)
        cdef double entries_read
        self.enlarge(&self.images, count * self.length, sizeof(float))
        self.reserve(&self.image_starts, count, sizeof(float*))
        self.reserve(&self.panel, most * self.length, sizeof(float))
        self.doubles(&self.image_norms, count)
        self.doubles(&self.products, most * count)
        self.doubles(&self.vectors, 2 * self.size)
        for i in range(count):
            self.image_starts[i] = self.images + i * self.length
        while first < count:
            width = min(most, count - first)
            reached = first + width
            for i in range(first, reached):
                self.redirect(directions, entries, i)
                self.apply_frozen_hessian(self.image_starts[i], self.panel + (i - first) * self.length)
            entries_read = self.multiply_panel(directions, width, reached)
            for j in range(reached):
                for i in range(max(first, j), reached):
                    out[i + j * stride] = (self.products[i - first + j * width] * self.top_weight
                                           * self.image_norms[i] * self.image_norms[j])
            first = reached
            self.work.spend(width * (BATCHED * SINGLE_SHARE * entries_read + 6 * self.size))
        return 0

    cdef int apply_frozen_hessian(self, const float* image, float* out) except -1 nogil:
        """Write H times an image, over `top_weight`. The product itself is in float64."""
        cdef Py_ssize_t k
        cdef double* product = self.vectors + self.size
        for k in range(self.ws.K):
            sk_widen(self.n, 1, image + k * self.stride, self.vectors + k * self.n)
        self.frozen_hessian.apply(self.vectors, product)
        for k in range(self.ws.K):
            sk_narrow(self.n, 1 / self.top_weight, product + k * self.n, out + k * self.stride)
        return 0

    cdef double multiply_panel(self, const Direction* directions, Py_ssize_t width, Py_ssize_t count) noexcept nogil:
        """Set `products` to those of the panel with the first images, and return how many entries of those it read.

        It reads only the responses that an image has, and takes together a run of images that have the same ones.
        """
        cdef double entries = 0
        cdef Py_ssize_t i, first = 0, stop, skipped, n_responses
        cdef const Block* block
        while first < count:
            block = self.ws.blocks + directions[first].block
            stop = first + 1
            while stop < count and self.have_same_responses(block, self.ws.blocks + directions[stop].block):
                stop += 1
            n_responses = self.ws.responses_of(block)
            skipped = self.ws.response[block.start] * self.stride
            for i in range(width):
                self.panel_starts[i] = self.panel + i * self.length + skipped
            for i in range(first, stop):
                self.image_starts[i] += skipped
            self.singles.products(n_responses * self.stride, width, <FloatVectors>self.panel_starts, stop - first,
                                  <FloatVectors>self.image_starts + first, self.products + first * width, width)
            for i in range(first, stop):
                self.image_starts[i] -= skipped
            entries += <double>(stop - first) * n_responses * self.n
            first = stop
        return entries

    cdef inline bint have_same_responses(self, const Block* first, const Block* second) noexcept nogil:
        return (self.ws.response[first.start] == self.ws.response[second.start]
                and self.ws.responses_of(first) == self.ws.responses_of(second))

    cdef double coupling_cost(self, double directions) noexcept nogil:
        return single_coupling_cost(directions, self.size)

    cdef double subspace_cost(self, double directions) noexcept nogil:
        if not self.reads_images(directions):
            return QuadraticModel.subspace_cost(self, directions)
        return 2 * SINGLE_SHARE * directions * self.size
