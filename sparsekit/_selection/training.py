"""Fits to some of the rows, which share X."""

from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats
from .._design import layout_of
from .._paths.arguments import read_design
from .._paths.fit import Fit
from .._paths.front import start_path
from ..families import Cox
from ..families._names import BY_NAME
from ..families._response import Response
from ..matrix import Matrix
from ..matrix._rows import Rows, view_pays
from .folds import Fold


class _CoxWithoutBaseline(Cox):
    def _baseline(self, *_: Any, **__: Any) -> Any:
        return None


def plain_rows(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments without a pandas index on the weights or the offset, once its order has been checked."""
    indexed = (name for name in ("weights", "offset") if hasattr(arguments.get(name), "iloc"))
    return arguments | {name: arguments[name].to_numpy() for name in indexed}


class Trainer:
    """Starts fits with the ``options`` of `grpnet`. X was read as ``matrix``; about ``n_used`` columns will enter."""

    def __init__(
        self, X: Any, matrix: Matrix, y: Any, response: Response, weights: Floats, options: dict[str, Any], n_used: int
    ) -> None:
        self.matrix, self.y, self.response, self.weights = matrix, y, response, weights
        layout, family, offset = layout_of(matrix), response.family, options.get("offset")
        self.table = X if layout is not None and layout.depends_on_rows else None  # for each fold to read anew
        self.options = {name: value for name, value in options.items() if name not in ("weights", "offset")}
        self.options.update(progress=False, formula=None if layout is None else layout.formula)
        self.offset = None if offset is None else checks.offset(offset, response.eta_shape)
        self.family = _CoxWithoutBaseline(family.ties) if type(family) is Cox else family
        self.viewed = type(family) in BY_NAME.values() and view_pays(matrix, n_used)

    def start(self, fold: Fold, **more: Any) -> tuple[Matrix, Fit]:
        """All the rows as the fold reads them, and the fit to its training rows."""
        matrix, weights = self.matrix, fold.training_weights(self.weights)
        if self.table is not None:
            matrix = read_design(self.table, self.options | {"weights": weights})
        X, y, offset = matrix, self.y, self.offset
        if self.viewed and len(rows := np.flatnonzero(weights)):
            self.response.check_support(weights)  # names classes by their labels
            X, y, weights = Rows(X, rows), self.response.values[rows], weights[rows]
            offset = None if offset is None else offset[rows]
        return matrix, self.start_on(X, y, weights=weights, offset=offset, **more)

    def start_on(self, X: Matrix, y: Any, **more: Any) -> Fit:
        fit = start_path(X, y, self.family, **self.options | more)
        fit.keeps_criteria = False
        return fit
