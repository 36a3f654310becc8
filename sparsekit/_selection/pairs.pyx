"""Weighted counts of ordered pairs, for the AUC and the concordance."""

import numpy as np


def count_pairs(const Py_ssize_t[::1] ranks, const double[::1] weights, const unsigned char[::1] is_query):
    """Take steps in order: each adds its weight to a pool, or is a query that is paired with all of the pool.

    Return the weight of the pairs whose query has the higher rank, with ties counted half, and that of all pairs.
    Ranks lie in range(len(ranks)).
    """
    cdef Py_ssize_t size = ranks.shape[0]
    cdef double[::1] at_rank = np.zeros(size)  # the pool's weight at each rank
    cdef double[::1] tree = np.zeros(size + 1)  # a Fenwick tree, which sums that below a rank in log(size) steps
    cdef double pool = 0
    cdef double ordered = 0
    cdef double total = 0
    cdef double below
    cdef Py_ssize_t step, node
    with nogil:
        for step in range(size):
            node = ranks[step]
            if is_query[step]:
                below = at_rank[node] / 2
                while node:
                    below += tree[node]
                    node &= node - 1  # drop the lowest set bit
                ordered += weights[step] * below
                total += weights[step] * pool
            else:
                pool += weights[step]
                at_rank[node] += weights[step]
                node += 1
                while node <= size:
                    tree[node] += weights[step]
                    node += node & -node  # add the lowest set bit
    return ordered, total
