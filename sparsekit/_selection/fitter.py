"""The fit and the score of one fold."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.errors import unreported
from .._core.types import Floats, Indices, slices
from .._inputs.data import Data
from .._inputs.parse import FitInputs, Options
from .._paths.fit import Fit
from .._paths.path import Path
from .._paths.prediction import coefficient_table
from .._paths.start import start_fit
from .._validation.splits import Fold
from ..families._base import by_response
from ..matrix import Matrix
from ..matrix._operator import Operator
from ..matrix._rows import Rows
from . import condensed
from .measures import Measure
from .result import RELAX_SHARES
from .training import Trainer

_BATCH_ENTRIES = 2**24  # bounds the linear predictors that a fold holds at once
_KEPT_BYTES = 2**27  # bounds the folds' fits that wait for a grid to go deeper
_UNSCREENED = 300  # columns of a condensed fold, whose whole Gram matrix then costs less than screening


class Outcome(NamedTuple):
    scores: Floats  # (blends, L)
    kkt: Floats
    sweeps: Indices
    eta: Floats | None  # (paths, L, K, held-out rows), where a second path is the relaxed one


class Fitter:
    """Fits and scores the folds, for a path of ``n_lambdas`` in which ``n_used`` columns enter the model."""

    def __init__(
        self,
        X: Any,
        options: Options,
        inputs: FitInputs,
        folds: list[Fold],
        measure: Measure,
        n_used: int,
        n_lambdas: int,
    ) -> None:
        self.measure, response = measure, measure.response
        matrix = inputs.data.matrix
        self.trainer = trainer = Trainer(X, options, inputs, n_used)
        self.waiting: dict[Any, tuple[Matrix, Fit] | Path] = {}
        self.room = _KEPT_BYTES / len(folds) - (0 if trainer.table is None else 8 * Operator(matrix).pass_cost)
        self.offset, self.condensed = inputs.data.offset, None
        array = Operator(matrix).array if trainer.table is None else None
        if array is not None and condensed.pays(matrix, response, n_used, n_lambdas, folds):
            target = response.values if self.offset is None else response.values - self.offset
            self.condensed = condensed.Condensed(matrix, array, target, measure.weights, folds)

    def fit(self, fold: Fold, lambdas: Floats, keep: bool, may_go_on: bool) -> Outcome | Exception:
        """Fit and score lambdas below those of the last call.

        The arguments served for all the rows, so an error is about this fold's, and is returned.
        """
        try:
            with unreported():  # the tally names the fold
                matrix, path = self._extend(fold, lambdas, may_go_on)
        except (ValueError, ArithmeticError) as error:
            return error
        measure, count = self.measure, len(path.lambdas)
        scored = matrix if measure.needs_every_row else Rows(matrix, fold.test)
        paths, shares = ([path], (1.0,)) if path.relaxed is None else ([path, path.relaxed], RELAX_SHARES)
        scores, kept, defined = np.full((len(shares), count), np.nan), [], not measure.obstacle(fold)
        for batch in slices(count, _BATCH_ENTRIES // max(scored.shape[0] * path.intercept[0].size, 1)):
            links = [self._link(scored, each, batch) for each in paths]
            eta = np.stack(links) if links[1:] else links[0][None]
            if self.offset is not None and eta.size:
                eta += by_response(self.offset if measure.needs_every_row else self.offset[fold.test])
            for row, share in enumerate(shares if defined else ()):
                blend = eta[0] if share == 1 else share * eta[0] + (1 - share) * eta[1]
                with np.errstate(over="ignore", invalid="ignore"):
                    scores[row, batch] = np.nan_to_num(measure.score(fold, blend), nan=np.inf, posinf=np.inf)
            if keep:
                kept.append(eta[..., fold.test] if measure.needs_every_row else eta)
        kkt, sweeps = (np.max([getattr(each, name) for each in paths], axis=0) for name in ("kkt", "n_iter"))
        return Outcome(scores, kkt, sweeps, np.concatenate(kept, axis=1) if kept[1:] else next(iter(kept), None))

    def _extend(self, fold: Fold, lambdas: Floats, may_go_on: bool) -> tuple[Matrix, Path]:
        """A fit that is too large to wait for the next call leaves its path, to start from."""
        earlier = self.waiting.pop(fold.name, None)
        matrix, fit = earlier if isinstance(earlier, tuple) else self._start(fold, lambdas)
        if isinstance(earlier, Path):
            fit.extend(earlier.lambdas[-1:], start=earlier)
        fit.extend(lambdas)
        if may_go_on:
            self.waiting[fold.name] = (matrix, fit) if fit.n_bytes <= self.room else fit.path(slice(-1, None))
        return matrix, fit.path(slice(-len(lambdas), None))

    def _start(self, fold: Fold, lambdas: Floats) -> tuple[Matrix, Fit]:
        """All the rows as the fold reads them, and its fit."""
        inputs = self.trainer.inputs
        settings = replace(inputs.settings.on_grid(lambdas), progress=False)
        if self.condensed is None:
            return self.trainer.start(fold, settings)
        X, y = self.condensed.training_data(fold)
        if X.shape[1] <= _UNSCREENED:
            settings = replace(settings, screen=None)
        stand_in = Data.checked(X, y, inputs.data.response.family, None, None)
        return inputs.data.matrix, start_fit(FitInputs(stand_in, inputs.objective, settings), is_only_scored=True)

    def _link(self, matrix: Matrix, path: Path, batch: slice) -> Floats:
        """Linear predictors of shape (lambdas, K, rows), from the columns in the model."""
        intercept, n = path.intercept[batch], matrix.shape[0]
        used, table = coefficient_table(
            path, path.coef_sparse if len(intercept) == len(path.lambdas) else path.coef_sparse[batch]
        )
        eta = intercept.reshape(-1, 1).repeat(n, axis=1)
        for part, block in Operator(matrix).blocks(used):
            eta += (block @ table[part]).T if sp.issparse(block) else table[part].T @ block.T
        return eta.reshape(len(intercept), intercept[0].size, n)
