# Where to start at the next lambda of a batch. Each function sets the working set's x.
#
# Uses: costs/evaluation.pxi, working_set/blocks.pxi, working_set/working_set.pxi, newton/batch.pxi

from libc.math cimport INFINITY

from sparsekit._core.buffers cimport copy, zero
from sparsekit._core.vector cimport short_dot


cdef void extrapolate_solutions(WorkingSet ws, LambdaBatch batch, Py_ssize_t row, bint quadratic) noexcept nogil:
    """Continue each block's polynomial in lambda through the last two or three solutions before this row."""
    cdef Py_ssize_t i, k, stride = ws.n_coefs
    cdef const Block* block
    cdef const double* last
    cdef double* x
    cdef bint is_curved
    cdef double change
    cdef double ahead = batch.gap_above(row)
    cdef double behind = batch.gap_above(row - 1)
    cdef double before = batch.gap_above(row - 2)
    copy(stride, batch.solution(row - 1), ws.x)
    if not 0 < ahead <= FURTHEST_WARM_START * behind < INFINITY:
        return
    # The weights of Newton's form of the polynomial.
    cdef double linear = ahead / behind
    cdef double bend = 0, earlier = 0
    if LEAST_EARLIER_GAP * behind < before < INFINITY:
        bend = linear * (ahead + behind) / (behind + before)
        earlier = behind / before
    for i in range(ws.n_screened):
        block = ws.blocks + ws.screened[i]
        x = ws.x + block.start
        last = batch.solution(row - 1) + block.start
        if is_zero(block.size, last):
            continue
        is_curved = not quadratic or block.size > 1 or block.term.ridge > 0  # the lasso's path is piecewise linear
        for k in range(block.size):
            change = last[k] - last[k - stride]
            x[k] += linear * change
            if is_curved and bend != 0 and last[k - 2 * stride] != 0 and last[k - stride] != 0:
                x[k] += bend * (change - earlier * (last[k - stride] - last[k - 2 * stride]))
        if block.term.threshold > 0 and short_dot(block.size, x, last) <= 0:  # it has passed through zero
            zero(block.size, x)
        elif block.term.has_faces:
            ws.regularizer.limit_guess(&block.term, last, x)


cdef void shift_warm_start(WorkingSet ws, LambdaBatch batch, Py_ssize_t row) noexcept nogil:
    """Take this row's warm start, and move it as far as the last one had to move to its solution."""
    cdef Py_ssize_t i, k
    cdef const Block* block
    cdef const double* guess = batch.warm_start(row)
    cdef const double* last_guess = batch.warm_start(row - 1)
    cdef const double* last = batch.solution(row - 1)
    copy(ws.n_coefs, guess, ws.x)
    for i in range(ws.n_screened):
        block = ws.blocks + ws.screened[i]
        if is_zero(block.size, last + block.start):
            continue
        if is_zero(block.size, guess + block.start) and not is_zero(block.size, last_guess + block.start):
            continue  # the warm starts say that it leaves here
        for k in range(block.start, block.start + block.size):
            ws.x[k] = guess[k] + last[k] - last_guess[k]
