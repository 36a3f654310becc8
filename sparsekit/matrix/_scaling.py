"""Implicit centring and scaling of columns."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask


class Scaling(NamedTuple):
    """Column j is used as ``factors[j] * (x - centres[j])``; ``spreads[j]`` is the root mean square of that.

    ``units`` turns its coefficient back into the caller's. It equals ``factors``, except that a centred constant column
    has factor 0, which makes it exactly zero.
    """

    centres: Floats
    factors: Floats
    spreads: Floats
    units: Floats

    @classmethod
    def from_moments(cls, means: Floats, variances: Floats, centre: bool, standardize: bool) -> "Scaling":
        deviations = np.sqrt(variances)
        units = 1 / np.where(deviations > 0, deviations, 1) if standardize else np.ones(len(means))
        if centre:
            return cls(means, units * (deviations > 0), units * deviations, units)
        return cls(np.zeros(len(means)), units, units * np.hypot(means, deviations), units)

    def take(self, indices: Indices | slice) -> "Scaling":
        return Scaling(*(part[indices] for part in self))

    def cancelling(self) -> Mask:
        """The columns whose centre is so large that subtracting it after a product would lose digits."""
        return np.abs(self.centres * self.factors) > 30 * self.spreads

    def cancels(self) -> bool:
        return bool(self.cancelling().any())
