"""Criteria that are worked out when they are first read or saved."""

from typing import Any, NamedTuple

import numpy as np

from ..._core import threads
from .freedom import Divergence, NotComputedError, Support
from .observations import Observations
from .record import Criteria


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
