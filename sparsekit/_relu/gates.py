"""Choosing gates: at random, and from the residuals of a fit.

A gate is a direction u in the space of the d inputs, and its pattern is the set of rows with ``x . u >= 0``. Gates are
the columns of an array of shape (d, m), and ``weights`` are those of the rows, which sum to 1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats, Indices, slices
from ..matrix._internal import gate_patterns

# These were chosen by hand.
_TURNS = np.geomspace(0.3, 0.02, 20)  # in radians, at each step of an ascent
_WORTH_ADDING = 1.01  # the multiple of the threshold that a new gate must pass
_SAME_PEAK = 0.95  # the cosine above which two ascents count as one; nearly equal gates only slow the fit
_BLOCK_ENTRIES = 2**20  # rows times the ascents that run together
_LEAST_BLOCK = 16  # ascents that run together, however many rows there are
_BYTES_PER_GATE_WEIGHT = 2000.0  # roughly what a fit holds for each entry of the gates

_CONSTANT = 1e-9  # an input whose spread is below this share of its mean is constant
_NUDGE = 1e-7  # the relative change in a direction that moves it off the rows on which it lies
_LEAST_NORM = 1e-300  # keeps a division finite


def first_alike(inputs: Floats, gates: Floats, weights: Floats) -> Indices:
    """Return, for each gate, the place of the first one with the same pattern on the rows of positive weight."""
    counted = inputs if weights.all() else inputs[weights > 0]
    patterns = gate_patterns(counted, gates)
    keys = patterns.view(f"V{patterns.shape[1]}").ravel()  # each row of bytes as one item
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    return firsts[codes]


def distinct(inputs: Floats, gates: Floats, weights: Floats) -> Floats:
    """Return the first gate of each pattern."""
    return gates[:, np.unique(first_alike(inputs, gates, weights))]


def sample(inputs: Floats, weights: Floats, bias: bool, count: int, rng: np.random.Generator) -> Floats:
    """Return gates that are standard normal on standardised inputs, so that they cut the data whatever its units."""
    n, d = inputs.shape
    checks.fits_in_memory(f"gates={count}", count * (_BYTES_PER_GATE_WEIGHT * d + n / 2), "use fewer")
    means = weights @ inputs
    spreads = np.sqrt(weights @ (inputs - means) ** 2)
    scales = np.where(spreads > _CONSTANT * np.abs(means), spreads, 1)
    gates = rng.normal(size=(count, d)).T / scales[:, None]
    if bias:
        gates[-1] -= means[:-1] @ gates[:-1]
    return gates


def ascend(inputs: NDArray[Any], residual: NDArray[Any], signs: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """From each start, climb ``sign * residual . relu(inputs u)`` over unit u. Return the best u and its height.

    ``residual`` is one vector, or has a row for each start. The products are in the precision of the inputs.
    """
    directions = starts / np.linalg.norm(starts, axis=0)
    best = directions.copy()
    best_heights = np.full(len(signs), -np.inf)
    for turn in _TURNS:
        # The residuals of the rows on which each neuron is on, computed in one array.
        seen = directions.T.astype(inputs.dtype) @ inputs.T
        np.greater_equal(seen, 0, out=seen)
        seen *= residual
        gradients = signs * (seen @ inputs).T
        heights = (gradients * directions).sum(axis=0)  # since the height is homogeneous in u
        higher = heights > best_heights
        best[:, higher] = directions[:, higher]
        best_heights[higher] = heights[higher]
        gradients -= heights * directions  # which leaves the part along the sphere
        directions = directions + turn * gradients / np.linalg.norm(gradients, axis=0).clip(_LEAST_NORM)
        directions /= np.linalg.norm(directions, axis=0)
    # A neuron lies on some rows of its cone. If it stays the best, rounding must not decide which side they are on.
    nudges = 1 + _NUDGE * np.cos(np.arange(len(best)))
    return best * nudges[:, None], best_heights


def propose(inputs: Floats, residual: Floats, signs: Floats, starts: Floats, *, threshold: float, count: int) -> Floats:
    """Return up to ``count`` gates that would lower the objective, the most promising first.

    A fit is optimal over all gates if no unit u has ``|residual . relu(inputs u)|`` above the threshold, and each of
    its neurons has that value exactly. So a neuron that its cone holds back is a good start for the search.
    """
    blocks = slices(len(signs), max(_BLOCK_ENTRIES // len(inputs), _LEAST_BLOCK))
    ascents = [ascend(inputs, residual, signs[block], starts[:, block]) for block in blocks]
    gates = np.hstack([directions for directions, _ in ascents])
    heights = np.concatenate([block_heights for _, block_heights in ascents])
    return gates[:, peaks(gates, heights, threshold, count, kinds=np.zeros(len(signs), np.intp))]


def peaks(directions: Floats, heights: Floats, threshold: float, count: int, kinds: Indices) -> Indices:
    """Return the places of the highest ascents that pass the threshold, but none near a higher one of its kind."""
    chosen: list[int] = []
    heights = heights.copy()
    while len(chosen) < count and heights.max(initial=0) > _WORTH_ADDING * threshold:
        best = int(np.argmax(heights))
        chosen.append(best)
        is_near = directions[:, best] @ directions > _SAME_PEAK
        heights[is_near & (kinds == kinds[best])] = -np.inf
    return np.array(chosen, np.intp)
