"""A path's df, AIC and BIC: first the means to find them, and then the numbers alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core import threads
from ..._core.errors import warn
from ..._core.types import Floats
from .freedom import Divergence, Support
from .observations import Observations

NAMES = ("df", "aic", "bic")
_MOST_UNASKED = 3e11  # multiplications that saving may spend, which take some twenty seconds


class Criteria:
    """Those that are ``known``, by name, and the ``reason`` why any others are not."""

    def __init__(self, known: Mapping[str, Floats], reason: str) -> None:
        self.known, self.reason = dict(known), reason

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Criteria):
            return NotImplemented
        ours, theirs = self.settle(np.inf).known, other.settle(np.inf).known
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[name], theirs[name]) for name in ours)

    def __hash__(self) -> int:
        return hash(Criteria)

    def read(self, name: str, count: int) -> Floats:
        settled = self.settle(np.inf)
        if name in settled.known:
            return settled.known[name].copy()
        warn("criteria", f"{name} is NaN, because {settled.reason}")
        return np.full(count, np.nan)

    def settle(self, most_cost: float) -> "Criteria":
        return self

    def for_saving(self) -> "Criteria":
        """Only numbers. A model is never lost for want of its df."""
        return self


class Pending(Criteria):
    """It lets go of the data as soon as it has the numbers."""

    def __init__(
        self,
        freedom: Support | Divergence,
        losses: list[float],
        observations: Observations | None,
        n_threads: int | None,
    ) -> None:
        self._n_threads = n_threads
        self._state: Criteria | tuple[Support | Divergence, list[float], Observations | None] = (
            freedom,
            losses,
            observations,
        )

    def settle(self, most_cost: float) -> Criteria:
        if isinstance(state := self._state, Criteria):
            return state
        freedom, losses, observations = state
        if freedom.cost > most_cost:
            return Criteria({}, "it takes long for a model of this size, and had not been read before saving")
        try:
            with threads.limit(self._n_threads):
                df = freedom()
        except (ValueError, MemoryError, OSError) as error:
            return Criteria({}, f"it needs the columns of the fit, and {error}")
        self._state = settled = _with_likelihood(df, np.array(losses), observations)
        return settled

    def for_saving(self) -> Criteria:
        settled = self.settle(_MOST_UNASKED)
        if not settled.known:
            warn("criteria", f"df is not saved, nor are aic and bic, because {settled.reason}")
        return settled

    def __reduce__(self) -> tuple[Any, ...]:
        settled = self.for_saving()
        return Criteria, (settled.known, settled.reason)

    def __deepcopy__(self, memo: Any) -> "Pending":
        return self


def _with_likelihood(df: Floats, losses: Floats, observations: Observations | None) -> Criteria:
    if observations is None:
        return Criteria({"df": df}, "a Gram matrix does not tell the number of rows")
    if (terms := observations.likelihood_terms(losses)) is None:
        return Criteria({"df": df}, f"the loss of {type(observations.response.family).__name__} is no known likelihood")
    (fits, size), parameters = terms, df + observations.response.n_dispersions
    return Criteria({"df": df, "aic": fits + 2 * parameters, "bic": fits + np.log(size) * parameters}, "")


NOT_KEPT = Criteria({}, "this path was saved by a release that did not keep it: fit it again")
BLENDED = Criteria({}, "this path is a blend of a penalised fit and its refit: read it from those")
