# Float32 copies of some of a working set's columns. They are half the size, so they tend to stay in cache.

cdef extern from "_solver/models/single.h" nogil:
    enum: SK_PADDING
    ctypedef const float* const* Lines "const float *const *"
    void sk_single_dots(Py_ssize_t, Py_ssize_t, Lines, const float*, double*)
    void sk_single_move(Py_ssize_t, Py_ssize_t, Lines, const double*, const float*, float*, const float*)
    void sk_single_products(Py_ssize_t, Py_ssize_t, Lines, Py_ssize_t, Lines, double*, Py_ssize_t)
    void sk_single_gram(Py_ssize_t, Py_ssize_t, Lines, Py_ssize_t, const float*, double*, Py_ssize_t, Py_ssize_t)
    void sk_narrow(Py_ssize_t, double, const double*, float*)
    void sk_widen(Py_ssize_t, double, const float*, double*)
    void sk_unweight(Py_ssize_t, double, const float*, const float*, const float*, double*)


@cython.final
cdef class SingleColumns(Arena):
    """Each copy is centred, scaled to a root mean square of 1, and padded with zeros to `stride` entries."""

    cdef Columns columns
    cdef Py_ssize_t n, stride, count
    cdef float** copy_of  # each column; NULL if it has none
    cdef double* norms    # what that was divided by
    cdef float* ones
    cdef float* vectors
    cdef float* parts
    cdef const float** lines
    cdef const float** vector_lines
    cdef double* scales
    cdef double* plain

    def __init__(self, Columns columns):
        self.columns, self.n = columns, columns.n
        self.stride = (self.n + SK_PADDING - 1) // SK_PADDING * SK_PADDING
        self.reserve(&self.ones, self.stride, sizeof(float))
        for i in range(self.stride):
            self.ones[i] = 1

    cdef int admit(self, const Py_ssize_t* listed, Py_ssize_t count) except -1 nogil:
        """Copy those of the columns that have no copy yet."""
        cdef Py_ssize_t i, j
        self.reserve(&self.copy_of, self.columns.count, sizeof(float*))
        self.doubles(&self.norms, self.columns.count)
        self.doubles(&self.plain, self.stride)
        for i in range(count):
            j = listed[i]
            if not self.copy_of[j]:
                self.columns.read(j, self.plain)
                self.norms[j] = sqrt(dot(self.n, self.plain, self.plain) / self.n) or 1
                self.copy_of[j] = <float*>self.claim(self.stride * sizeof(float))
                sk_narrow(self.stride, 1 / self.norms[j], self.plain, self.copy_of[j])
                self.count += 1
        return 0

    cdef int dots(self, const Py_ssize_t* listed, Py_ssize_t count, const double* V, Py_ssize_t k,
                  double* out) except -1 nogil:
        cdef Py_ssize_t j, r
        self.reserve(&self.lines, count, sizeof(float*))
        self.reserve(&self.vectors, k * self.stride, sizeof(float))
        self.reserve(&self.vector_lines, k, sizeof(float*))
        cdef double size = sqrt(dot(k * self.n, V, V)) or 1
        for r in range(k):
            sk_narrow(self.n, 1 / size, V + r * self.n, self.vectors + r * self.stride)
            self.vector_lines[r] = self.vectors + r * self.stride
        for j in range(count):
            self.lines[j] = self.copy_of[listed[j]]
        self.products(self.stride, k, <Lines>self.vector_lines, count, <Lines>self.lines, out, k)
        for j in range(count):
            for r in range(k):
                out[j * k + r] *= size * self.norms[listed[j]]
        return 0

    cdef int combine(self, const Py_ssize_t* listed, Py_ssize_t count, const double* A, Py_ssize_t k,
                     double* out) except -1 nogil:
        cdef Py_ssize_t i, j, r, used
        cdef double size
        self.reserve(&self.lines, count, sizeof(float*))
        self.reserve(&self.vectors, self.stride, sizeof(float))
        self.doubles(&self.scales, count)
        for r in range(k):
            size, used = 0, 0
            for j in range(count):
                if A[j * k + r] != 0:
                    self.lines[used] = self.copy_of[listed[j]]
                    self.scales[used] = A[j * k + r] * self.norms[listed[j]]
                    size, used = max(size, fabs(self.scales[used])), used + 1
            if size == 0:
                continue
            for j in range(used):
                self.scales[j] /= size
            memset(self.vectors, 0, self.stride * sizeof(float))
            self.move(self.stride, used, <Lines>self.lines, self.scales, self.ones, self.vectors)
            for i in range(self.n):
                out[r * self.n + i] += size * self.vectors[i]
        return 0

    cdef void products(self, Py_ssize_t n, Py_ssize_t width, Lines few, Py_ssize_t count, Lines many, double* out,
                       Py_ssize_t stride) noexcept nogil:
        cdef Py_ssize_t part, start, threads = useful_threads(0.5 * n * count * width, self.columns.threads)
        if threads == 1:
            sk_single_products(n, width, few, count, many, out, stride)
            return
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            start = count * part // threads
            sk_single_products(n, width, few, count * (part + 1) // threads - start, many + start,
                               out + start * stride, stride)

    cdef int move(self, Py_ssize_t n, Py_ssize_t count, Lines lines, const double* amounts, const float* weights,
                  float* target) except -1 nogil:
        cdef Py_ssize_t i, part, start, stop
        cdef Py_ssize_t threads = useful_threads(0.5 * n * count, min(self.columns.threads, count // 16))
        if threads == 1:
            sk_single_move(n, count, lines, amounts, weights, target, NULL)
            return 0
        self.reserve(&self.parts, threads * n, sizeof(float))
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            start, stop = count * part // threads, count * (part + 1) // threads
            memset(self.parts + part * n, 0, n * sizeof(float))
            sk_single_move(n, stop - start, lines + start, amounts + start, weights, self.parts + part * n, NULL)
        for part in range(threads):
            for i in range(n):
                target[i] += self.parts[part * n + i]
        return 0
