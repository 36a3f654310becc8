"""Choosing gates: at random, and from the residuals of a fit."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats, Indices, slices
from ..matrix._relu import gate_patterns

_TURNS = np.geomspace(0.3, 0.02, 20)  # in radians, at each step of an ascent
_WORTH_ADDING = 1.01  # times lambda
_SAME_PEAK = 0.95  # the cosine above which two ascents count as one; nearly equal gates only slow the fit
_BLOCK_ENTRIES = 2**20


def first_alike(inputs: Floats, gates: Floats, weights: Floats) -> Indices:
    """For each gate, the first that has its pattern on the rows that count."""
    patterns = gate_patterns(inputs if weights.all() else inputs[weights > 0], gates)
    _, firsts, kinds = np.unique(patterns.view(f"V{patterns.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return firsts[kinds]


def distinct(inputs: Floats, gates: Floats, weights: Floats) -> Floats:
    """The first gate of each pattern."""
    return gates[:, np.unique(first_alike(inputs, gates, weights))]


def sample(inputs: Floats, weights: Floats, bias: bool, count: int, rng: np.random.Generator) -> Floats:
    """Gates that are standard normal on standardised inputs, so that they cut through the data whatever its units."""
    d = inputs.shape[1]
    checks.fits_in_memory(f"gates={count}", count * (2000.0 * d + len(inputs) / 2), "use fewer")
    means = weights @ inputs
    spreads = np.sqrt(weights @ (inputs - means) ** 2)
    gates = rng.normal(size=(count, d)).T / np.where(spreads > 1e-9 * np.abs(means), spreads, 1)[:, None]
    if bias:
        gates[-1] -= means[:-1] @ gates[:-1]
    return gates


def ascend(inputs: NDArray[Any], residual: NDArray[Any], signs: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """From each start, climb ``sign * residual . relu(inputs u)`` over unit u. Returns the best u and its value.

    ``residual`` is one vector, or has a row for each start. The products are in the precision of the inputs.
    """
    directions = starts / np.linalg.norm(starts, axis=0)
    best, heights = directions.copy(), np.full(len(signs), -np.inf)
    for turn in _TURNS:
        pulls = directions.T.astype(inputs.dtype) @ inputs.T
        np.greater_equal(pulls, 0, out=pulls)
        pulls *= residual
        slopes = signs * (pulls @ inputs).T
        values = (slopes * directions).sum(axis=0)
        higher = values > heights
        best[:, higher], heights[higher] = directions[:, higher], values[higher]
        slopes -= values * directions
        directions = directions + turn * slopes / np.linalg.norm(slopes, axis=0).clip(1e-300)
        directions /= np.linalg.norm(directions, axis=0)
    # A neuron lies on some rows of its cone. If it stays the best, rounding must not decide which side they are on.
    return best * (1 + 1e-7 * np.cos(np.arange(len(best))))[:, None], heights


def propose(inputs: Floats, residual: Floats, threshold: float, signs: Floats, starts: Floats, count: int) -> Floats:
    """Up to ``count`` gates that would lower the objective, the most promising first.

    A fit is optimal over all gates if no unit u has ``|residual . relu(inputs u)|`` above the threshold, and each of
    its neurons has that value exactly. So a neuron that its cone holds back is a good start for the search.
    """
    parts = slices(len(signs), max(_BLOCK_ENTRIES // len(inputs), 16))
    found = [ascend(inputs, residual, signs[part], starts[:, part]) for part in parts]
    gates, heights = (np.concatenate(pieces, axis=-1) for pieces in zip(*found, strict=True))
    return gates[:, peaks(gates, heights, threshold, count, np.zeros(len(signs), np.intp))]


def peaks(directions: Floats, heights: Floats, threshold: float, count: int, kinds: Indices) -> Indices:
    """The highest ascents that pass the threshold, leaving out any that is near a higher one of its kind."""
    chosen, heights = list[int](), heights.copy()
    while len(chosen) < count and heights.max(initial=0) > _WORTH_ADDING * threshold:
        chosen.append(best := int(np.argmax(heights)))
        heights[(directions[:, best] @ directions > _SAME_PEAK) & (kinds == kinds[best])] = -np.inf
    return np.array(chosen, np.intp)
