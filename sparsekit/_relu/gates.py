"""Choosing gates: at random, and from the residuals of a fit."""

import numpy as np

from .._core import checks
from .._core.types import Floats
from ..matrix._base import slices
from ..matrix._relu import gate_patterns

_TURNS = np.geomspace(0.3, 0.02, 20)  # in radians, at each step of an ascent
_WORTH_ADDING = 1.01  # times lambda
_SAME_PEAK = 0.95  # the cosine above which two ascents count as one; nearly equal gates only slow the fit
_BLOCK_ENTRIES = 2**20


def distinct(inputs: Floats, gates: Floats, weights: Floats) -> Floats:
    """The first gate of each pattern on the rows that count."""
    patterns = gate_patterns(inputs if weights.all() else inputs[weights > 0], gates)
    return gates[:, np.sort(np.unique(patterns.view(f"V{patterns.shape[1]}"), return_index=True)[1])]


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


def ascend(inputs: Floats, residual: Floats, signs: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """From each start, climb ``sign * residual . relu(inputs u)`` over unit u. Returns the best u and its value."""
    directions = starts / np.linalg.norm(starts, axis=0)
    best, heights, weighted = directions.copy(), np.full(len(signs), -np.inf), inputs.T * residual
    for turn in _TURNS:
        slopes = signs * (weighted @ (inputs @ directions >= 0).astype(np.float64))
        values = (slopes * directions).sum(axis=0)
        higher = values > heights
        best[:, higher], heights[higher] = directions[:, higher], values[higher]
        slopes -= values * directions
        directions = directions + turn * slopes / np.linalg.norm(slopes, axis=0).clip(1e-300)
        directions /= np.linalg.norm(directions, axis=0)
    return best, heights


def propose(inputs: Floats, residual: Floats, threshold: float, signs: Floats, starts: Floats, count: int) -> Floats:
    """Up to ``count`` gates that would lower the objective, the most promising first.

    A fit is optimal over all gates if no unit u has ``|residual . relu(inputs u)|`` above the threshold, and each of
    its neurons has that value exactly. So a neuron that its cone holds back is a good start for the search.
    """
    parts = slices(len(signs), max(_BLOCK_ENTRIES // len(inputs), 16))
    found = [ascend(inputs, residual, signs[part], starts[:, part]) for part in parts]
    gates, heights = (np.concatenate(pieces, axis=-1) for pieces in zip(*found, strict=True))
    chosen: list[int] = []
    while len(chosen) < count and heights.max() > _WORTH_ADDING * threshold:
        chosen.append(int(np.argmax(heights)))
        heights[gates[:, chosen[-1]] @ gates > _SAME_PEAK] = -np.inf
    return gates[:, chosen]
