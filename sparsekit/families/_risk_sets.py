"""Risk sets laid out so that their sums need no subtraction.

The usual running sum adds a row at its stop time and subtracts it at its start time, and loses every digit once
a large hazard has passed through. Here a row's range of event times is cut into at most two pieces, each of which
begins at the head of a *chain*: a run of consecutive event times, forwards or backwards. Sums along a chain only
ever add. Rows at risk from their stratum's first event share one chain, so right-censored data costs O(n). Other
ranges are cut at the largest power of two inside them, which puts each of the T event times on at most log2(T) + 1
chains.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask, index_range


class RiskSets(NamedTuple):
    times: Floats  # distinct event times, by stratum and then increasing
    time_strata: Indices
    event_rows: Indices  # rows with an event, and
    event_times: Indices  # the index of each one's time; such a row's range stops short of that time
    node_times: Indices  # chains, one after another, each from its head outwards
    node_is_head: Indices
    piece_rows: Indices  # a piece covers its chain from the head to its node
    piece_nodes: Indices


def risk_sets(start: Floats | None, stop: Floats, event: Mask, strata: Indices, weights: Floats) -> RiskSets:
    rows = np.flatnonzero(weights > 0)
    event, strata, n = event[rows], strata[rows], len(rows)
    moments, ranks = np.unique(stop[rows] if start is None else np.r_[stop[rows], start[rows]], return_inverse=True)
    origin = strata * len(moments)
    stop_keys = origin + ranks[:n]
    keys, event_times = np.unique(stop_keys[event], return_inverse=True)
    first = np.searchsorted(keys, origin)
    low = first if start is None else np.searchsorted(keys, origin + ranks[n:], side="right")
    high = np.searchsorted(keys, stop_keys, side="right") - 1 - event

    covers = low <= high
    level = np.maximum(np.frexp(low ^ high)[1] - 1, 0)
    cut = np.where(low == first, low, high >> level << level)
    back = covers & (low < cut)
    heads = np.r_[2 * cut[covers], 2 * cut[back] - 1]  # twice the head's time, plus one if it runs backwards
    depths = np.r_[(high - cut)[covers], (cut - 1 - low)[back]]
    chains, chain_of_piece = np.unique(heads, return_inverse=True)
    lengths = np.zeros(len(chains), np.intp)
    np.maximum.at(lengths, chain_of_piece, depths + 1)
    offsets = np.cumsum(lengths) - lengths
    node_depths = index_range(lengths.sum()) - np.repeat(offsets, lengths)
    node_chains = np.repeat(chains, lengths)
    return RiskSets(
        times=moments[keys % len(moments)],
        time_strata=keys // len(moments),
        event_rows=rows[event],
        event_times=event_times,
        node_times=node_chains // 2 + np.where(node_chains % 2, -node_depths, node_depths),
        node_is_head=(node_depths == 0).astype(np.intp),
        piece_rows=np.r_[rows[covers], rows[back]],
        piece_nodes=offsets[chain_of_piece] + depths,
    )
