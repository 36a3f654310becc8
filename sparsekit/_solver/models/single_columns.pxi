# Float32 copies of some of a working set's columns. They are half the size, so they tend to stay in cache.
#
# Uses: working_set/column_list.pxi

cimport cython
from cython.parallel cimport prange
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from sparsekit._core.buffers cimport Arena
from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport dot
from sparsekit.matrix._columns cimport Columns


cdef extern from "_solver/models/single.h" nogil:
    enum: SK_PADDING
    ctypedef const float* const* FloatVectors "const float *const *"
    void sk_single_dots(Py_ssize_t, Py_ssize_t, FloatVectors, const float*, double*)
    void sk_single_move(Py_ssize_t, Py_ssize_t, FloatVectors, const double*, const float*, float*, const float*)
    void sk_single_products(Py_ssize_t, Py_ssize_t, FloatVectors, Py_ssize_t, FloatVectors, double*, Py_ssize_t)
    void sk_single_gram(Py_ssize_t, Py_ssize_t, FloatVectors, Py_ssize_t, const float*, double*, Py_ssize_t, Py_ssize_t)
    void sk_narrow(Py_ssize_t, double, const double*, float*)
    void sk_widen(Py_ssize_t, double, const float*, double*)
    void sk_unweight(Py_ssize_t, double, const float*, const float*, const float*, double*)

cdef enum:
    VECTORS_PER_THREAD = 16  # the fewest that repay a thread's own sum, which must be cleared and then added


cdef inline void zero_floats(Py_ssize_t count, float* x) noexcept nogil:
    memset(x, 0, count * sizeof(float))


cdef inline void copy_floats(Py_ssize_t count, const float* source, float* target) noexcept nogil:
    memcpy(target, source, count * sizeof(float))


@cython.final
cdef class SingleColumns(Arena):
    """Each copy is centred, scaled to a root mean square of 1, and padded with zeros to `stride` entries."""

    cdef Columns store
    cdef Py_ssize_t n, stride
    cdef Py_ssize_t count  # of the copies
    cdef float** copy_of   # each column; NULL if it has none
    cdef double* norms     # what each copy was divided by
    cdef float* ones

    # Scratch.
    cdef double* exact          # one column, in float64
    cdef const float** chosen   # the copies in the present product, and
    cdef double* amounts        # their multiples in a sum
    cdef float* vectors         # what they are multiplied by, or their sum
    cdef const float** vector_starts
    cdef float* parts           # each thread's share of a sum

    def __init__(self, Columns store):
        self.store = store
        self.n = store.n
        self.stride = (self.n + SK_PADDING - 1) // SK_PADDING * SK_PADDING
        self.reserve(&self.ones, self.stride, sizeof(float))
        for i in range(self.stride):
            self.ones[i] = 1

    cdef int admit(self, ColumnList columns) except -1 nogil:
        """Copy those of the columns that have no copy yet."""
        cdef Py_ssize_t i, j
        self.reserve(&self.copy_of, self.store.count, sizeof(float*))
        self.doubles(&self.norms, self.store.count)
        self.doubles(&self.exact, self.stride)
        for i in range(columns.count):
            j = columns.at[i]
            if not self.copy_of[j]:
                self.store.read(j, self.exact)
                self.norms[j] = sqrt(dot(self.n, self.exact, self.exact) / self.n) or 1
                self.copy_of[j] = <float*>self.claim(self.stride * sizeof(float))
                sk_narrow(self.stride, 1 / self.norms[j], self.exact, self.copy_of[j])
                self.count += 1
        return 0

    cdef int dots(self, ColumnList columns, const double* V, Py_ssize_t k, double* out) except -1 nogil:
        """Set out[j, r] to the product of the j-th of some admitted columns with V[r], where V has shape (k, n)."""
        cdef Py_ssize_t j, r
        self.reserve(&self.chosen, columns.count, sizeof(float*))
        self.reserve(&self.vectors, k * self.stride, sizeof(float))
        self.reserve(&self.vector_starts, k, sizeof(float*))
        cdef double size = sqrt(dot(k * self.n, V, V)) or 1
        for r in range(k):
            sk_narrow(self.n, 1 / size, V + r * self.n, self.vectors + r * self.stride)
            self.vector_starts[r] = self.vectors + r * self.stride
        for j in range(columns.count):
            self.chosen[j] = self.copy_of[columns.at[j]]
        self.products(self.stride, k, <FloatVectors>self.vector_starts, columns.count, <FloatVectors>self.chosen,
                      out, k)
        for j in range(columns.count):
            for r in range(k):
                out[j * k + r] *= size * self.norms[columns.at[j]]
        return 0

    cdef int combine(self, ColumnList columns, const double* A, Py_ssize_t k, double* out) except -1 nogil:
        """Add A[j, r] times the j-th of some admitted columns to out[r], where out has shape (k, n)."""
        cdef Py_ssize_t i, j, r, used
        cdef double size
        self.reserve(&self.chosen, columns.count, sizeof(float*))
        self.reserve(&self.vectors, self.stride, sizeof(float))
        self.doubles(&self.amounts, columns.count)
        for r in range(k):
            size = 0
            used = 0
            for j in range(columns.count):
                if A[j * k + r] != 0:
                    self.chosen[used] = self.copy_of[columns.at[j]]
                    self.amounts[used] = A[j * k + r] * self.norms[columns.at[j]]
                    size = max(size, fabs(self.amounts[used]))
                    used += 1
            if size == 0:
                continue
            for j in range(used):
                self.amounts[j] /= size
            zero_floats(self.stride, self.vectors)
            self.add_sum(self.stride, used, <FloatVectors>self.chosen, self.amounts, self.ones, self.vectors)
            for i in range(self.n):
                out[r * self.n + i] += size * self.vectors[i]
        return 0

    cdef void products(self, Py_ssize_t n, Py_ssize_t n_few, FloatVectors few, Py_ssize_t n_many, FloatVectors many,
                       double* out, Py_ssize_t stride) noexcept nogil:
        """Set out[j * stride + r] to many[j] . few[r], for any padded vectors of length n."""
        cdef Py_ssize_t part, start, stop
        cdef Py_ssize_t threads = useful_threads(0.5 * n * n_many * n_few, self.store.threads)
        if threads == 1:
            sk_single_products(n, n_few, few, n_many, many, out, stride)
            return
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            start = n_many * part // threads
            stop = n_many * (part + 1) // threads
            sk_single_products(n, n_few, few, stop - start, many + start, out + start * stride, stride)

    cdef int add_sum(self, Py_ssize_t n, Py_ssize_t count, FloatVectors vectors, const double* amounts,
                     const float* weights, float* target) except -1 nogil:
        """Add weights * sum_j amounts[j] vectors[j] to the target, for any padded vectors of length n."""
        cdef Py_ssize_t i, part, start, stop
        cdef Py_ssize_t threads = useful_threads(0.5 * n * count, min(self.store.threads, count // VECTORS_PER_THREAD))
        if threads == 1:
            sk_single_move(n, count, vectors, amounts, weights, target, NULL)
            return 0
        self.reserve(&self.parts, threads * n, sizeof(float))
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            start = count * part // threads
            stop = count * (part + 1) // threads
            zero_floats(n, self.parts + part * n)
            sk_single_move(n, stop - start, vectors + start, amounts + start, weights, self.parts + part * n, NULL)
        for part in range(threads):
            for i in range(n):
                target[i] += self.parts[part * n + i]
        return 0
