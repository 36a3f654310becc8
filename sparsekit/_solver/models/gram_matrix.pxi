# The matrix X'HX on the columns that have been admitted so far, and the ways to form it.
#
# Uses: costs/units.pxi, costs/models.pxi, working_set/column_list.pxi, models/model.pxi

cimport cython
from libc.math cimport sqrt

from sparsekit._core.buffers cimport Arena, copy, restride, zero
from sparsekit._core.vector cimport axpy, dot, total
from sparsekit.families._loss cimport Hessian
from sparsekit.matrix._columns cimport Columns, CrossProducts, PackedProducts
from sparsekit.matrix._dense.products cimport PANEL

from sparsekit._core.checks import fits_in_memory

# These were chosen by hand.
cdef double ROUNDED_PRECISION = 1e-7  # of a matrix that was summed in float32
# Nystrom's approximation stops at a probe on which the bound exceeds the Hessian by less than this share, and it is
# shrunk by the next share so that rounding cannot take the bound below the Hessian.
cdef double LEAST_EXCESS = 1e-3
cdef double NYSTROM_SAFETY = 1e-6

cdef enum:
    MIRRORED_AT_ONCE = 8  # rows, whose entries in one column fill a cache line


cdef inline Py_ssize_t stride_with_room(Py_ssize_t order) noexcept nogil:
    """Return a stride that lets a square matrix grow by a third, and is not a power of two, which caches dislike."""
    return (order * 4 // 3 + 16) // 16 * 16 + 8


cdef void mirror(Py_ssize_t order, double* square, Py_ssize_t stride) noexcept nogil:
    """Copy the entries [i, j] with j < i to [j, i]."""
    cdef Py_ssize_t i, j, first = 0, stop
    while first < order:
        stop = min(first + MIRRORED_AT_ONCE, order)
        for j in range(stop):
            for i in range(max(first, j + 1), stop):
                square[j * stride + i] = square[i * stride + j]
        first = stop


cdef class GramMatrix(Arena):
    """A symmetric matrix with `width` rows for each admitted column: K if the responses interact, and otherwise 1."""

    cdef Columns store
    cdef Hessian hessian
    cdef WorkMeter work
    cdef double product_cost
    cdef Py_ssize_t K, width
    cdef Py_ssize_t* columns  # the admitted ones, in order
    cdef Py_ssize_t* slot     # one more than each column's place among them; 0 if it is not admitted
    cdef Py_ssize_t n_columns
    cdef double* entries
    cdef Py_ssize_t order, stride
    cdef double precision     # these two are as for a model
    cdef bint is_rough
    cdef CrossProducts cross
    cdef PackedProducts packed
    cdef double* eta          # at the last refresh, if the Hessian couples rows of X; else NULL
    cdef double* vectors      # scratch over the rows of X
    cdef double* products     # scratch over the admitted columns

    def __init__(self, QuadraticModel model):
        """Share a model's Hessian and its count of work."""
        self.store = model.ws.columns
        self.hessian = model.hessian
        self.work = model.work
        self.product_cost = model.product_cost
        self.K = model.ws.K
        self.width = self.K // model.copies
        self.precision = DOUBLE_PRECISION
        self.cross = CrossProducts(self.store)
        self.packed = PackedProducts(self.store)

    cdef inline double* row(self, Py_ssize_t i) noexcept nogil:
        return self.entries + i * self.stride

    cdef void allow_rounding(self, bint allowed) noexcept nogil:
        self.cross.may_round = allowed

    cdef int clear(self, const double* eta) except -1 nogil:
        """Drop every column, because the Hessian is about to be taken at eta."""
        cdef Py_ssize_t j
        for j in range(self.n_columns):
            self.slot[self.columns[j]] = 0
        self.n_columns = 0
        self.order = 0
        self.is_rough = False
        if not (self.hessian.is_diagonal or self.hessian.is_pairwise):
            self.doubles(&self.eta, self.hessian.size)
            copy(self.hessian.size, eta, self.eta)
        return 0

    cdef int has_all(self, ColumnList wanted) except -1 nogil:
        """Return whether all of these columns are admitted."""
        cdef Py_ssize_t i
        self.indices(&self.slot, self.store.count)
        for i in range(wanted.count):
            if not self.slot[wanted.at[i]]:
                return False
        return True

    cdef int admit(self, ColumnList wanted) except -1 nogil:
        """Extend the matrix to these columns."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t first = self.n_columns
        cdef Py_ssize_t old_order = self.order
        self.indices(&self.slot, self.store.count)
        self.indices(&self.columns, self.store.count)
        for i in range(wanted.count):
            j = wanted.at[i]
            if not self.slot[j]:
                self.columns[self.n_columns] = j
                self.n_columns += 1
                self.slot[j] = self.n_columns
        self.order = self.n_columns * self.width
        if self.order > self.stride:
            self.grow(old_order)
        if self.n_columns > first:
            self.fill(first)
        return 0

    cdef int grow(self, Py_ssize_t old_order) except -1 nogil:
        """Make room for the present order, and keep the entries of the old one."""
        cdef Py_ssize_t old_stride = self.stride
        self.stride = stride_with_room(self.order)
        with gil:  # 8 bytes for each entry, and half as much again for the old copy
            fits_in_memory(f"a Gram matrix of {self.order} columns", 12.0 * self.stride * self.stride,
                           "raise min_ratio or the smallest lambda")
        self.enlarge(&self.entries, self.stride * self.stride, sizeof(double))
        restride(self.entries, old_order, old_stride, self.stride)
        return 0

    cdef double cost_by_rows(self) noexcept nogil:
        return gram_cost_by_rows(self.cross, self.hessian, self.width, self.columns, self.n_columns)

    cdef double cost_by_columns(self, Py_ssize_t first) noexcept nogil:
        return gram_cost_by_columns(self.store, self.product_cost, self.width, self.columns, first, self.n_columns)

    cdef int fill(self, Py_ssize_t first) except -1 nogil:
        """Compute the entries of the admitted columns from `first` on, in the cheapest way."""
        cdef double by_rows = self.cost_by_rows()
        cdef double by_columns = self.cost_by_columns(first)
        if by_rows < by_columns:
            self.fill_by_rows()
            return self.work.spend(by_rows)
        cdef const double* weights = &self.hessian.diagonal[0]
        cdef bint has_plain_weights = self.width == 1 and self.hessian.is_diagonal
        if has_plain_weights and self.packed.serves(self.columns, first, self.n_columns, weights):
            self.packed.extend(self.columns, first, self.n_columns, weights, self.entries, self.stride)
            return self.work.spend(by_columns / PACKED_SPEEDUP)
        return self.fill_by_columns(first)

    cdef int fill_by_rows(self) except -1 nogil:
        """Compute every entry, from the columns' products under each vector of weights that makes up the Hessian."""
        cdef Py_ssize_t i, k, other
        self.doubles(&self.products, self.n_columns)
        if self.width > 1:
            for i in range(self.order):
                zero(self.order, self.row(i))
        for k in range(self.width):
            if self.hessian.is_pairwise:
                for other in range(k):
                    self.add_pair(k, other)
            else:
                self.set_response(k)
        self.precision = ROUNDED_PRECISION if self.cross.single else DOUBLE_PRECISION
        self.is_rough = self.cross.single or self.eta != NULL
        mirror(self.order, self.entries, self.stride)
        if self.eta:
            self.tighten_bound()
        return 0

    cdef int set_response(self, Py_ssize_t k) except -1 nogil:
        """Set the lower triangle among one response's rows, under the Hessian's diagonal."""
        cdef Py_ssize_t i, j
        cdef double* row
        self.cross.compute(self.columns, self.n_columns, &self.hessian.diagonal[k * self.store.n])
        for j in range(self.n_columns):
            self.cross.read_row(j, self.products)
            row = self.row(j * self.width + k)
            for i in range(j + 1):
                row[i * self.width + k] = self.products[i]
        return 0

    cdef int add_pair(self, Py_ssize_t k, Py_ssize_t other) except -1 nogil:
        """Add to the lower triangle the part of a pairwise Hessian that belongs to two responses."""
        cdef Py_ssize_t i, j, stride = self.stride
        cdef double* corner
        self.doubles(&self.vectors, self.store.n)
        self.hessian.pair_weights(k, other, self.vectors)
        self.cross.compute(self.columns, self.n_columns, self.vectors)
        for j in range(self.n_columns):
            self.cross.read_row(j, self.products)
            for i in range(j + 1):
                corner = self.entries + (j * stride + i) * self.width
                corner[k * (stride + 1)] += self.products[i]
                corner[other * (stride + 1)] += self.products[i]
                corner[k * stride + other] = -self.products[i]
                corner[other * stride + k] = -self.products[i]
        return 0

    cdef int tighten_bound(self) except -1 nogil:
        """Subtract Nystrom's approximation of D - H from the matrix of the diagonal bound D, which leaves it above H.

        For the Cox loss, D - H is small except on vectors that vary with the time at risk, as powers of eta do.
        """
        cdef Py_ssize_t i, j, power, n = self.store.n
        cdef const double* diagonal = &self.hessian.diagonal[0]
        cdef double mean = dot(n, diagonal, self.eta) / total(n, diagonal)
        cdef double bound, excess, scale
        cdef double* probe
        cdef double* image
        self.doubles(&self.vectors, 2 * NYSTROM_RANK * n)  # each probe, and then its image under D - H
        for power in range(NYSTROM_RANK):
            probe = self.vectors + 2 * power * n
            image = probe + n
            for i in range(n):
                probe[i] = probe[i - 2 * n] * (self.eta[i] - mean) if power else 1
            for j in range(power):
                axpy(n, -dot(n, self.vectors + (2 * j + 1) * n, probe), self.vectors + 2 * j * n, probe)
            self.hessian.apply(probe, image)
            bound = 0
            for i in range(n):
                bound += diagonal[i] * probe[i] * probe[i]
                image[i] = diagonal[i] * probe[i] - image[i]
            excess = dot(n, probe, image)
            if not excess > LEAST_EXCESS * bound:
                break
            scale = 1 / sqrt((1 + NYSTROM_SAFETY) * excess)
            for i in range(n):
                probe[i] *= scale
                image[i] *= scale
            self.store.dots(self.columns, self.n_columns, image, 1, self.products)
            for j in range(self.n_columns):
                axpy(self.order, -self.products[j], self.products, self.row(j))
        return 0

    cdef int fill_by_columns(self, Py_ssize_t first) except -1 nogil:
        """Apply the Hessian to a panel of the new columns at a time, and multiply that by the others."""
        cdef Py_ssize_t n = self.store.n
        cdef Py_ssize_t K = self.K
        cdef Py_ssize_t width = self.width
        cdef Py_ssize_t row = first * width
        cdef Py_ssize_t panel = max(PANEL // width, 1), count, reached, c, j, k
        cdef double entry
        self.doubles(&self.vectors, (panel * width + 2 * K) * n)
        self.doubles(&self.products, self.n_columns * panel * width)
        cdef double* column = self.vectors + (panel * width + K) * n  # in one response, and zero in the others
        while row < self.order:
            count = min(panel, self.order - row)
            for c in range(count):
                if K > 1:
                    zero(K * n, column)
                self.store.read(self.columns[(row + c) // width], column + (row + c) % width * n)
                self.hessian.apply(column, self.vectors + c * width * n)
            reached = (row + count - 1) // width + 1
            self.store.dots(self.columns, reached, self.vectors, count * width, self.products)
            for j in range(reached):
                for c in range(count):
                    for k in range(width):
                        entry = self.products[(j * count + c) * width + k]
                        self.entries[(row + c) * self.stride + j * width + k] = entry
                        self.entries[(j * width + k) * self.stride + row + c] = entry
            self.work.spend(BATCHED * n * reached * count * width)
            row += count
        return 0


@cython.final
cdef class GivenGramMatrix(GramMatrix):
    """The store holds columns of a Gram matrix that the caller gave, so the entries are only copied."""

    cdef Py_ssize_t* origin  # each stored column's index in that matrix

    def locate(self, const Py_ssize_t[:] indices):
        """Say which columns of the caller's matrix the stored ones are."""
        self.indices(&self.origin, indices.shape[0])
        for j in range(indices.shape[0]):
            self.origin[j] = indices[j]

    cdef int fill(self, Py_ssize_t first) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double entry
        self.doubles(&self.vectors, self.store.n)
        for i in range(first, self.n_columns):
            self.store.read(self.columns[i], self.vectors)
            for j in range(i + 1):
                entry = self.vectors[self.origin[self.columns[j]]]
                self.entries[i * self.stride + j] = entry
                self.entries[j * self.stride + i] = entry
            self.work.spend(self.store.n)
        return 0
