# What the solver may ask of a penalty. _regularizer.pxi says what each method of `Regularizer` must do.

from libc.stdint cimport uint64_t

from .._core.buffers cimport Arena


# A block's Hessian is (Q' diag(values) Q) kron (the identity of order `copies`). Q is `vectors`, stored by rows,
# or the identity if that is NULL. For a term with constraints it never is.
cdef struct Spectrum:
    Py_ssize_t order
    Py_ssize_t copies
    const double* values
    const double* vectors


# The coefficients that are penalised together: a group, for one response or for all.
cdef struct Term:
    Py_ssize_t index  # its number among all the terms; -1 for the intercept
    Py_ssize_t size
    double weight     # omega
    # The regularizer sets the rest.
    double threshold  # the strength of the kink at zero, at the present lambda; 0 if there is none
    double ridge      # the penalty includes ridge * ||x||^2 / 2
    bint has_faces    # it has kinks or bounds away from zero too
    void* own         # whatever the regularizer wants to keep for this term


# On a face, the penalty's Hessian is along * u u' + across * (I - u u'), where u is the direction of the term.
cdef struct Curvature:
    double along, across


# The first kink on a line: the step length at which it is met, and the regularizer's number for it (-1 for zero).
cdef struct Kink:
    double length
    Py_ssize_t place


cdef class Regularizer(Arena):
    cdef double l1_ratio
    cdef readonly bint is_group_lasso  # methods that are derived from its formula may be used
    cdef bint is_convex                # otherwise the solver may call `majorise`
    cdef bint has_faces                # some term may have `has_faces` set

    cdef int adopt(self, Term* term) except -1
    cdef void set_lambda(self, Term* term, double lam) noexcept nogil
    cdef void majorise(self, Term* term, double norm) noexcept nogil

    cdef double value(self, const Term* term, const double* x) noexcept nogil
    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil
    cdef double violation(self, const Term* term, const double* x, const double* gradient, double scale) except -1 nogil
    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil
    cdef bint estimates_violation(self, const Term* term, double norm) noexcept nogil
    cdef double removed_violation(self, const Term* term, const Spectrum* spectrum, const double* x,
                                  const double* dx) except -1 nogil

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil
    cdef void add_slope(self, const Term* term, const double* x, double norm, double* out) noexcept nogil
    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil
    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil
    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil
    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil
    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil
    cdef void limit_guess(self, const Term* term, const double* last, double* x) noexcept nogil
    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil


cdef enum:
    JACOBI_ORDER = 8  # the largest order that is decomposed without LAPACK; chosen by hand

cdef int decompose(Py_ssize_t d, double* matrix, double coarseness, double* values, double* vectors) except -1 nogil
cdef void raise_to_floor(Py_ssize_t d, double* values) noexcept nogil
cdef double solve_norm(Py_ssize_t d, const double* s, const double* squares, double t, double guess) noexcept nogil
