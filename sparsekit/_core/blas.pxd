# Matrices are stored by columns, which lie `stride` apart. L is a lower triangle of order n.

# A = the Cholesky factor of A, in its lower triangle. Returns 0, or the order of the first minor that is not positive.
cdef int cholesky(Py_ssize_t n, double* A, Py_ssize_t stride) noexcept nogil
cdef int cholesky_single(Py_ssize_t n, float* A, Py_ssize_t stride) noexcept nogil
# The lower triangle of C += alpha * A @ A.T, for A of shape (n, k); or alpha * A.T @ A, for A of shape (k, n).
cdef void add_gram(bint transposed, Py_ssize_t n, Py_ssize_t k, double alpha, const double* A, Py_ssize_t a_stride,
                   double* C, Py_ssize_t stride) noexcept nogil
cdef void add_gram_single(bint transposed, Py_ssize_t n, Py_ssize_t k, const float* A, Py_ssize_t a_stride, float* C,
                          Py_ssize_t stride) noexcept nogil
# B = B @ inv(L.T), for B of shape (m, n) with the stride of L.
cdef void solve_rows(Py_ssize_t m, Py_ssize_t n, const double* L, double* B, Py_ssize_t stride) noexcept nogil
# B = inv(L) @ B, or inv(L.T) @ B, for B of shape (n, k). The columns of L are adjacent.
cdef void solve_columns_single(bint transposed, Py_ssize_t n, Py_ssize_t k, const float* L, float* B,
                               Py_ssize_t stride) noexcept nogil
# Overwrites a symmetric A with its eigenvectors. Returns 0 if it succeeds.
cdef int eigenvectors(Py_ssize_t n, double* A, double* values) noexcept nogil
