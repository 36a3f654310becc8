"""The share of comparable pairs of rows that a score puts in the right order."""

from typing import NamedTuple

import numpy as np

from .._core.labels import encode_labels
from .._core.types import Floats, Indices, Mask, index_range
from ..families import Surv
from .pairs import count_pairs


class Pairs(NamedTuple):
    """Steps that move rows into and out of a pool, and queries: rows that should score above all in the pool."""

    rows: Indices
    weights: Floats
    is_query: Mask

    def exist(self) -> bool:
        return bool(np.cumsum(np.sign(self.weights) * ~self.is_query)[self.is_query & (self.weights > 0)].any())

    def share_in_order(self, scores: Floats) -> float:
        ranks = np.unique(scores[self.rows], return_inverse=True)[1]
        ordered, total = count_pairs(ranks, self.weights, self.is_query.view(np.uint8))
        return ordered / total


def class_pairs(shares: Floats, weights: Floats) -> Pairs:
    """The pairs of the AUC. A row with a proportion counts on both sides."""
    n, sides = len(shares), np.append(weights * (1 - shares), weights * shares)
    steps = np.flatnonzero(sides)
    return Pairs(steps % n, sides[steps], steps >= n)


def survival_pairs(y: Surv, weights: Floats) -> Pairs:
    """Harrell's pairs: an event, and a row of its stratum that was at risk then and had no event at that time."""
    n, events = len(y), np.flatnonzero(y.event)
    strata = np.zeros(n, np.intp) if y.strata is None else encode_labels("strata", y.strata)[1]
    start = np.full(n, -np.inf) if y.start is None else y.start
    # Going back in time, a row joins the pool at its stop and leaves at its start.
    rows = np.r_[index_range(n), index_range(n), events]
    times = np.r_[y.time, start, y.time[events]]
    turns = np.r_[2 * y.event, np.zeros(n), np.ones(len(events))]
    order = np.lexsort((turns, -times, strata[rows]))
    return Pairs(rows[order], np.r_[weights, -weights, weights[events]][order], turns[order] == 1)
