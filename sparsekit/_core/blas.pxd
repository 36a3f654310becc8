# Matrices are stored by columns, which lie `stride` apart. L is a lower triangle of order n.
# Work is divided among at most `threads` of OpenMP's, so BLAS should be held at one of its own if that is more than 1.

from cython cimport floating


# Overwrite the lower triangle of A with its Cholesky factor. Return 0, or the order of the first minor that is not
# positive.
cdef int cholesky(Py_ssize_t n, floating* A, Py_ssize_t stride, int threads) noexcept nogil
# The lower triangle of C += alpha * A @ A.T, for A of shape (n, k); or alpha * A.T @ A, for A of shape (k, n).
cdef void add_gram(bint transposed, Py_ssize_t n, Py_ssize_t k, double alpha, floating* A, Py_ssize_t a_stride,
                   floating* C, Py_ssize_t stride, int threads) noexcept nogil
# B = B @ inv(L.T), for B of shape (m, n) with the stride of L.
cdef void solve_rows(Py_ssize_t m, Py_ssize_t n, floating* L, floating* B, Py_ssize_t stride,
                     int threads) noexcept nogil
# B = inv(L) @ B, or inv(L.T) @ B, for B of shape (n, k). The columns of L are adjacent.
cdef void solve_columns(bint transposed, Py_ssize_t n, Py_ssize_t k, float* L, float* B, Py_ssize_t stride,
                        int threads) noexcept nogil
# Overwrite a symmetric A with its eigenvectors, and fill `values` in increasing order. Return 0 on success.
cdef int eigenvectors(Py_ssize_t n, double* A, double* values) noexcept nogil
