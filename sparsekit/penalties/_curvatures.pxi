# The penalty's Hessian, for Python.

def term_curvatures(Regularizer regularizer, const Py_ssize_t[::1] terms, const Py_ssize_t[::1] sizes,
                    const double[::1] weights, const double[::1] lambdas, const double[:, ::1] norms):
    """Each `Curvature`, with shape (lambdas, terms, 2), from the terms' norms and a regularizer that no fit uses."""
    result = np.empty((lambdas.shape[0], terms.shape[0], 2))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t i, row
    cdef Term term
    cdef Curvature curvature
    for i in range(terms.shape[0]):
        term = Term(terms[i], sizes[i], weights[i], 0, 0, False, NULL)
        regularizer.adopt(&term)
        for row in range(lambdas.shape[0]):
            regularizer.set_lambda(&term, lambdas[row])
            curvature = regularizer.curvature(&term, norms[row, i])
            out[row, i, 0], out[row, i, 1] = curvature.along, curvature.across
    return result
