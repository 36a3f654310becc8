# The terms that the solver has fetched, the present point, and its certificate on the terms that passed screening.
#
# Uses: costs/descent.pxi, working_set/blocks.pxi, working_set/column_list.pxi

cimport cython
from libc.math cimport INFINITY, copysign, fabs

from sparsekit._core.buffers cimport Arena
from sparsekit.matrix._columns cimport Columns
from sparsekit.penalties._compiled cimport Regularizer

# The numbers in this file were chosen by hand.
# At lambda 0 nothing else sets a scale, so gradients are measured against this share of their natural size.
cdef double UNPENALIZED_SHARE = 1e-4
cdef double SMALLEST_SCALE = 1e-300  # keeps a division by a scale finite
cdef double INTERCEPT_PARTS = 3      # the intercept's error may use up one of this many parts of a group's tolerance

# The search for a margin that leaves few enough blocks active: its first and last steps, and the bisections after it.
cdef double FIRST_MARGIN_STEP = 0.01
cdef double LAST_MARGIN_STEP = 1e3
cdef int MARGIN_BISECTIONS = 4


@cython.final
cdef class WorkingSet(Arena):
    """The fetched terms, which are *blocks* here, in order of arrival. Block 0 is the intercept, used or not.

    The *screened* blocks are those that the present solve considers, and the *active* ones those that descent may move.
    `x` and `gradient` are the present point, whose entries the solver writes. All else changes only through methods.
    """

    cdef readonly Columns columns
    cdef readonly Regularizer regularizer
    cdef readonly Py_ssize_t K, n_blocks, n_coefs
    cdef Py_ssize_t n_intercepts     # K, or 0 if none is fitted
    cdef Block* blocks
    cdef Py_ssize_t widest           # the size of the largest block
    cdef bint has_disjoint, has_centred
    cdef double lam
    cdef double intercept_scale      # what descent divides the intercept's violation by
    cdef bint needs_exact_intercept  # only rounding may be left of its gradient

    # These have one entry for each coefficient.
    cdef Py_ssize_t* column
    cdef Py_ssize_t* response
    cdef double* means   # the column's mean before centring, in the solver's units
    cdef double* shares  # in a block that `is_centred`: the unit vector of coefficients that fits the constant 1
    cdef double* x
    cdef double* gradient

    cdef Py_ssize_t* screened
    cdef Py_ssize_t n_screened
    cdef ColumnList screened_columns

    cdef Active* active
    cdef Py_ssize_t n_active, n_active_coefs
    cdef ColumnList active_columns

    cdef double* scratch  # room for one block

    def __init__(self, Columns columns, Py_ssize_t K, bint intercept, Regularizer regularizer, double unit,
                 double noise):
        """Start with the intercept's block, which has this `unit` and `noise`. The store must be empty."""
        self.columns = columns
        self.regularizer = regularizer
        self.K = K
        self.n_intercepts = K if intercept else 0
        self.screened_columns = ColumnList(columns)
        self.active_columns = ColumnList(columns)
        columns.add_ones()
        self.make_room(1, K)
        for k in range(K):
            self.response[k] = k
        cdef Block block = new_block(-1, 0, K, 0)
        block.unit = unit
        block.noise = noise
        self.append(block)

    def add(self, *, const Py_ssize_t[:] terms, const unsigned char[:] disjoint, const Py_ssize_t[:] sizes,
            const double[:] weights, const double[:] units, const double[:] noises, const Py_ssize_t[:] columns,
            const Py_ssize_t[:] responses, const double[:] means):
        """Append blocks. The first six arrays have an entry for each block, and the rest one for each coefficient."""
        cdef Py_ssize_t i
        cdef Block block
        self.make_room(self.n_blocks + sizes.shape[0], self.n_coefs + columns.shape[0])
        for i in range(columns.shape[0]):
            self.column[self.n_coefs + i] = columns[i]
            self.response[self.n_coefs + i] = responses[i]
            self.means[self.n_coefs + i] = means[i]
        for i in range(sizes.shape[0]):
            block = new_block(terms[i], self.n_coefs, sizes[i], weights[i])
            block.disjoint = disjoint[i]
            block.unit = units[i]
            block.noise = noises[i]
            block.mean_norm = block_norm(block.size, self.means + block.start)
            self.append(block)

    cdef int make_room(self, Py_ssize_t blocks, Py_ssize_t coefs) except -1:
        self.reserve(&self.blocks, blocks, sizeof(Block))
        self.reserve(&self.active, blocks, sizeof(Active))
        self.indices(&self.screened, blocks)
        self.indices(&self.column, coefs)
        self.indices(&self.response, coefs)
        self.doubles(&self.means, coefs)
        self.doubles(&self.x, coefs)
        return self.doubles(&self.gradient, coefs)

    cdef int append(self, Block block) except -1:
        self.blocks[self.n_blocks] = block
        self.regularizer.adopt(&self.blocks[self.n_blocks].term)
        self.n_blocks += 1
        self.n_coefs += block.size
        self.widest = max(self.widest, block.size)
        if block.disjoint:
            self.has_disjoint = True
        return self.doubles(&self.scratch, self.widest)

    def keep_centred(self, Py_ssize_t b, const double[:] shares):
        """Keep a block at right angles to these coefficients of its columns, which have norm 1 and fit a constant.

        Its norm is then the spread of its fit. A convex penalty sees to that itself, but one that is flat does not.
        """
        cdef Block* block = self.blocks + b
        cdef Py_ssize_t j, K = self.responses_of(block)
        self.doubles(&self.shares, self.n_coefs)
        for j in range(block.size):
            self.shares[block.start + j] = shares[j // K]
        block.is_centred = True
        self.has_centred = True

    def restrict_to(self, const Py_ssize_t[:] blocks):
        """Choose the blocks that the next solve considers, besides any intercept. The others stay at zero."""
        cdef Py_ssize_t i
        cdef Py_ssize_t first = 1 if self.n_intercepts else 0
        self.screened[0] = 0
        for i in range(blocks.shape[0]):
            self.screened[first + i] = blocks[i]
        self.n_screened = first + blocks.shape[0]
        self.screened_columns.clear()
        for i in range(self.n_screened):
            self.list_block(self.screened[i], self.screened_columns)

    cdef inline void list_block(self, Py_ssize_t b, ColumnList listed) noexcept nogil:
        """Add a block's columns, which are adjacent in the store, to a list."""
        cdef const Block* block = self.blocks + b
        listed.add_group(self.column[block.start], self.column[block.start + block.size - 1])

    cdef inline Py_ssize_t responses_of(self, const Block* block) noexcept nogil:
        """Return how many responses a block has coefficients for, which is 1 or K."""
        return 1 if self.response[block.start] == self.response[block.start + block.size - 1] else self.K

    cdef void set_lambda(self, double lam, double tol) noexcept nogil:
        """Set the penalty of the screened blocks, and the scales of their violations."""
        cdef Py_ssize_t i
        cdef Block* block
        cdef double intercept_scale = INFINITY
        cdef double intercept_noise = self.blocks[0].noise
        self.lam = lam
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            self.regularizer.set_lambda(&block.term, lam)
            block.scale = violation_scale(block, lam, tol)
            # The intercept's gradient enters every group's certificate, times that group's column means.
            if lam > 0 and INTERCEPT_PARTS * block.mean_norm * intercept_scale > block.scale:
                intercept_scale = block.scale / (INTERCEPT_PARTS * block.mean_norm)
        self.needs_exact_intercept = self.n_intercepts > 0 and intercept_scale * tol < intercept_noise
        intercept_scale = max(intercept_scale, intercept_noise / tol, SMALLEST_SCALE)
        self.intercept_scale = min(intercept_scale, self.blocks[0].scale)

    cdef double penalty(self, const double* x) noexcept nogil:
        """Return the penalty of the screened blocks of x, at the present lambda."""
        cdef double result = 0
        cdef Py_ssize_t i
        cdef const Block* block
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if block.size > 1 or x[block.start] != 0:
                result += self.regularizer.value(&block.term, x + block.start)
        return result

    cdef double intercept_gradient(self, Py_ssize_t k) noexcept nogil:
        """Return the gradient in response k's intercept, less its rounding error."""
        return copysign(max(fabs(self.gradient[k]) - self.blocks[0].noise, 0), self.gradient[k])

    cdef bint intercept_is_off(self) noexcept nogil:
        """Return whether an intercept's gradient is more than rounding."""
        cdef Py_ssize_t k
        for k in range(self.n_intercepts):
            if self.intercept_gradient(k) != 0:
                return True
        return False

    cdef double certificate(self) except -1 nogil:
        """Return the largest scaled violation among the screened blocks, for the columns as the caller gave them."""
        cdef double worst = 0
        cdef Py_ssize_t i, j
        cdef const Block* block
        cdef const double* gradient
        cdef bint uncentres = self.lam > 0 and self.intercept_is_off()
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            gradient = self.gradient + block.start
            if uncentres:
                for j in range(block.size):
                    self.scratch[j] = gradient[j] + self.means[block.start + j] * self.intercept_gradient(
                        self.response[block.start + j])
                gradient = self.scratch
            worst = max(worst, self.regularizer.violation(&block.term, self.x + block.start, gradient, block.scale))
        return worst

    cdef Py_ssize_t count_nonzero(self, const double* x) noexcept nogil:
        """Return how many screened blocks of x are not zero."""
        cdef Py_ssize_t i, count = 0
        cdef const Block* block
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if not is_zero(block.size, x + block.start):
                count += 1
        return count

    cdef int choose_active(self, double margin) except -1 nogil:
        """Make active the screened blocks that are not zero, or are within `margin` of their threshold."""
        cdef Py_ssize_t i
        cdef const Block* block
        self.n_active = 0
        self.n_active_coefs = 0
        self.active_columns.clear()
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if is_zero(block.size, self.x + block.start) and self.regularizer.stays_zero(
                    &block.term, self.gradient + block.start, margin):
                continue
            self.active[self.n_active] = Active(self.screened[i], self.n_active_coefs, block.size)
            self.n_active += 1
            self.n_active_coefs += block.size
            self.list_block(self.screened[i], self.active_columns)
        return 0

    cdef int thin_active(self, double margin) except -1 nogil:
        """If that margin made too many zero blocks active, keep the furthest over their thresholds and return True."""
        cdef Py_ssize_t rank = self.columns.n * self.K
        if self.regularizer.has_faces or not self.regularizer.is_convex or self.n_active <= most_active(0, rank):
            return False
        cdef double most = most_active(self.count_nonzero(self.x), rank)
        if self.n_active <= most:
            return False
        # The margin `wide` leaves too many blocks active, and `narrow` is lowered until it does not.
        cdef double middle
        cdef double wide = margin
        cdef double narrow = margin
        cdef double step = FIRST_MARGIN_STEP
        cdef int _
        while self.n_active > most and step < LAST_MARGIN_STEP:
            wide = narrow
            narrow -= step
            step *= 2
            self.choose_active(narrow)
        for _ in range(MARGIN_BISECTIONS):
            middle = (wide + narrow) / 2
            self.choose_active(middle)
            if self.n_active > most:
                wide = middle
            else:
                narrow = middle
        self.choose_active(wide)  # with `narrow`, a tie could leave out all that violate
        return True

    cdef int make_feasible(self) except -1 nogil:
        """Move x to meet the constraints, and centre the factors that are kept so."""
        cdef Py_ssize_t i
        cdef const Block* block
        if not (self.regularizer.has_faces or self.has_centred):
            return 0
        for i in range(self.n_screened):
            block = self.blocks + self.screened[i]
            if block.is_centred:
                self.move_mean(block, block.start, self.x, NULL)
            if block.term.has_faces:
                self.regularizer.make_feasible(&block.term, self.x + block.start, self.scratch)
        return 0

    cdef void move_mean(self, const Block* block, Py_ssize_t offset, double* x, double* dx) noexcept nogil:
        """Move the mean of a block's fit to any intercepts, and add the same changes to dx unless that is NULL.

        Both vectors begin with the intercepts, and hold the block from `offset`.
        """
        cdef Py_ssize_t j, k, response, K = self.responses_of(block)
        cdef const double* shares = self.shares + block.start
        cdef double mean
        for k in range(K):
            mean = 0
            for j in range(block.size // K):
                mean += shares[j * K + k] * x[offset + j * K + k]
            for j in range(block.size // K):
                x[offset + j * K + k] -= mean * shares[j * K + k]
                if dx:
                    dx[offset + j * K + k] -= mean * shares[j * K + k]
            if self.n_intercepts:
                response = self.response[block.start + k]
                x[response] += mean
                if dx:
                    dx[response] += mean


cdef inline double violation_scale(const Block* block, double lam, double tol) noexcept nogil:
    """Return what a block's violation is divided by, once its term has been set to this lambda."""
    cdef double scale, strength = lam * block.term.weight
    if block.term.threshold != 0:
        return strength
    if lam > 0:
        scale = min(strength or lam, block.unit)
    else:
        scale = UNPENALIZED_SHARE * block.unit
    return max(scale, block.noise / tol, SMALLEST_SCALE)
