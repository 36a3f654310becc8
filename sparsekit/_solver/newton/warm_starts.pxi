# Where to start at the next lambda. Each function sets the working set's x.

cdef void extrapolate(WorkingSet ws, const double* lambdas, const double* solutions, Py_ssize_t row,
                      bint quadratic) noexcept nogil:
    """Continue each block's polynomial through the last two or three solutions."""
    cdef Py_ssize_t i, k, stride = ws.n_coefs
    cdef const Block* block
    cdef const double* last
    cdef double* x
    cdef bint curved
    cdef double ahead = lambdas[row - 1] - lambdas[row], behind, before, linear, bend = 0, earlier = 0, slope
    copy(stride, solutions + (row - 1) * stride, ws.x)
    behind = lambdas[row - 2] - lambdas[row - 1] if row > 1 else 0
    before = lambdas[row - 3] - lambdas[row - 2] if row > 2 else 0
    if not 0 < ahead <= 4 * behind < INFINITY:
        return
    linear = ahead / behind
    if behind / 2 < before < INFINITY:
        bend, earlier = linear * (ahead + behind) / (behind + before), behind / before
    for i in range(ws.n_screened):
        block = ws.blocks + ws.screened[i]
        x, last = ws.x + block.start, solutions + (row - 1) * stride + block.start
        if short_dot(block.size, last, last) == 0:
            continue
        curved = not quadratic or block.size > 1 or block.term.ridge > 0
        for k in range(block.size):
            slope = last[k] - last[k - stride]
            x[k] += linear * slope
            if bend != 0 and last[k - 2 * stride] != 0 and last[k - stride] != 0 and curved:
                x[k] += bend * (slope - earlier * (last[k - stride] - last[k - 2 * stride]))
        if block.term.threshold > 0 and short_dot(block.size, x, last) <= 0:
            zero(block.size, x)
        elif block.term.has_faces:
            ws.regularizer.limit_guess(&block.term, last, x)


cdef void correct(WorkingSet ws, const double* guess, const double* last_guess, const double* last) noexcept nogil:
    """Start from a guess, moved as far as the last one had to move."""
    cdef Py_ssize_t i, k, start
    cdef const Block* block
    copy(ws.n_coefs, guess, ws.x)
    for i in range(ws.n_screened):
        block = ws.blocks + ws.screened[i]
        start = block.start
        if short_dot(block.size, last + start, last + start) == 0:
            continue
        if (short_dot(block.size, guess + start, guess + start) != 0
                or short_dot(block.size, last_guess + start, last_guess + start) == 0):
            for k in range(start, start + block.size):
                ws.x[k] = guess[k] + last[k] - last_guess[k]
