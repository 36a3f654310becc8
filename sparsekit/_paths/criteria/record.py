"""A path's df, AIC and BIC, as a path holds them."""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from ..._core.errors import warn
from ..._core.types import Floats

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


NOT_KEPT = Criteria({}, "this path was saved by a release that did not keep it: fit it again")
BLENDED = Criteria({}, "this path is a blend of a penalised fit and its refit: read it from those")
