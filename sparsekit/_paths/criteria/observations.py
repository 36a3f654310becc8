"""What is known of the rows besides X, and the information criteria that follow from it."""

from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from ..._core.types import Floats
from ...families import Surv
from ...families._internal import Response

_SMALL_WEIGHT = 1 / 3  # a mean weight below which the weights are surely shares, and not counts
_WIDE = 0.75  # columns for each observation, from which a path can come near a perfect fit
_SATURATED = 0.5  # degrees of freedom for each observation, above which a criterion's minimum cannot be trusted


class Observations(NamedTuple):
    """``weights`` sum to 1, and the caller's summed to ``total``. Summary statistics have no observations."""

    response: Response
    weights: Floats
    offset: Floats
    total: float

    @property
    def is_separable(self) -> bool:
        """Whether the outcomes are classes or survival times, which large enough coefficients may fit perfectly."""
        return self.response.classes is not None or isinstance(self.response.values, Surv)

    def detached(self) -> "Observations":
        """Return a copy that holds nothing that the caller could change."""
        response = copy(self.response)
        if isinstance(response.values, np.ndarray):
            response.values = response.values.copy()
        elif isinstance(response.values, Surv):
            response.values = deepcopy(response.values)
        return Observations(response, self.weights, self.offset.copy(), self.total)

    def criteria(self, df: Floats, losses: Floats) -> dict[str, Floats]:
        """Return the AIC and the BIC of some fits by name, or neither if the loss is not a likelihood."""
        misfits = self.response.minus_two_log_likelihood(self.total * self.weights, 2 * self.total * losses)
        if misfits is None:
            return {}
        n_parameters = df + self.response.n_dispersions
        return {"aic": misfits + 2 * n_parameters, "bic": misfits + np.log(self._sample_size()) * n_parameters}

    def caution(self, name: str, values: Floats, df: Floats, n_columns: int) -> str | None:
        """Return a warning that says what to do, if a criterion with these values would mislead."""
        n_rows = np.count_nonzero(self.weights)
        if self.total < _SMALL_WEIGHT * n_rows:
            return (
                f"{name} counts each row as many times as its weight, so it takes these {n_rows} rows for a sample of "
                f"{self.total:.3g}: divide the weights by their mean, and fit again"
            )

        response = self.response
        if response.n_dispersions:  # the estimated dispersion vanishes once every row is fitted
            size = float(n_rows)
        elif self.is_separable:
            size = self._sample_size()
        else:
            return None
        most_df = size * (response.K - response.traits.sums_to_zero)
        chosen_df = df[values.argmin()]
        if len(values) > 1 and n_columns >= _WIDE * size and chosen_df > _SATURATED * most_df:
            return (
                f"{name} is least at a fit with {chosen_df:.0f} degrees of freedom for {most_df:.0f} observations, "
                "and it favours any fit that comes so near to interpolating: choose lambda by cross-validation, or "
                "end the path sooner with max_active"
            )
        return None

    def _sample_size(self) -> float:
        """Return the sum of the caller's weights; for a Cox model, of the events' weights."""
        y = self.response.values
        return self.total * self.weights[y.event].sum() if isinstance(y, Surv) else self.total
