# A Cholesky factor that gains and loses rows.

cdef enum:
    FEW_ROWS = 24  # for fewer, BLAS spends longer repacking the factor than solving with it


@cython.final
cdef class Factor(Arena):
    cdef Py_ssize_t order, stride
    cdef double* lower  # by columns
    cdef double* saved
    cdef int threads

    def __init__(self, int threads):
        self.threads = threads

    cdef int make_room(self, Py_ssize_t order) except -1 nogil:
        cdef Py_ssize_t old = self.stride
        if order > old:
            self.stride = (order * 4 // 3 + 16) // 16 * 16 + 8
            self.enlarge(&self.lower, self.stride * self.stride, sizeof(double))
            restride(self.lower, self.order, old, self.stride)
        return 0

    cdef int extend(self, Py_ssize_t order, double damping) except -1 nogil:
        """Factor the rows of the matrix that the caller has written into `lower`, below the present ones.

        The matrix may be singular, so its diagonal is raised by a share `damping`, or more until this succeeds.
        """
        cdef Py_ssize_t i, j, old = self.order, width = order - old
        cdef int info = 0
        cdef double* side = self.lower + old
        cdef double* corner = side + old * self.stride
        self.enlarge(&self.saved, width * (width + 1 + (old if width < FEW_ROWS else 0)), sizeof(double))
        cdef double* diagonal = self.saved + width * width
        cdef double* rows = diagonal + width
        for i in range(width):
            diagonal[i] = corner[i * (self.stride + 1)] if corner[i * (self.stride + 1)] > 0 else 1
        if width < FEW_ROWS:
            for j in range(old):
                for i in range(width):
                    rows[i * old + j] = side[i + j * self.stride]
            solve_lower(old, self.lower, self.stride, width, rows)
            for j in range(old):
                for i in range(width):
                    side[i + j * self.stride] = rows[i * old + j]
            for j in range(width):
                for i in range(j, width):
                    corner[i + j * self.stride] -= dot(old, rows + i * old, rows + j * old)
        elif old:
            solve_rows(width, old, self.lower, side, self.stride, self.threads)
            add_gram(False, width, old, -1, side, self.stride, corner, self.stride, self.threads)
        for i in range(width):
            copy(width - i, corner + i * (self.stride + 1), self.saved + i * width)
        while damping < 1:
            for i in range(width):
                corner[i * (self.stride + 1)] += damping * diagonal[i]
            info = cholesky(width, corner, self.stride, self.threads)
            if info == 0:
                break
            for i in range(width):
                copy(width - i, self.saved + i * width, corner + i * (self.stride + 1))
            damping *= 30
        for i in range(width if info else 0):
            zero(width - i, corner + i * (self.stride + 1))
            corner[i * (self.stride + 1)] = sqrt(diagonal[i])
        self.order = order
        return 0

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        """Reduce the matrix to the rows and columns in `kept`, which is increasing."""
        cdef Py_ssize_t i, j, gone, ahead = 0, first = 0, stride = self.stride
        cdef double* column
        cdef double* spare
        cdef double length
        while first < count and kept[first] == first:
            first += 1
        # Close up the rows. Column j then starts at row `ahead`, the number of kept rows before j.
        for j in range(self.order):
            column = self.lower + j * stride
            for i in range(max(ahead, first), count):
                column[i] = column[kept[i]]
            if ahead < count and kept[ahead] == j:
                ahead += 1
        # Rotate each dropped column into the kept columns after it.
        ahead = first
        for gone in range(first, self.order):
            spare = self.lower + gone * stride
            if ahead < count and kept[ahead] == gone:
                ahead += 1
                continue
            for i in range(ahead, count):
                column = self.lower + kept[i] * stride
                length = hypot(column[i], spare[i])
                rotate(count - i, column[i] / length, spare[i] / length, column + i, spare + i)
        for i in range(first, count):
            copy(count - i, self.lower + kept[i] * stride + i, self.lower + i * (stride + 1))
        self.order = count

    cdef void solve(self, double* x) noexcept nogil:
        solve_lower(self.order, self.lower, self.stride, 1, x)
        solve_upper(self.order, self.lower, self.stride, x)
