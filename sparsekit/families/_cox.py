"""The Cox proportional hazards model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.labels import encode_labels
from .._core.types import Floats, Indices
from ._base import Family
from ._loss import PartialLoss
from ._risk_sets import RiskSets, risk_sets
from ._surv import Surv
from ._traits import Traits


class Baseline(NamedTuple):
    """The hazard at eta = 0, for each lambda of a path."""

    times: Floats  # event times, by stratum and then increasing
    time_strata: Indices
    strata: NDArray[Any] | None  # the labels that time_strata refers to
    log_jumps: Floats  # (L, len(times))


class Cox(Family):
    """Proportional hazards: the loss is the negative log partial likelihood over the sum of the weights.

    y is a `Surv`, or a structured array of an event indicator and a time as in scikit-survival.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        How events at the same time share their risk set.
    """

    _traits = Traits(is_survival=True, is_shift_invariant=True)

    def __init__(self, ties: str = "efron") -> None:
        self.ties = checks.choice("ties", ties, ("efron", "breslow"))

    def check(self, y: Any) -> Surv:
        if isinstance(y, Surv):
            return Surv(y.time, y.event, y.start, y.strata)  # its arrays may have been changed since
        fields = getattr(getattr(y, "dtype", None), "names", None) or ()
        flags = [name for name in fields if y.dtype[name].kind == "b"]
        if len(fields) != 2 or len(flags) != 1:
            raise TypeError(
                "y must be sparsekit.Surv(time, event), or a structured array with a Boolean event and a time"
            )
        return Surv(y[fields[1 - fields.index(flags[0])]], y[flags[0]])

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check_support(self, y: Surv, weights: Floats, classes: NDArray[Any] | None) -> None:
        if not weights[y.event].any():
            raise ValueError("y has no events among the rows of positive weight")

    def _risk_sets(self, y: Surv, weights: Floats) -> tuple[RiskSets, NDArray[Any] | None]:
        labels, codes = (None, np.zeros(len(y), np.intp)) if y.strata is None else encode_labels("strata", y.strata)
        return risk_sets(y.start, y.time, y.event, codes, weights), labels

    def _compile(self, y: Surv, weights: Floats) -> PartialLoss:
        return PartialLoss(self._risk_sets(y, weights)[0], weights, self.ties == "efron")

    def _baseline(self, y: Surv, weights: Floats, predictors: Iterable[Floats]) -> Baseline:
        sets, labels = self._risk_sets(y, weights)
        loss = PartialLoss(sets, weights, self.ties == "efron")
        jumps = [loss.log_hazards(np.ascontiguousarray(eta)) for eta in predictors]
        return Baseline(sets.times, sets.time_strata, labels, np.array(jumps).reshape(-1, len(sets.times)))
