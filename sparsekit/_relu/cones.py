"""The constraints under which a gated linear unit is a ReLU neuron."""

import numpy as np

from .._core.types import Floats
from ..constraints._kinds import Constraint, Targets
from ..constraints._rows import Share, cone_rows
from ..matrix._relu import ConvexReLU, inputs_and_patterns


class Cones(Constraint):
    """``(2 D_i - I) X b >= 0`` for both groups of each gate of a design. All share the one copy of X."""

    def __init__(self, design: ConvexReLU, gates: Floats) -> None:
        self._design, self._gates = design, gates

    def _share(self, targets: Targets) -> Share:
        inputs, patterns = inputs_and_patterns(self._design)
        rows = cone_rows(inputs, np.tile(~patterns, (2, 1)), np.tile(self._gates.T, (2, 1)))
        zeros = np.zeros_like(targets.sizes)
        return Share(rows, zeros, zeros + len(inputs), targets.sizes)
