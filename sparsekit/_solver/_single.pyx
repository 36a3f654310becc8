"""Naive updates on a float32 copy of the live columns, which halves the traffic that bounds their speed.

Only the model is rounded. Each step is corrected from the exact gradient, as in iterative refinement.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport sgemm

from .._buffers cimport zero
from .._vector cimport dot
from ..families._loss cimport Loss
from ._model cimport Model
from ._strategy cimport BATCHED, CALL, SINGLE_SHARE, single_fits
from ._working_set cimport Block, WorkingSet


cdef extern from "_solver/_single.h" nogil:
    enum: SK_PADDING
    ctypedef const float* const* Lines "const float *const *"
    void sk_single_dots(Py_ssize_t, Py_ssize_t, Lines, const float*, double*)
    void sk_single_move(Py_ssize_t, Py_ssize_t, Lines, const double*, const float*, float*, const float*)
    void sk_narrow(Py_ssize_t, double, const double*, float*)
    void sk_widen(Py_ssize_t, double, const float*, double*)
    void sk_unweight(Py_ssize_t, double, const float*, const float*, const float*, double*)

cdef enum:
    COUPLED_AT_ONCE = 96


@cython.final
cdef class SingleModel(ResidualModel):
    """Everything in float32 is scaled to about 1: columns by `norms`, weights by `top` and eta by `unit`."""

    def __init__(self, WorkingSet ws, Loss loss):
        super().__init__(ws, loss)
        self.precision, self.stride = 1e-6, (loss.n + SK_PADDING - 1) // SK_PADDING * SK_PADDING
        self.reserve(&self.weights, 4 * loss.K * self.stride, sizeof(float))
        self.present, self.initial = self.weights + loss.K * self.stride, self.weights + 2 * loss.K * self.stride
        self.ones = self.weights + 3 * loss.K * self.stride
        for i in range(self.stride):
            self.ones[i] = 1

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

    cdef int copy_column(self, Py_ssize_t j) except -1 nogil:
        cdef double one = 1
        self.reserve(&self.copies_of, (self.n_copied + 1) * self.stride, sizeof(float))
        self.doubles(&self.norms, self.n_copied + 1)
        self.ws.columns.combine(&j, 1, &one, 1, self.blank)
        cdef double norm = sqrt(dot(self.n, self.blank, self.blank) / self.n) or 1
        sk_narrow(self.n, 1 / norm, self.blank, self.copies_of + self.n_copied * self.stride)
        zero(self.n, self.blank)
        self.norms[self.n_copied], self.slot[j] = norm, self.n_copied + 1
        self.n_copied += 1
        return 0

    cdef int prepare(self) except -1 nogil:
        cdef Py_ssize_t i, j, slot
        cdef const Block* block
        cdef double cost = CALL + SINGLE_SHARE * self.n
        self.indices(&self.slot, self.ws.columns.count)
        self.reserve(&self.lines, self.ws.n_coefs, sizeof(float*))
        self.doubles(&self.scales, self.ws.n_coefs)
        self.doubles(&self.amounts, self.ws.widest)
        self.pass_cost, self.refresh_cost = cost * self.ws.n_live_coefs, 20 * self.size
        self.ws.list_live()
        for i in range(self.ws.n_listed):
            if not self.slot[self.ws.listed[i]]:
                self.copy_column(self.ws.listed[i])
        for i in range(self.ws.n_live):
            block = self.ws.blocks + self.ws.live[i].block
            self.refresh_cost += cost * block.size * (1 + BATCHED * block.size / self.ws.K)
            for j in range(block.start, block.start + block.size):
                slot = self.slot[self.ws.column[j]] - 1
                self.lines[j], self.scales[j] = self.copies_of + slot * self.stride, self.norms[slot]
        return Model.prepare(self)

    cdef void block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out) noexcept nogil:
        cdef Py_ssize_t i, j, a, c, start = self.ws.blocks[b].start, d = self.ws.blocks[b].size // copies
        cdef double one = 1, entry
        for i in range(d):
            a = start + i * copies
            memset(self.present, 0, self.stride * sizeof(float))
            sk_single_move(self.stride, 1, <Lines>self.lines + a, &one,
                           self.weights + self.ws.response[a] * self.stride, self.present, self.lines[a])
            if self.ws.K == 1:
                sk_single_dots(self.stride, i + 1, <Lines>self.lines + start, self.present, self.amounts)
            for j in range(i + 1):
                c, entry = start + j * copies, 0
                if self.ws.K == 1:
                    entry = self.amounts[j]
                elif self.ws.response[c] == self.ws.response[a]:
                    sk_single_dots(self.stride, 1, <Lines>self.lines + c, self.present, &entry)
                out[i * d + j] = out[j * d + i] = entry * self.top * self.scales[a] * self.scales[c]
            out[i * d + i] *= 1 + 4 * self.precision

    cdef void load(self, const double* state) noexcept nogil:
        cdef Py_ssize_t k, size = self.ws.K * self.stride * sizeof(float)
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

    cdef void add_gradient(self, Py_ssize_t b, double* out) noexcept nogil:
        cdef Py_ssize_t i, start = self.ws.blocks[b].start, size = self.ws.blocks[b].size
        if self.ws.K == 1:
            sk_single_dots(self.stride, size, <Lines>self.lines + start, self.present, self.amounts)
        for i in range(size if self.ws.K > 1 else 0):
            sk_single_dots(self.stride, 1, <Lines>self.lines + start + i,
                           self.present + self.ws.response[start + i] * self.stride, self.amounts + i)
        for i in range(size):
            out[i] += self.amounts[i] * (self.top * self.unit * self.scales[start + i])

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead) noexcept nogil:
        self.add_block(b, delta, 1 / self.unit, self.weights, self.present, ahead)

    cdef void add_block(self, Py_ssize_t b, const double* delta, double scale, const float* weights, float* target,
                        Py_ssize_t ahead) noexcept nogil:
        """target += scale * weights * X delta, where NULL weights are ones."""
        cdef Py_ssize_t i, at, start = self.ws.blocks[b].start, size = self.ws.blocks[b].size
        cdef const float* following = self.lines[self.ws.blocks[ahead].start]
        for i in range(size):
            self.amounts[i] = delta[i] * scale * self.scales[start + i]
        if self.ws.K == 1:
            sk_single_move(self.stride, size, <Lines>self.lines + start, self.amounts,
                           weights if weights else self.ones, target, following)
        for i in range(size if self.ws.K > 1 else 0):
            at = self.ws.response[start + i] * self.stride
            sk_single_move(self.stride, 1, <Lines>self.lines + start + i, self.amounts + i,
                           weights + at if weights else self.ones, target + at, following)

    cdef void redirect(self, const Direction* directions, const double* entries, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j, b = directions[i].block, length = self.ws.K * self.stride
        cdef const double* values = entries + directions[i].offset
        cdef double square = 0
        for j in range(self.ws.blocks[b].size):
            square += (values[j] * self.scales[self.ws.blocks[b].start + j]) ** 2
        self.picture_norms[i] = sqrt(square) or 1
        memset(self.pictures + i * length, 0, length * sizeof(float))
        self.add_block(b, values, 1 / self.picture_norms[i], NULL, self.pictures + i * length, b)

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t i, length = self.ws.K * self.stride
        for i in range(count):
            if kept[i] != i:
                memcpy(self.pictures + i * length, self.pictures + kept[i] * length, length * sizeof(float))
                self.picture_norms[i] = self.picture_norms[kept[i]]

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        cdef Py_ssize_t i
        sk_single_dots(self.ws.K * self.stride, count, <Lines>self.picture_lines, self.present, self.products)
        for i in range(count):
            out[i] += self.products[i] * (self.top * self.unit * self.picture_norms[i])

    cdef void move_along(self, const Direction* directions, const double* amounts, Py_ssize_t count,
                         const double* dx) noexcept nogil:
        cdef Py_ssize_t i, length = self.ws.K * self.stride
        for i in range(count):
            self.products[i] = amounts[i] * self.picture_norms[i] / self.unit
        sk_single_move(length, count, <Lines>self.picture_lines, self.products, self.weights, self.present,
                       self.pictures + min(count - 1, 4) * length)

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        cdef Py_ssize_t i, j, k, K = self.ws.K, length = K * self.stride
        cdef int width, reached, depth = <int>length
        cdef Py_ssize_t batch = max(min(<Py_ssize_t>COUPLED_AT_ONCE, count - first, (1 << 22) // length), 1)
        cdef float one = 1, nothing = 0
        self.reserve(&self.pictures, count * length, sizeof(float))
        self.reserve(&self.picture_lines, count, sizeof(float*))
        self.reserve(&self.panel, batch * (length + count), sizeof(float))
        self.doubles(&self.picture_norms, count)
        self.doubles(&self.products, count)
        self.doubles(&self.images, 2 * self.size)
        cdef float* product = self.panel + batch * length
        memset(self.panel, 0, batch * length * sizeof(float))
        for i in range(count):
            self.picture_lines[i] = self.pictures + i * length
        while first < count:
            width = <int>min(batch, count - first)
            reached = <int>first + width
            for i in range(first, reached):
                self.redirect(directions, entries, i)
                for k in range(K):
                    sk_widen(self.n, 1, self.picture_lines[i] + k * self.stride, self.images + k * self.n)
                self.frozen_hessian.apply(self.images, self.images + self.size)
                for k in range(K):
                    sk_narrow(self.n, 1 / self.top, self.images + self.size + k * self.n,
                              self.panel + (i - first) * length + k * self.stride)
            sgemm("T", "N", &width, &reached, &depth, &one, self.panel, &depth, self.pictures, &depth, &nothing,
                  product, &width)
            for j in range(reached):
                for i in range(max(first, j), reached):
                    out[i + j * stride] = (product[i - first + j * width] * self.top
                                           * self.picture_norms[i] * self.picture_norms[j])
            first = reached
            self.spend(self.size * width * (BATCHED * SINGLE_SHARE * reached + 6))
        return 0

    cdef double coupling_cost(self, double directions) noexcept nogil:
        if not single_fits(directions * self.size):
            return 1e300
        return directions * self.size * (BATCHED * SINGLE_SHARE * directions / 2 + 6)

    cdef double subspace_cost(self, double directions) noexcept nogil:
        return 2 * SINGLE_SHARE * directions * self.size
