# The groups that the solver has fetched, and the certificate of those that passed screening.

cdef struct Block:
    Py_ssize_t start, size  # its coefficients
    Term term
    bint disjoint           # its columns share no row, so its Hessian has a diagonal bound that is close
    bint is_centred         # it is a factor whose mean is moved to the intercept: see `keep_centred`
    double unit, noise      # the natural size of its gradient, and the rounding error in it
    double mean_norm             # the norm of its `means`
    double scale            # what its violation is divided by, at the present lambda


# A block that descent may move. Descent's vectors hold these blocks only, each from its `offset`.
cdef struct Active:
    Py_ssize_t block, offset, size


# At lambda 0 nothing else sets a scale, so gradients are measured against this share of their natural size.
cdef double UNPENALIZED_SHARE = 1e-4


@cython.final
cdef class WorkingSet(Arena):
    """Groups are *blocks* here, in order of arrival. With an intercept, block 0 is the intercept."""

    cdef readonly Columns columns
    cdef readonly Py_ssize_t K, n_blocks, n_coefs
    cdef Py_ssize_t widest, n_intercepts
    cdef bint has_disjoint, has_centred
    cdef double lam
    cdef double intercept_scale  # what descent divides the intercept's violation by
    cdef bint needs_exact_intercept  # only rounding may be left of its gradient
    cdef Block* blocks
    cdef readonly Regularizer regularizer

    # One entry for each coefficient.
    cdef Py_ssize_t* column
    cdef Py_ssize_t* response
    cdef double* means  # the column's mean before centring, in the solver's units
    cdef double* shares  # in a block that `is_centred`: the unit vector of coefficients that fits the constant 1
    cdef double* x
    cdef double* gradient

    cdef Py_ssize_t* screened
    cdef Py_ssize_t n_screened
    cdef Active* active
    cdef Py_ssize_t n_active, n_active_coefs

    # A list of distinct columns, and the place of each in it.
    cdef Py_ssize_t* listed
    cdef Py_ssize_t* place
    cdef Py_ssize_t n_listed

    cdef double* work

    def __init__(self, Columns columns, Py_ssize_t K, bint intercept, Regularizer regularizer, double unit,
                 double noise):
        """`unit` and `noise` are those of the intercept's block, whose column this adds to an empty store."""
        self.columns, self.K, self.regularizer, self.n_intercepts = columns, K, regularizer, K if intercept else 0
        columns.add_ones()
        self.make_room(1, K)
        for k in range(K):
            self.response[k] = k
        self.append(Block(0, K, Term(-1, K, 0, 0, 0, False, NULL), False, False, unit, noise, 0, 1))

    def add(self, const Py_ssize_t[:] terms, const unsigned char[:] disjoint, const Py_ssize_t[:] sizes,
            const double[:] weights, const double[:] units, const double[:] noises, const Py_ssize_t[:] column,
            const Py_ssize_t[:] response, const double[:] means):
        """Append blocks: six arrays with an entry for each block, then three with one for each coefficient."""
        cdef Py_ssize_t i
        self.make_room(self.n_blocks + sizes.shape[0], self.n_coefs + column.shape[0])
        for i in range(column.shape[0]):
            self.column[self.n_coefs + i], self.response[self.n_coefs + i] = column[i], response[i]
            self.means[self.n_coefs + i] = means[i]
        for i in range(sizes.shape[0]):
            mean_norm = sqrt(short_dot(sizes[i], self.means + self.n_coefs, self.means + self.n_coefs))
            self.append(Block(self.n_coefs, sizes[i], Term(terms[i], sizes[i], weights[i], 0, 0, False, NULL),
                              disjoint[i], False, units[i], noises[i], mean_norm, 1))

    cdef int make_room(self, Py_ssize_t blocks, Py_ssize_t coefs) except -1:
        self.reserve(&self.blocks, blocks, sizeof(Block))
        self.reserve(&self.active, blocks, sizeof(Active))
        self.indices(&self.screened, blocks)
        self.indices(&self.column, coefs)
        self.indices(&self.response, coefs)
        self.doubles(&self.means, coefs)
        self.doubles(&self.x, coefs)
        self.doubles(&self.gradient, coefs)
        self.indices(&self.listed, self.columns.count)
        self.indices(&self.place, self.columns.count)
        return 0

    cdef int append(self, Block block) except -1:
        self.blocks[self.n_blocks] = block
        self.regularizer.adopt(&self.blocks[self.n_blocks].term)
        self.n_blocks, self.n_coefs = self.n_blocks + 1, self.n_coefs + block.size
        self.widest, self.has_disjoint = max(self.widest, block.size), self.has_disjoint or block.disjoint
        return self.doubles(&self.work, self.widest)

    def keep_centred(self, Py_ssize_t b, const double[:] shares):
        """Keep a block at right angles to these coefficients of its columns, which have norm 1 and fit a constant.

        Its norm is then the spread of its fit. A convex penalty sees to that itself, but one that is flat does not.
        """
        cdef Block* block = self.blocks + b
        cdef Py_ssize_t j, K = self.responses_of(block)
        self.doubles(&self.shares, self.n_coefs)
        for j in range(block.size):
            self.shares[block.start + j] = shares[j // K]
        block.is_centred = self.has_centred = True

    cdef void move_mean(self, const Block* block, double* x, double* intercepts, double* dx,
                        double* intercept_steps) noexcept nogil:
        """Move the mean of a block's fit to any intercepts, and add the same changes to a step unless that is NULL."""
        cdef Py_ssize_t j, k, response, K = self.responses_of(block)
        cdef const double* shares = self.shares + block.start
        cdef double mean
        for k in range(K):
            mean = 0
            for j in range(block.size // K):
                mean += shares[j * K + k] * x[j * K + k]
            for j in range(block.size // K):
                x[j * K + k] -= mean * shares[j * K + k]
                if dx:
                    dx[j * K + k] -= mean * shares[j * K + k]
            if self.n_intercepts:
                response = self.response[block.start + k]
                intercepts[response] += mean
                if dx:
                    intercept_steps[response] += mean

    def restrict_to(self, const Py_ssize_t[:] blocks):
        """Choose the blocks that the next solve considers, besides the intercept; the others stay at zero."""
        cdef Py_ssize_t i, first = self.n_intercepts > 0
        self.n_screened, self.screened[0] = first + blocks.shape[0], 0
        for i in range(blocks.shape[0]):
            self.screened[first + i] = blocks[i]

    cdef void set_lambda(self, double lam, double tol) noexcept nogil:
        cdef Py_ssize_t i
        cdef Block* block
        cdef double strength
        self.lam, self.intercept_scale = lam, INFINITY
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            strength = block.scale = lam * block.term.weight
            self.regularizer.set_lambda(&block.term, lam)
            if block.term.threshold == 0:
                block.scale = min(strength or lam, block.unit) if lam > 0 else UNPENALIZED_SHARE * block.unit
                block.scale = max(block.scale, block.noise / tol, 1e-300)
            # The intercept's gradient enters every group's certificate, times that group's column means.
            if lam > 0 and 3 * block.mean_norm * self.intercept_scale > block.scale:
                self.intercept_scale = block.scale / (3 * block.mean_norm)
        self.needs_exact_intercept = self.n_intercepts > 0 and self.intercept_scale * tol < self.blocks[0].noise
        self.intercept_scale = min(max(self.intercept_scale, self.blocks[0].noise / tol, 1e-300), self.blocks[0].scale)

    cdef inline void list_columns(self, Py_ssize_t b) noexcept nogil:
        """Add a block's columns to the list, which setting n_listed to 0 empties."""
        cdef Py_ssize_t j, count = self.n_listed, start = self.blocks[b].start
        cdef Py_ssize_t first = self.column[start], last = self.column[start + self.blocks[b].size - 1]
        cdef Py_ssize_t* listed = self.listed
        cdef Py_ssize_t* place = self.place
        if place[first] >= count or listed[place[first]] != first:  # a group's columns are adjacent, and go together
            for j in range(first, last + 1):
                listed[count + j - first], place[j] = j, count + j - first
            self.n_listed = count + last + 1 - first

    cdef void list_active(self) noexcept nogil:
        cdef Py_ssize_t i
        self.n_listed = 0
        for i in range(self.n_active):
            self.list_columns(self.active[i].block)

    cdef void list_screened(self) noexcept nogil:
        cdef Py_ssize_t i
        self.n_listed = 0
        for i in range(self.n_screened):
            self.list_columns(self.screened[i])

    cdef int list_near(self, double margin, Py_ssize_t most) except -1 nogil:
        """Add to the list, up to that length, the screened blocks that are within `margin` of their threshold."""
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if self.n_listed + block.size // self.K <= most and not self.regularizer.stays_zero(
                    &block.term, self.gradient + block.start, margin):
                self.list_columns(self.screened[i])
        return 0

    cdef Py_ssize_t responses_of(self, const Block* block) noexcept nogil:
        return 1 if self.response[block.start] == self.response[block.start + block.size - 1] else self.K

    cdef void level_directions(self, const Block* block, double* out) noexcept nogil:
        """For each of the block's responses, the unit vector that raises all of its levels alike. `out` is zero."""
        cdef Py_ssize_t j, k, K = self.responses_of(block)
        cdef double factor, square = 0
        for j in range(block.size // K):
            factor = self.columns.at[self.column[block.start + j * K]].factor
            square += 1 / (factor * factor) if factor != 0 else 0
        for j in range(block.size // K):
            factor = self.columns.at[self.column[block.start + j * K]].factor
            for k in range(K if factor != 0 else 0):
                out[k * block.size + j * K + k] = 1 / (factor * sqrt(square))

    cdef double listed_cost(self) noexcept nogil:
        """Of one product with each listed column."""
        cdef double cost = 0
        cdef Py_ssize_t i
        for i in range(self.n_listed):
            cost += column_cost(self.columns.at + self.listed[i])
        return cost

    cdef double penalty(self, const double* x) noexcept nogil:
        cdef double result = 0
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if block.size > 1 or x[block.start] != 0:
                result += self.regularizer.value(&block.term, x + block.start)
        return result

    cdef double intercept_gradient(self, Py_ssize_t k) noexcept nogil:
        """The gradient in response k's intercept, less its rounding error."""
        return copysign(max(fabs(self.gradient[k]) - self.blocks[0].noise, 0), self.gradient[k])

    cdef double certificate(self) except -1 nogil:
        """The largest scaled violation among the screened blocks, for the columns as the caller gave them."""
        cdef double worst = 0
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef const double* gradient
        cdef bint intercept_is_off = False
        for i in range(self.n_intercepts if self.lam > 0 else 0):
            intercept_is_off |= self.intercept_gradient(i) != 0
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            gradient = self.gradient + block.start
            if intercept_is_off:
                for j in range(block.size):
                    self.work[j] = gradient[j] + self.means[block.start + j] * self.intercept_gradient(
                        self.response[block.start + j])
                gradient = self.work
            worst = max(worst, self.regularizer.violation(&block.term, self.x + block.start, gradient, block.scale))
        return worst

    cdef int choose_active(self, double margin) except -1 nogil:
        """Make active the screened blocks that are not zero, or are within `margin` of their threshold."""
        cdef Py_ssize_t i
        cdef const Block* block
        cdef const double* x
        self.n_active = self.n_active_coefs = 0
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            x = self.x + block.start
            if short_dot(block.size, x, x) == 0 and self.regularizer.stays_zero(
                    &block.term, self.gradient + block.start, margin):
                continue
            self.active[self.n_active] = Active(self.screened[i], self.n_active_coefs, block.size)
            self.n_active += 1
            self.n_active_coefs += block.size
        return 0

    cdef Py_ssize_t count_nonzero(self, const double* x) noexcept nogil:
        """Among the screened blocks."""
        cdef Py_ssize_t i, count = 0
        cdef const Block* block
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            count += short_dot(block.size, x + block.start, x + block.start) != 0
        return count

    cdef int thin_active(self, double margin) except -1 nogil:
        """If too many zero blocks are active, keep those furthest over their thresholds. Returns whether it did."""
        cdef Py_ssize_t _, rank = self.columns.n * self.K
        if self.regularizer.has_faces or not self.regularizer.is_convex or self.n_active <= most_active(0, rank):
            return False
        cdef double most = most_active(self.count_nonzero(self.x), rank), excess = 0.01, low = margin
        if self.n_active <= most:
            return False
        while self.n_active > most and excess < 1e3:
            low, margin, excess = margin, margin - excess, 2 * excess
            self.choose_active(margin)
        for _ in range(4):
            self.choose_active((low + margin) / 2)
            low, margin = ((low + margin) / 2, margin) if self.n_active > most else (low, (low + margin) / 2)
        self.choose_active(low)  # never fewer, or a tie could leave out all that violate
        return True

    cdef int make_feasible(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef const Block* block
        if not (self.regularizer.has_faces or self.has_centred):
            return 0
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if block.is_centred:
                self.move_mean(block, self.x + block.start, self.x, NULL, NULL)
            if block.term.has_faces:
                self.regularizer.make_feasible(&block.term, self.x + block.start, self.work)
        return 0
