"""The scores of one fold's path, from its predictions of the held-out rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, slices
from .._paths import Path, coefficient_table
from .._validation import Fold
from ..families._internal import by_response
from ..matrix import Matrix
from ..matrix._internal import Operator, Rows
from .measures import Measure
from .result import RELAX_SHARES

_BATCH_ENTRIES = 2**24  # bounds the linear predictors that a fold holds at once; chosen by hand


class Outcome(NamedTuple):
    """What one fold found at L lambdas. With ``relax=True`` it has two paths, of which the second is the relaxed one.

    Attributes
    ----------
    scores : ndarray of shape (blends, L)
        They are NaN if the measure is not defined on the fold, and infinite where it overflowed.
    kkt, sweeps : ndarray of shape (L,)
        The largest certificate, and the most sweeps, among its paths.
    eta : ndarray of shape (paths, L, K, held-out rows), or None
        The linear predictors with their offset, if they are kept.
    """

    scores: Floats
    kkt: Floats
    sweeps: Indices
    eta: Floats | None


def blend_shares(relax: bool) -> tuple[float, ...]:
    """Return the penalised fit's share in each of the blends that are scored."""
    return RELAX_SHARES if relax else (1.0,)


def score_fold(measure: Measure, fold: Fold, path: Path, matrix: Matrix, offset: Floats | None, keep: bool) -> Outcome:
    """Score a fold's path. ``matrix`` and ``offset`` have all n rows, and ``keep`` asks for the predictions too."""
    paths = [path] if path.relaxed is None else [path, path.relaxed]
    shares = blend_shares(path.relaxed is not None)
    if not measure.needs_every_row:
        matrix = Rows(matrix, fold.test)
        offset = None if offset is None else offset[fold.test]
    is_defined = not measure.obstacle(fold)
    scores = np.full((len(shares), len(path.lambdas)), np.nan)
    kept = []
    entries_per_lambda = max(matrix.shape[0] * path.intercept[0].size, 1)
    for batch in slices(len(path.lambdas), _BATCH_ENTRIES // entries_per_lambda):
        eta = _joined([_linear_predictors(matrix, each, batch)[None] for each in paths], axis=0)
        if offset is not None and eta.size:
            eta += by_response(offset)
        if is_defined:
            scores[:, batch] = [_score_blend(measure, fold, eta, share) for share in shares]
        if keep:
            kept.append(eta[..., fold.test] if measure.needs_every_row else eta)
    return Outcome(
        scores=scores,
        kkt=np.max([each.kkt for each in paths], axis=0),
        sweeps=np.max([each.n_iter for each in paths], axis=0),
        eta=_joined(kept, axis=1) if keep else None,
    )


def _score_blend(measure: Measure, fold: Fold, eta: Floats, share: float) -> Floats:
    blend = eta[0] if share == 1 else share * eta[0] + (1 - share) * eta[1]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(measure.score(fold, blend), nan=np.inf, posinf=np.inf)


def _linear_predictors(matrix: Matrix, path: Path, batch: slice) -> Floats:
    """Return an array of shape (lambdas of the batch, K, rows). Only the columns in the model are read."""
    n = matrix.shape[0]
    intercept = path.intercept[batch]
    is_whole_path = len(intercept) == len(path.lambdas)
    used, table = coefficient_table(path, path.coef_sparse if is_whole_path else path.coef_sparse[batch])
    eta = intercept.reshape(-1, 1).repeat(n, axis=1)
    for part, block in Operator(matrix).blocks(used):
        eta += (block @ table[part]).T if sp.issparse(block) else table[part].T @ block.T
    return eta.reshape(len(intercept), intercept[0].size, n)


def _joined(parts: list[Floats], axis: int) -> Floats:
    """Concatenate the parts, without a copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=axis)
