"""Implicit centring and scaling of columns."""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices, Mask

# A centre this many spreads from zero costs a variance about three digits, if it is subtracted last. Chosen by hand.
_CANCELLING_SPREADS = 30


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
        """Return the scaling of columns with these moments. A constant column is never rescaled."""
        deviations = np.sqrt(variances)
        varies = deviations > 0
        units = 1 / np.where(varies, deviations, 1) if standardize else np.ones(len(means))
        if centre:
            return cls(centres=means, factors=units * varies, spreads=units * deviations, units=units)
        return cls(
            centres=np.zeros(len(means)), factors=units, spreads=units * np.hypot(means, deviations), units=units
        )

    def take(self, indices: Indices | slice) -> "Scaling":
        """Return the scaling of some of the columns."""
        return Scaling(*(part[indices] for part in self))

    def cancelling(self) -> Mask:
        """Mark the columns whose centre is so large that subtracting it after a product would lose digits."""
        return np.abs(self.centres * self.factors) > _CANCELLING_SPREADS * self.spreads

    def cancels(self) -> bool:
        """Return whether any column is `cancelling`."""
        return bool(self.cancelling().any())
