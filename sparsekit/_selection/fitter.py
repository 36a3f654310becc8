"""The fit and the score of one fold."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats
from .._paths.fit import unreported
from .._paths.front import grpnet
from .._paths.path import Path, coefficient_table
from ..families import Cox
from ..families._base import by_response
from ..families._names import BY_NAME
from ..matrix import Matrix
from ..matrix._base import slices
from ..matrix._operator import Operator
from ..matrix._rows import Rows, view_pays
from . import condensed
from .folds import Fold
from .measures import Measure

_BATCH_ENTRIES = 2**24  # bounds the linear predictors that a fold holds at once


class Outcome(NamedTuple):
    scores: Floats
    kkt: Floats
    converged: bool
    eta: Floats | None  # (L, K, held-out rows)


class _CoxWithoutBaseline(Cox):
    def _baseline(self, *_: Any, **__: Any) -> Any:
        return None


class Fitter:
    """Fits folds on the grid of ``full``, the path that ``options`` gave on all the rows."""

    def __init__(
        self, matrix: Matrix, y: Any, options: dict[str, Any], full: Path, folds: list[Fold], measure: Measure
    ) -> None:
        self.matrix, self.y, self.measure = matrix, y, measure
        self.options = {name: value for name, value in options.items() if name not in ("weights", "offset")}
        self.options.update(lambdas=full.lambdas, progress=False)
        family, response, offset = measure.family, measure.response, options.get("offset")
        self.offset = None if offset is None else checks.offset(offset, response.eta_shape)
        self.family = _CoxWithoutBaseline(family.ties) if type(family) is Cox else family
        n_used = len(np.unique(full.coef_sparse.indices // full.intercept[0].size))
        self.viewed = type(family) in BY_NAME.values() and view_pays(matrix, n_used)
        self.condensed = None
        if (array := Operator(matrix).array) is not None and condensed.pays(matrix, full, n_used, folds):
            target = response.values if self.offset is None else response.values - self.offset
            self.condensed = condensed.Condensed(matrix, array, target, measure.weights, folds)

    def fit(self, fold: Fold, keep: bool) -> Outcome | Exception:
        """The arguments served for all the rows, so an error is about this fold's, and is returned."""
        try:
            with unreported():  # the tally names the fold
                path = self._path(fold)
        except (ValueError, ArithmeticError) as error:
            return error
        measure, count = self.measure, len(path.lambdas)
        scored = self.matrix if measure.needs_every_row else Rows(self.matrix, fold.test)
        scores, kept, defined = np.full(count, np.nan), [], not measure.obstacle(fold)
        for batch in slices(count, _BATCH_ENTRIES // max(scored.shape[0] * path.intercept[0].size, 1)):
            eta = self._link(scored, path, batch)
            if self.offset is not None and eta.size:
                eta += by_response(self.offset if measure.needs_every_row else self.offset[fold.test])
            if defined:
                with np.errstate(over="ignore", invalid="ignore"):
                    scores[batch] = np.nan_to_num(measure.score(fold, eta), nan=np.inf, posinf=np.inf)
            if keep:
                kept.append(eta[..., fold.test] if measure.needs_every_row else eta)
        return Outcome(scores, path.kkt, bool(path.converged.all()), np.concatenate(kept) if kept else None)

    def _path(self, fold: Fold) -> Path:
        if self.condensed is not None:
            return grpnet(*self.condensed.training_data(fold), self.family, **self.options)
        weights = fold.training_weights(self.measure.weights)
        X, y, offset = self.matrix, self.y, self.offset
        if self.viewed and len(rows := np.flatnonzero(weights)):
            self.measure.response.check_support(weights)  # names classes by their labels
            X, y, weights = Rows(X, rows), self.measure.y[rows], weights[rows]
            offset = None if offset is None else offset[rows]
        return grpnet(X, y, self.family, weights=weights, offset=offset, **self.options)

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
