# The one scan over all pairs. It finds violated constraints, highest planes and near neighbours.

cdef extern from "_convex/loops/scan.h" nogil:
    enum:
        QUERIES "SK_QUERIES"
        ITEMS "SK_ITEMS"
    Py_ssize_t next_hit "sk_next_hit"(Py_ssize_t d, const double** queries, const double* floors, const double* panels,
                                      Py_ssize_t start, Py_ssize_t stop, double* margins)


cdef enum:
    BLOCK = 64  # queries that share a stretch of panels while it is in the first-level cache
    STRETCH = 2048  # doubles in that stretch
    PRIME = 1000000007
    CHUNK = 256  # planes lifted one by one between two threaded scans


cdef struct Search:
    Py_ssize_t d, keep
    const double* queries
    const double* panels
    Py_ssize_t start, stop  # the panels to search
    Py_ssize_t spare  # each tile of queries searches that range moved along by up to this many panels
    double* scores  # for each query, the best `keep` so far in decreasing order, filled up with its floor
    Py_ssize_t* found
    const Py_ssize_t* skip_starts  # NULL, or where in `skipped` each query's unwanted items begin and end
    const Py_ssize_t* skip_stops
    const Py_ssize_t* skipped


cdef inline void offer(const Search* search, Py_ssize_t query, Py_ssize_t item, double score) noexcept nogil:
    cdef double* scores = search.scores + query * search.keep
    cdef Py_ssize_t* found = search.found + query * search.keep
    cdef Py_ssize_t at = search.keep - 1, p
    if not score > scores[at]:
        return
    if search.skip_starts:
        for p in range(search.skip_starts[query], search.skip_stops[query]):
            if search.skipped[p] == item:
                return
    while at and score > scores[at - 1]:
        scores[at], found[at] = scores[at - 1], found[at - 1]
        at -= 1
    scores[at], found[at] = score, item


cdef void search_tile(const Search* search, Py_ssize_t first, Py_ssize_t count, Py_ssize_t panel,
                      Py_ssize_t stop) noexcept nogil:
    cdef const double* queries[QUERIES]
    cdef double floors[QUERIES]
    cdef double margins[QUERIES * ITEMS]
    cdef Py_ssize_t q, k
    for q in range(QUERIES):
        queries[q] = search.queries + (first + min(q, count - 1)) * search.d
    while panel < stop:
        for q in range(QUERIES):
            floors[q] = search.scores[(first + min(q, count - 1) + 1) * search.keep - 1]
        panel = next_hit(search.d, queries, floors, search.panels, panel, stop, margins)
        if panel < stop:
            for q in range(count):
                for k in range(ITEMS):
                    if margins[q * ITEMS + k] > 0:
                        offer(search, first + q, panel * ITEMS + k, margins[q * ITEMS + k] + floors[q])
        panel += 1


cdef void search_block(const Search* search, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Py_ssize_t size = 1 + STRETCH // ((search.d + 1) * ITEMS), turn, panel, stop, query, move
    cdef Py_ssize_t stretches = (search.stop - search.start + size - 1) // size
    for turn in range(stretches):
        # Out of order, for items sorted by score would each beat the floor that the last one set.
        panel = search.start + (stretches - 1 + turn * PRIME) % stretches * size
        stop, query = min(panel + size, search.stop), first
        while query < last:
            move = query * PRIME % (search.spare + 1)
            search_tile(search, query, min(last - query, <Py_ssize_t>QUERIES), panel + move, stop + move)
            query += QUERIES


cdef int run(const Search* search, Py_ssize_t first, Py_ssize_t last, int threads) except -1:
    cdef double each = (search.d + 4.0) * ITEMS * (search.stop - search.start) + 1
    cdef Py_ssize_t step = BLOCK * threads * <Py_ssize_t>(1 + 5e8 / (each * BLOCK)), stop, query
    threads = useful_threads(each * (last - first) / 8, threads)
    while first < last:
        stop = min(first + step, last)
        for query in prange(first, stop, BLOCK, nogil=True, num_threads=team(threads), schedule="dynamic"):
            search_block(search, query, min(query + BLOCK, stop))
        PyErr_CheckSignals()
        first = stop
    return 0


cdef double[:, :, ::1] pack(const double[:, ::1] items, const double[::1] offsets):
    cdef Py_ssize_t n = items.shape[0], d = items.shape[1], i, k
    cdef double[:, :, ::1] panels = np.zeros((n // ITEMS + 1, d + 1, ITEMS))
    panels[n // ITEMS, 0, :] = -np.inf
    for i in range(n):
        panels[i // ITEMS, 0, i % ITEMS] = offsets[i]
        for k in range(d):
            panels[i // ITEMS, k + 1, i % ITEMS] = items[i, k]
    return panels


def top(const double[:, ::1] queries, floors, items, offsets, Py_ssize_t keep, int threads, skip=None,
        window=None):
    """For each query, the ``keep`` items whose ``offset + query . item`` is largest and above its finite floor.

    Places left empty hold -1. ``skip = (starts, stops, skipped)`` hides ``skipped[starts[q]:stops[q]]`` from query q.
    With a ``window``, each query sees only a run of about that many items, and the runs differ.
    """
    result = np.full((queries.shape[0], keep), -1, np.intp)
    if result.size == 0:
        return result
    cdef Py_ssize_t[:, ::1] found = result
    cdef double[:, ::1] scores = np.repeat(floors, keep).reshape(-1, keep)
    cdef double[:, :, ::1] panels = pack(items, offsets)
    cdef const Py_ssize_t[::1] starts, stops, skipped
    cdef Search search = Search(queries.shape[1], keep, &queries[0, 0], &panels[0, 0, 0], 0, panels.shape[0], 0,
                                &scores[0, 0], &found[0, 0], NULL, NULL, NULL)
    if window is not None:
        search.stop = min(window // ITEMS + 1, search.stop)
        search.spare = panels.shape[0] - search.stop
    if skip is not None and len(skip[2]):
        starts, stops, skipped = skip
        search.skip_starts, search.skip_stops, search.skipped = &starts[0], &stops[0], &skipped[0]
    run(&search, 0, queries.shape[0], threads)
    return result


def cover(const double[:, ::1] points, const double[::1] values, const double[:, ::1] slopes, double slack,
          int threads):
    """Lift each plane, in order, until no earlier one is above it at its point. Then find who is highest there.

    Returns the planes' heights at the origin and, for each point, its own plane or a later one. Planes within
    ``slack`` of each other count as level.
    """
    cdef Py_ssize_t n = points.shape[0], d = points.shape[1], first, last, i, j
    cdef double[::1] heights = np.add(values, slack), levels = np.zeros(n)
    cdef double[:, :, ::1] panels = pack(slopes, levels)
    cdef Py_ssize_t[::1] found = np.arange(n, dtype=np.intp)
    cdef Search search = Search(d, 1, &points[0, 0], &panels[0, 0, 0], 0, 0, 0, &heights[0], &found[0],
                                NULL, NULL, NULL)
    for first in range(0, n, <Py_ssize_t>CHUNK):
        last, search.stop = min(first + CHUNK, n), first // ITEMS
        run(&search, first, last, threads)
        for j in range(first, last):
            for i in range(first, j):
                heights[j] = max(heights[j], levels[i] + short_dot(d, &slopes[i, 0], &points[j, 0]))
            levels[j] = heights[j] - slack - short_dot(d, &slopes[j, 0], &points[j, 0])
            panels[j // ITEMS, 0, j % ITEMS] = levels[j]
            heights[j] += slack
            found[j] = j
    search.stop = panels.shape[0]
    for first in range(0, n, <Py_ssize_t>CHUNK):
        search.start = first // ITEMS
        run(&search, first, min(first + CHUNK, n), threads)
    return np.asarray(levels), np.maximum(found, np.arange(n, dtype=np.intp))
