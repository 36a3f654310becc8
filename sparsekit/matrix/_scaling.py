"""Implicit centring and scaling of columns."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Indices


class Scaling(NamedTuple):
    """Column j is used as ``factors[j] * (x - centres[j])``; ``spreads[j]`` is the root mean square of that."""

    centres: Floats
    factors: Floats
    spreads: Floats

    def take(self, indices: Indices | slice) -> "Scaling":
        return Scaling(self.centres[indices], self.factors[indices], self.spreads[indices])

    def cancels(self) -> bool:
        """Whether some centre is so large that subtracting it after a product would lose digits."""
        return bool((np.abs(self.centres * self.factors) > 30 * self.spreads).any())
