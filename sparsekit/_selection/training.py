"""Fits to some of the rows, for folds and for halves. They start from inputs that were checked once, and share X."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.errors import unreported
from .._core.types import Floats
from .._design import layout_of
from .._inputs import FitInputs, Options, Settings, read_again
from .._paths import Fit, start_fit
from .._validation import Fold
from ..matrix import Matrix
from ..matrix._internal import view_pays

# The arguments served for all the rows, so such an error in a fold is about that fold's rows, and only leaves it out.
FOLD_ERRORS = (ValueError, ArithmeticError)


@dataclass(frozen=True)
class AllRows:
    """What the fits to some of the rows are made from.

    Attributes
    ----------
    inputs
        Those of the fit to all the rows. They name no number of threads, so that each fit takes its worker's share.
    weights : ndarray of shape (n,)
        The rows' weights over the largest of them.
    table
        The caller's X, if each fold must read it anew to learn its own knots or imputed means. Otherwise it is None.
    options
        What the inputs were parsed with.
    """

    inputs: FitInputs
    weights: Floats
    table: Any
    options: Options

    @classmethod
    def of(cls, X: Any, options: Options, inputs: FitInputs) -> Self:
        """Return the record for inputs that were parsed from X with these options."""
        layout = layout_of(inputs.data.matrix)
        table = X if layout is not None and layout.depends_on_rows else None
        inputs = replace(inputs, settings=replace(inputs.settings, n_threads=None))
        return cls(inputs, inputs.data.relative_weights(), table, options)


class FoldFit(NamedTuple):
    """The fit to a fold's training rows, and all n rows of X as that fold reads them."""

    fit: Fit
    matrix: Matrix


def start_fold(rows: AllRows, fold: Fold, settings: Settings, n_used: int) -> FoldFit:
    """Fit the null model to a fold's training rows. About ``n_used`` columns are expected to enter its path."""
    weights = fold.training_weights(rows.weights)
    if rows.table is None:
        inputs = replace(rows.inputs, data=rows.inputs.data.reweighted(weights))
    else:
        with unreported():  # the first reading has warned of whatever is suspect in the table
            inputs = read_again(rows.inputs, rows.table, rows.options, weights)
    data = inputs.data
    if data.response.is_built_in and view_pays(rows.inputs.data.matrix, n_used):
        data = data.take(np.flatnonzero(weights))
    return FoldFit(start_quietly(FitInputs(data, inputs.objective, settings)), inputs.data.matrix)


def start_quietly(inputs: FitInputs) -> Fit:
    """Start a fit that will only be scored, and that shows no progress bar."""
    inputs = replace(inputs, settings=replace(inputs.settings, progress=False))
    return start_fit(inputs, is_only_scored=True)
