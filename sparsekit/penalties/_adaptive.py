"""The adaptive group lasso."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.types import Floats
from ._group_lasso import GroupLasso

_LARGEST_WEIGHT = 1e150  # whose square is still finite


class Adaptive(GroupLasso):
    """The adaptive lasso of Zou: the group lasso with the weights ``omega_g / ||c_g||^power``, for a first fit c.

    The first fit is the group lasso with the same arguments, at 1% of its largest lambda. So that units do not decide
    it, each of its weights is multiplied by the root mean variance of the group's columns. A group that it leaves at
    zero is excluded. Each fold of a cross-validation makes its own first fit.

    Parameters
    ----------
    power : float
        Positive.
    weights : array_like or mapping, optional
        ``omega_g``, as in `GroupLasso`.
    """

    _traits = GroupLasso._traits._replace(has_first_stage=True)

    def __init__(self, power: float = 1.0, *, weights: ArrayLike | Mapping[Any, float] | None = None) -> None:
        self.power = checks.number("power", power, strict=True)
        super().__init__(weights)

    def _adapted_weights(self, weights: Floats, squares: Floats) -> Floats:
        adapted = weights.copy()
        with np.errstate(divide="ignore", over="ignore"):
            np.divide(weights, squares ** (self.power / 2), out=adapted, where=weights > 0)
        kept = adapted[(squares > 0) & (weights > 0)]
        if not ((kept > 1 / _LARGEST_WEIGHT) & (kept < _LARGEST_WEIGHT)).all():
            raise ValueError(
                f"power={self.power:g} takes the adaptive weights out of range: lower it, or rescale X or y"
            )
        return adapted
