"""A path's df, AIC and BIC: first the means to find them, and then the numbers alone."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..._core import threads
from ..._core.errors import warn
from ..._core.types import Floats
from .freedom import Divergence, NotComputedError, Support
from .observations import Observations

NAMES = ("df", "aic", "bic")
_MOST_UNASKED = 3e11  # multiplications that saving may spend, which take some ten seconds


class Criteria:
    """The criteria that are ``known`` by name, and the ``reason`` why any others are not.

    ``cautions`` has a warning for each that is known but would mislead. Only reading a criterion ever warns.
    """

    cautions: Mapping[str, str] = MappingProxyType({})  # older pickles have none

    def __init__(self, known: Mapping[str, Floats], reason: str, cautions: Mapping[str, str] | None = None) -> None:
        self.known = dict(known)
        self.reason = reason
        self.cautions = dict(cautions or {})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Criteria):
            return NotImplemented
        ours = self.settle(np.inf).known
        theirs = other.settle(np.inf).known
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)

    def __hash__(self) -> int:
        return hash(Criteria)

    def read(self, name: str, count: int) -> Floats:
        """Return a criterion at each of ``count`` lambdas, with a warning if it is unknown or would mislead."""
        settled = self.settle(np.inf)
        if name not in settled.known:
            warn("criteria", f"{name} is NaN, because {settled.reason}")
            return np.full(count, np.nan)
        if name in settled.cautions:
            warn("criteria", settled.cautions[name])
        return settled.known[name].copy()

    def settle(self, most_cost: float) -> "Criteria":
        """Return criteria that hold only numbers and text, spending at most ``most_cost`` multiplications on them."""
        return self

    def for_saving(self) -> "Criteria":
        """Return what a file or a pickle keeps. A model is never lost, nor long delayed, for want of its df."""
        return self.settle(_MOST_UNASKED)


class _Means(NamedTuple):
    """What the criteria are worked out from."""

    freedom: Support | Divergence
    losses: list[float]
    observations: Observations | None

    def work_out(self, most_cost: float) -> Criteria:
        df = self.freedom(most_cost)
        observations = self.observations
        if observations is None:
            return Criteria({"df": df}, "a Gram matrix does not tell the number of rows")
        criteria = observations.criteria(df, np.array(self.losses))
        if not criteria:
            family = type(observations.response.family).__name__
            return Criteria({"df": df}, f"the loss of {family} is no known likelihood")
        cautions = {}
        for name, values in criteria.items():
            if caution := observations.caution(name, values, df, self.freedom.n_columns):
                cautions[name] = caution
        return Criteria({"df": df} | criteria, "", cautions)


class Pending(Criteria):
    """Criteria that are still to be worked out. They let go of the data as soon as they have the numbers."""

    def __init__(
        self,
        freedom: Support | Divergence,
        losses: list[float],
        observations: Observations | None,
        n_threads: int | None,
    ) -> None:
        self._n_threads = n_threads
        self._state: Criteria | _Means = _Means(freedom, losses, observations)

    def settle(self, most_cost: float) -> Criteria:
        state = self._state
        if isinstance(state, Criteria):
            return state
        try:
            with threads.limit(self._n_threads):
                settled = state.work_out(most_cost)
        except NotComputedError as error:
            return Criteria({}, str(error))
        self._state = settled
        return settled

    def __reduce__(self) -> tuple[Any, ...]:
        settled = self.for_saving()
        return Criteria, (settled.known, settled.reason, settled.cautions)

    def __deepcopy__(self, memo: Any) -> "Pending":
        return self


NOT_KEPT = Criteria({}, "this path was saved by a release that did not keep it: fit it again")
BLENDED = Criteria({}, "this path is a blend of a penalised fit and its refit: read it from those")
