"""The constraints under which a gated linear unit is a ReLU neuron."""

import numpy as np

from ..constraints._kinds import Constraint, Targets
from ..constraints._rows import Share, unit_rows
from ..matrix._relu import ConvexReLU, inputs_and_patterns


class Cones(Constraint):
    """``(2 D_i - I) X b >= 0`` for both groups of each gate of a design. All share the one copy of X."""

    def __init__(self, design: ConvexReLU) -> None:
        self._design = design

    def _share(self, targets: Targets) -> Share:
        inputs, patterns = inputs_and_patterns(self._design)
        closed = ~patterns
        n, zeros = len(inputs), np.zeros_like(targets.sizes)
        rows = unit_rows(inputs, np.zeros(n), np.full(n, np.inf))
        return Share(rows._replace(flips=np.vstack([closed, closed])), zeros, zeros + n, targets.sizes)
