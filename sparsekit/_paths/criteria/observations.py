"""What is known of the rows, besides X."""

from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from ..._core.types import Floats
from ...families import Surv
from ...families._response import Response


class Observations(NamedTuple):
    """``weights`` sum to 1, and the caller's summed to ``total``. Summary statistics have no observations."""

    response: Response
    weights: Floats
    offset: Floats
    total: float

    def detached(self) -> "Observations":
        """With nothing that the caller could change."""
        response, y = copy(self.response), self.response.values
        response.values = y.copy() if isinstance(y, np.ndarray) else deepcopy(y) if isinstance(y, Surv) else y
        return Observations(response, self.weights, self.offset.copy(), self.total)

    def likelihood_terms(self, losses: Floats) -> tuple[Floats, float] | None:
        """Minus twice the log-likelihood at these losses, and the sample size of the BIC; None without a likelihood."""
        y, counts = self.response.values, self.total * self.weights
        fits = self.response.minus_two_log_likelihood(counts, 2 * self.total * losses)
        return None if fits is None else (fits, counts[y.event].sum() if isinstance(y, Surv) else self.total)
