"""The share of comparable pairs of rows that a score puts in the right order.

The pairs are never listed. They are described by a sequence of steps, each of which either moves a row into or out of a
pool, or is a *query*: a row that should score above every row that is then in the pool.
"""

from typing import NamedTuple

import numpy as np

from .._core.labels import encode_labels
from .._core.types import Floats, Indices, Mask, index_range
from ..families import Surv
from .pairs import count_pairs

# The order of the steps at one time. An event outranks the rows that are censored then, but not the other events.
_BEFORE_QUERIES = 0
_QUERY = 1
_AFTER_QUERIES = 2


class ComparablePairs(NamedTuple):
    """For each step: its row, its weight (negative if the row leaves the pool), and whether it is a query."""

    rows: Indices
    weights: Floats
    is_query: Mask

    def exist(self) -> bool:
        """Return whether any pair has a positive weight."""
        pool_sizes = np.cumsum(np.where(self.is_query, 0, np.sign(self.weights)))
        return bool(pool_sizes[self.is_query & (self.weights > 0)].any())

    def share_in_order(self, scores: Floats) -> float:
        """Return the weighted share of the pairs that a score for each row puts in order. A tie counts half."""
        _, ranks = np.unique(scores[self.rows], return_inverse=True)
        ordered, total = count_pairs(ranks, self.weights, self.is_query.view(np.uint8))
        return ordered / total


def class_pairs(shares: Floats, weights: Floats) -> ComparablePairs:
    """Return the pairs of the AUC, given each row's share of the class. A proportion counts on both sides."""
    n = len(shares)
    negatives_then_positives = np.append(weights * (1 - shares), weights * shares)
    steps = np.flatnonzero(negatives_then_positives)
    return ComparablePairs(steps % n, negatives_then_positives[steps], steps >= n)


def survival_pairs(y: Surv, weights: Floats) -> ComparablePairs:
    """Return Harrell's pairs: an event, and a row of its stratum that was at risk then and had no event at the time."""
    n = len(y)
    events = np.flatnonzero(y.event)
    strata = np.zeros(n, np.intp) if y.strata is None else encode_labels("strata", y.strata)[1]
    start = np.full(n, -np.inf) if y.start is None else y.start
    # Going back in time, a row joins the pool at its stop and leaves at its start. Each event is a query too.
    rows = np.r_[index_range(n), index_range(n), events]
    times = np.r_[y.time, start, y.time[events]]
    step_weights = np.r_[weights, -weights, weights[events]]
    joining_turns = np.where(y.event, _AFTER_QUERIES, _BEFORE_QUERIES)
    turns = np.r_[joining_turns, np.full(n, _BEFORE_QUERIES), np.full(len(events), _QUERY)]
    order = np.lexsort((turns, -times, strata[rows]))
    return ComparablePairs(rows[order], step_weights[order], turns[order] == _QUERY)
