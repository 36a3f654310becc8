"""A problem that is ready for the solver, with what it was made from."""

from typing import NamedTuple

from .._inputs import Data, GramData, Objective, Settings
from .._solver import Problem
from ..families._internal import Response
from .criteria.observations import Observations
from .units.converter import Units


class Posed(NamedTuple):
    """One problem in the solver's terms and in the caller's.

    Attributes
    ----------
    observations
        The response, with its weights rescaled to sum to 1. It is None for a Gram matrix.
    is_only_scored
        The fit belongs to a fold or a first stage, so its paths need no criteria and no baseline hazard.
    """

    data: Data | GramData
    objective: Objective
    settings: Settings
    problem: Problem
    units: Units
    observations: Observations | None
    is_only_scored: bool

    @property
    def response(self) -> Response | None:
        """The response, or None for a Gram matrix."""
        return None if self.observations is None else self.observations.response
