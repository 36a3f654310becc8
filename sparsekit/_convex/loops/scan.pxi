# The one scan over all pairs. It finds violated constraints, highest planes and near neighbours.
#
# Each of those asks, for every query, which items have the largest score ``offset + query . item``. The scores are a
# matrix product that is never stored. The items are packed in panels, and a kernel (scan.h) runs a tile of queries
# along the panels until some score beats its query's floor, which is the worst of the best scores so far.
#
# Uses: nothing

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange

from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport short_dot


cdef extern from "_convex/loops/scan.h" nogil:
    enum:
        QUERIES "SK_QUERIES"  # in a tile
        ITEMS "SK_ITEMS"  # in a panel
    Py_ssize_t next_hit "sk_next_hit"(Py_ssize_t d, const double** queries, const double* floors, const double* panels,
                                      Py_ssize_t start, Py_ssize_t stop, double* margins)


# These are chosen by hand.
cdef enum:
    BLOCK = 64  # queries that share a stretch of panels while it is in the first-level cache
    STRETCH = 2048  # doubles in that stretch
    PRIME = 1000000007  # its multiples visit a range in a scattered order
    CHUNK = 256  # planes lifted one by one between two threaded scans

cdef double WORK_BETWEEN_INTERRUPTS = 5e8  # multiply-adds for each thread


cdef struct Scan:
    Py_ssize_t d
    Py_ssize_t keep  # items to find for each query
    const double* queries
    const double* panels
    Py_ssize_t start, stop  # the panels to search
    Py_ssize_t largest_shift  # each tile of queries searches that range moved along by up to this many panels
    double* scores  # for each query, the best `keep` so far in decreasing order, filled up with its floor
    Py_ssize_t* found  # the items with those scores
    const Py_ssize_t* skip_starts  # NULL, or where in `skipped` each query's unwanted items begin and end
    const Py_ssize_t* skip_stops
    const Py_ssize_t* skipped


cdef inline void offer_item(const Scan* scan, Py_ssize_t query, Py_ssize_t item, double score) noexcept nogil:
    """Insert an item among the query's best, unless it scores too little or is to be skipped."""
    cdef double* scores = scan.scores + query * scan.keep
    cdef Py_ssize_t* found = scan.found + query * scan.keep
    cdef Py_ssize_t rank = scan.keep - 1
    cdef Py_ssize_t p
    if not score > scores[rank]:
        return
    if scan.skip_starts:
        for p in range(scan.skip_starts[query], scan.skip_stops[query]):
            if scan.skipped[p] == item:
                return
    while rank > 0 and score > scores[rank - 1]:
        scores[rank] = scores[rank - 1]
        found[rank] = found[rank - 1]
        rank -= 1
    scores[rank] = score
    found[rank] = item


cdef void scan_tile(const Scan* scan, Py_ssize_t first, Py_ssize_t count, Py_ssize_t panel,
                    Py_ssize_t stop) noexcept nogil:
    """Score ``count`` queries, from ``first``, against the panels from ``panel`` to ``stop``."""
    cdef const double* queries[QUERIES]
    cdef double floors[QUERIES]
    cdef double margins[QUERIES * ITEMS]
    cdef Py_ssize_t q, k, query
    # A tile that is short repeats its last query.
    for q in range(QUERIES):
        query = first + min(q, count - 1)
        queries[q] = scan.queries + query * scan.d
    while panel < stop:
        for q in range(QUERIES):
            query = first + min(q, count - 1)
            floors[q] = scan.scores[(query + 1) * scan.keep - 1]
        panel = next_hit(scan.d, queries, floors, scan.panels, panel, stop, margins)
        if panel < stop:
            for q in range(count):
                for k in range(ITEMS):
                    if margins[q * ITEMS + k] > 0:
                        offer_item(scan, first + q, panel * ITEMS + k, margins[q * ITEMS + k] + floors[q])
        panel += 1


cdef void scan_block(const Scan* scan, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """Score a block of queries against all the panels to search, one stretch of them at a time."""
    cdef Py_ssize_t stretch_panels = 1 + STRETCH // ((scan.d + 1) * ITEMS)
    cdef Py_ssize_t n_stretches = (scan.stop - scan.start + stretch_panels - 1) // stretch_panels
    cdef Py_ssize_t turn, stretch, start, stop, query, shift
    for turn in range(n_stretches):
        # The order is scattered, because items sorted by score would each beat the floor that the last one set.
        stretch = (n_stretches - 1 + turn * PRIME) % n_stretches
        start = scan.start + stretch * stretch_panels
        stop = min(start + stretch_panels, scan.stop)
        query = first
        while query < last:
            shift = query * PRIME % (scan.largest_shift + 1)
            scan_tile(scan, query, min(last - query, <Py_ssize_t>QUERIES), start + shift, stop + shift)
            query += QUERIES


cdef int run_scan(const Scan* scan, Py_ssize_t first, Py_ssize_t last, int threads) except -1:
    """Score the queries from ``first`` to ``last`` on several threads, with pauses for Ctrl-C."""
    cdef double query_work = (scan.d + 4.0) * ITEMS * (scan.stop - scan.start) + 1
    cdef Py_ssize_t step = BLOCK * threads * <Py_ssize_t>(1 + WORK_BETWEEN_INTERRUPTS / (query_work * BLOCK))
    cdef Py_ssize_t stop, query
    threads = useful_threads(query_work * (last - first) / ITEMS, threads)
    while first < last:
        stop = min(first + step, last)
        for query in prange(first, stop, BLOCK, nogil=True, num_threads=team(threads), schedule="dynamic"):
            scan_block(scan, query, min(query + BLOCK, stop))
        PyErr_CheckSignals()
        first = stop
    return 0


cdef double[:, :, ::1] pack_panels(const double[:, ::1] items, const double[::1] offsets):
    """Return the items in panels: a row of offsets, then a row for each coordinate. The padding can never score."""
    cdef Py_ssize_t n = items.shape[0]
    cdef Py_ssize_t d = items.shape[1]
    cdef double[:, :, ::1] panels = np.zeros((n // ITEMS + 1, d + 1, ITEMS))
    cdef Py_ssize_t i, k
    panels[n // ITEMS, 0, :] = -np.inf
    for i in range(n):
        panels[i // ITEMS, 0, i % ITEMS] = offsets[i]
        for k in range(d):
            panels[i // ITEMS, k + 1, i % ITEMS] = items[i, k]
    return panels


cdef Scan whole_scan(const double[:, ::1] queries, const double[:, :, ::1] panels, Py_ssize_t keep, double* scores,
                     Py_ssize_t* found) noexcept:
    """Return a scan of every panel that skips no item. The arrays must outlive it."""
    return Scan(d=queries.shape[1], keep=keep, queries=&queries[0, 0], panels=&panels[0, 0, 0],
                start=0, stop=panels.shape[0], largest_shift=0, scores=scores, found=found,
                skip_starts=NULL, skip_stops=NULL, skipped=NULL)


def best_items(const double[:, ::1] queries, floors, items, offsets, *, Py_ssize_t keep, int threads, skip=None,
               window=None):
    """Return, for each query, the ``keep`` items whose ``offset + query . item`` is largest and above its finite floor.

    Places left empty hold -1. ``skip = (starts, stops, skipped)`` hides ``skipped[starts[q]:stops[q]]`` from query q.
    With a ``window``, each query sees only a run of about that many items, and the runs differ.
    """
    result = np.full((queries.shape[0], keep), -1, np.intp)
    if result.size == 0:
        return result
    cdef Py_ssize_t[:, ::1] found = result
    cdef double[:, ::1] scores = np.repeat(floors, keep).reshape(-1, keep)
    cdef double[:, :, ::1] panels = pack_panels(items, offsets)
    cdef Scan scan = whole_scan(queries, panels, keep, &scores[0, 0], &found[0, 0])
    cdef const Py_ssize_t[::1] starts, stops, skipped
    if window is not None:
        scan.stop = min(window // ITEMS + 1, scan.stop)
        scan.largest_shift = panels.shape[0] - scan.stop
    if skip is not None and len(skip[2]):
        starts, stops, skipped = skip
        scan.skip_starts = &starts[0]
        scan.skip_stops = &stops[0]
        scan.skipped = &skipped[0]
    run_scan(&scan, 0, queries.shape[0], threads)
    return result


def lift_planes(const double[:, ::1] points, const double[::1] values, const double[:, ::1] slopes, double slack,
                int threads):
    """Lift each plane, in order, until no earlier one is above it at its point.

    Return the planes' intercepts and, for each point, the plane that is then highest there: its own or a later one.
    Planes within ``slack`` of each other count as level.
    """
    cdef Py_ssize_t n = points.shape[0]
    cdef Py_ssize_t d = points.shape[1]
    cdef double[::1] heights = np.add(values, slack)
    cdef double[::1] intercepts = np.zeros(n)
    cdef double[:, :, ::1] panels = pack_panels(slopes, intercepts)
    cdef Py_ssize_t[::1] highest = np.arange(n, dtype=np.intp)
    cdef Scan scan = whole_scan(points, panels, 1, &heights[0], &highest[0])
    cdef Py_ssize_t first, last, i, j

    # The scan takes a chunk's points over the planes of earlier chunks, and the loop over those of its own.
    for first in range(0, n, <Py_ssize_t>CHUNK):
        last = min(first + CHUNK, n)
        scan.stop = first // ITEMS
        run_scan(&scan, first, last, threads)
        for j in range(first, last):
            for i in range(first, j):
                heights[j] = max(heights[j], intercepts[i] + short_dot(d, &slopes[i, 0], &points[j, 0]))
            intercepts[j] = heights[j] - slack - short_dot(d, &slopes[j, 0], &points[j, 0])
            panels[j // ITEMS, 0, j % ITEMS] = intercepts[j]
            heights[j] += slack
            highest[j] = j

    # Only a later plane can now be higher than a point's own.
    scan.stop = panels.shape[0]
    for first in range(0, n, <Py_ssize_t>CHUNK):
        scan.start = first // ITEMS
        run_scan(&scan, first, min(first + CHUNK, n), threads)
    return np.asarray(intercepts), np.maximum(highest, np.arange(n, dtype=np.intp))
