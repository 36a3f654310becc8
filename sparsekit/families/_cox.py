"""The Cox proportional hazards model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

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
    time_strata: Indices  # the stratum of each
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
        event_field = flags[0]
        time_field = next(name for name in fields if name != event_field)
        return Surv(y[time_field], y[event_field])

    def inverse_link(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def _check_support(self, y: Surv, weights: Floats, classes: NDArray[Any] | None) -> None:
        if not weights[y.event].any():
            raise ValueError("y has no events among the rows of positive weight")

    def _compile(self, y: Surv, weights: Floats) -> PartialLoss:
        sets, _ = _lay_out(y, weights)
        return PartialLoss(sets, weights, efron=self.ties == "efron")

    def _minus_two_log_likelihood(self, y: Surv, weights: Floats, deviances: Floats) -> Floats:
        """Add the partial likelihood of a perfect fit, in which only the rows that fail at a time are at risk then."""
        sets, _ = _lay_out(y, weights)
        tied_weights = np.bincount(sets.event_times, weights[sets.event_rows])
        log_denominators = np.log(tied_weights)
        if self.ties == "efron":  # the d factors of a time keep the shares 1, 1 - 1/d, ..., 1/d of that weight
            counts = np.bincount(sets.event_times)
            log_denominators += gammaln(counts + 1) / counts - np.log(counts)
        return deviances + 2 * tied_weights @ log_denominators

    def _baseline(self, y: Surv, weights: Floats, predictors: Iterable[Floats]) -> Baseline:
        """Return the baseline hazard for each of these linear predictors, which have shape (n,)."""
        sets, labels = _lay_out(y, weights)
        loss = PartialLoss(sets, weights, efron=self.ties == "efron")
        jumps = [loss.log_hazards(np.ascontiguousarray(eta)) for eta in predictors]
        return Baseline(sets.times, sets.time_strata, labels, np.array(jumps).reshape(-1, len(sets.times)))


def _lay_out(y: Surv, weights: Floats) -> tuple[RiskSets, NDArray[Any] | None]:
    """Return the risk sets of the rows of positive weight, and the labels of the strata if y has any."""
    if y.strata is None:
        labels = None
        codes = np.zeros(len(y), np.intp)
    else:
        labels, codes = encode_labels("strata", y.strata)
    return risk_sets(y.start, y.time, y.event, codes, weights), labels
