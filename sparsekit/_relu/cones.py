"""The constraints under which a gated linear unit is a ReLU neuron."""

import numpy as np

from .._core.types import Floats
from ..constraints._internal import Constraint, RowShare, Targets, cone_rows
from ..matrix._internal import ConvexReLU, inputs_and_patterns


class Cones(Constraint):
    """Requires ``(2 D_i - I) X b >= 0`` of both groups of each gate of a design. All share the one copy of X."""

    def __init__(self, design: ConvexReLU, gates: Floats) -> None:
        self._design = design
        self._gates = gates

    def _share(self, targets: Targets) -> RowShare:
        inputs, patterns = inputs_and_patterns(self._design)
        flipped_rows = np.tile(~patterns, (2, 1))
        inner_points = np.tile(self._gates.T, (2, 1))  # each gate lies in its own cone
        rows = cone_rows(inputs, flipped_rows, inner_points)
        zeros = np.zeros_like(targets.sizes)
        return RowShare(rows, zeros, zeros + len(inputs), targets.sizes)
