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
    """The event times, the chains over them, and the rows' pieces of those chains."""

    times: Floats  # the distinct event times, by stratum and then increasing
    time_strata: Indices  # the stratum of each
    event_rows: Indices  # the rows that have an event
    event_times: Indices  # the index of each one's time; such a row's range stops short of that time
    node_times: Indices  # the time at each node of the chains, which follow one another, each from its head outwards
    node_is_head: Indices  # 1 or 0
    piece_rows: Indices  # the row to which each piece belongs
    piece_nodes: Indices  # the node at which it ends, having covered its chain from the head


class _Pieces(NamedTuple):
    """Runs of event times that each begin at the head of a chain."""

    ranges: Indices  # which of the ranges each is a part of
    chains: Indices  # twice the time of its chain's head, plus one if the chain runs backwards
    depths: Indices  # how many times it covers beyond the head


def risk_sets(start: Floats | None, stop: Floats, event: Mask, strata: Indices, weights: Floats) -> RiskSets:
    """Lay out the risk sets of the rows of positive weight. Each is at risk in (start, stop] within its stratum."""
    rows = np.flatnonzero(weights > 0)
    event = event[rows]
    n = len(rows)

    # A key orders the moments by stratum and then by time.
    endpoints = stop[rows] if start is None else np.r_[stop[rows], start[rows]]
    moments, ranks = np.unique(endpoints, return_inverse=True)
    stratum_keys = strata[rows] * len(moments)
    stop_keys = stratum_keys + ranks[:n]
    time_keys, event_times = np.unique(stop_keys[event], return_inverse=True)

    # A row's range is low to high, inclusive. It leaves out the row's own event.
    first = np.searchsorted(time_keys, stratum_keys)
    low = first if start is None else np.searchsorted(time_keys, stratum_keys + ranks[n:], side="right")
    high = np.searchsorted(time_keys, stop_keys, side="right") - 1
    high[event] -= 1
    pieces = _cut_ranges(first, low, high)

    # Each chain is as long as its longest piece.
    chains, chain_of_piece = np.unique(pieces.chains, return_inverse=True)
    lengths = np.zeros(len(chains), np.intp)
    np.maximum.at(lengths, chain_of_piece, pieces.depths + 1)
    head_nodes = np.cumsum(lengths) - lengths
    node_depths = index_range(lengths.sum()) - np.repeat(head_nodes, lengths)
    head_times, runs_backwards = np.divmod(np.repeat(chains, lengths), 2)
    return RiskSets(
        times=moments[time_keys % len(moments)],
        time_strata=time_keys // len(moments),
        event_rows=rows[event],
        event_times=event_times,
        node_times=head_times + np.where(runs_backwards, -node_depths, node_depths),
        node_is_head=(node_depths == 0).astype(np.intp),
        piece_rows=rows[pieces.ranges],
        piece_nodes=head_nodes[chain_of_piece] + pieces.depths,
    )


def _cut_ranges(first: Indices, low: Indices, high: Indices) -> _Pieces:
    """Cut each range into a piece from ``cut`` up to ``high``, and one from ``cut - 1`` down to ``low`` if need be.

    ``first`` is the first event time of each range's stratum. A range that is empty has no piece.
    """
    top_differing_bit = np.maximum(np.frexp(low ^ high)[1] - 1, 0)
    roundest = high >> top_differing_bit << top_differing_bit
    cut = np.where(low == first, low, roundest)
    forwards = np.flatnonzero(low <= high)
    backwards = forwards[low[forwards] < cut[forwards]]
    return _Pieces(
        ranges=np.concatenate([forwards, backwards]),
        chains=np.concatenate([2 * cut[forwards], 2 * (cut[backwards] - 1) + 1]),
        depths=np.concatenate([(high - cut)[forwards], (cut - 1 - low)[backwards]]),
    )
