"""Fits to some of the rows, which share X."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._design import layout_of
from .._inputs.parse import FitInputs, Options, read_again
from .._inputs.settings import Settings
from .._paths.fit import Fit
from .._paths.start import start_fit
from .._validation.splits import Fold
from ..matrix import Matrix
from ..matrix._rows import view_pays


class Trainer:
    """Starts the folds' fits. ``inputs`` were parsed from X and ``options``; about ``n_used`` columns will enter."""

    def __init__(self, X: Any, options: Options, inputs: FitInputs, n_used: int) -> None:
        self.inputs = inputs
        self.weights = inputs.data.relative_weights()
        self._options = options
        layout = layout_of(inputs.data.matrix)
        self.table = X if layout is not None and layout.depends_on_rows else None  # for each fold to read anew
        self._takes_rows = inputs.data.response.is_built_in and view_pays(inputs.data.matrix, n_used)

    def start(self, fold: Fold, settings: Settings) -> tuple[Matrix, Fit]:
        """Return all the rows as the fold reads them, and the fit to its training rows."""
        weights = fold.training_weights(self.weights)
        if self.table is None:
            inputs = replace(self.inputs, data=self.inputs.data.reweighted(weights))
        else:
            inputs = read_again(self.inputs, self.table, self._options, weights)
        data = inputs.data.take(np.flatnonzero(weights)) if self._takes_rows else inputs.data
        own = FitInputs(data, inputs.objective, replace(settings, progress=False))
        return inputs.data.matrix, start_fit(own, is_only_scored=True)
