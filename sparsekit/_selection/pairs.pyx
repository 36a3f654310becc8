"""Weighted counts of ordered pairs, for the AUC and the concordance."""

import numpy as np


def count_pairs(const Py_ssize_t[::1] ranks, const double[::1] weights, const unsigned char[::1] is_query):
    """Take steps in order: each adds its weight to a pool, or is a query that is paired with all of the pool.

    Returns the weight of the pairs whose query has the higher rank, with ties counted half, and that of all pairs.
    Ranks lie in range(len(ranks)).
    """
    cdef Py_ssize_t step, node, size = ranks.shape[0]
    cdef double[::1] tree = np.zeros(size + 1), level = np.zeros(size)  # a Fenwick tree, and the weight at each rank
    cdef double below, pool = 0, ordered = 0, total = 0
    with nogil:
        for step in range(size):
            node = ranks[step]
            if is_query[step]:
                below = level[node] / 2
                while node:
                    below += tree[node]
                    node &= node - 1
                ordered += weights[step] * below
                total += weights[step] * pool
            else:
                pool += weights[step]
                level[node] += weights[step]
                node += 1
                while node <= size:
                    tree[node] += weights[step]
                    node += node & -node
    return ordered, total
