# A QR factorisation, or its Cholesky factor R alone, that gains and loses one column at a time.


@cython.final
cdef class Factor:
    cdef int reset(self, Py_ssize_t max_size, Py_ssize_t height) except -1 nogil:
        """Become empty, with room for `max_size` columns. A height of 0 keeps no Q."""
        cdef Py_ssize_t stride = (max_size + 4) // 8 * 8 + 4  # never a power of two, which would thrash the cache
        cdef Py_ssize_t needed = stride * (stride + height + 1)
        if needed > self.capacity:
            with gil:
                self.storage = np.empty(needed)
            self.capacity = needed
        self.size, self.stride, self.height = 0, stride, height
        self.y = &self.storage[0]
        self.R = self.y + stride
        self.Q = self.R + stride * stride
        return 0

    cdef void forward(self, double* v) noexcept nogil:
        """v = inv(R') v"""
        solve_lower(self.size, self.R, self.stride, 1, v)

    cdef void backward(self, double* v) noexcept nogil:
        """v = inv(R) v"""
        solve_upper(self.size, self.R, self.stride, v)

    cdef void append(self, const double* above, double diagonal) noexcept nogil:
        """Add a column to R. The spare column of Q must hold its part orthogonal to the others, not normalised."""
        cdef Py_ssize_t i, k = self.size
        cdef double inverse = 1 / diagonal
        cdef double* q = self.Q + k * self.height
        for i in range(k):
            self.R[i * self.stride + k] = above[i]
        self.R[k * self.stride + k] = diagonal
        for i in range(self.height):
            q[i] *= inverse
        self.y[k] = 0
        self.size += 1

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t i, start, k = self.size - 1
        cdef double c, s, length
        cdef double* row
        for i in range(k + 1):
            row, start = self.R + i * self.stride, max(position, i - 1)
            memmove(row + start, row + start + 1, (k - start) * sizeof(double))
        for i in range(position, k):
            row = self.R + i * self.stride + i
            length = sqrt(row[0] * row[0] + row[self.stride] * row[self.stride])
            if not 1e-140 < length < 1e140:
                length = hypot(row[0], row[self.stride])
            c, s = row[0] / length, row[self.stride] / length
            rotate(k - i, c, s, row, row + self.stride)
            rotate(self.height, c, s, self.Q + i * self.height, self.Q + (i + 1) * self.height)
            self.y[i], self.y[i + 1] = c * self.y[i] + s * self.y[i + 1], c * self.y[i + 1] - s * self.y[i]
        self.size = k
