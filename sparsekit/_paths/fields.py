"""The data of a path, without its methods. Prediction, display and saving are functions of this."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core.groups import Groups
from .._core.types import Floats, Indices, Mask
from .._design import Layout
from .._inputs import Coefficients, count_responses
from ..families import Family
from ..families._internal import Baseline
from ..penalties._internal import Penalty
from .criteria.record import NOT_KEPT, Criteria


@dataclass(eq=False, repr=False, kw_only=True)
class PathFields(Coefficients):
    """`Path` describes the public fields. A new one needs a default, for old pickles, and a row in `path_file`."""

    family: Family
    kkt: Floats
    converged: Mask
    deviance_explained: Floats
    stop_reason: str
    groups: NDArray[Any]
    n_iter: Indices
    n_screened: Indices
    n_passes: int
    multipliers: sp.csr_array | None = None
    feature_names: NDArray[Any] | None = None
    classes: NDArray[Any] | None = None
    penalty: Penalty | None = None
    l1_ratio: float | None = None
    standardize: bool | str | None = None
    group_weights: Floats | None = None
    _null_above: float = np.inf  # the lambda from which every penalised group is zero
    _baseline: Baseline | None = None
    _layout: Layout | None = None  # of the frame that was fitted
    _scales: Floats | None = None  # what each column's coefficient is multiplied by before it is penalised
    _had_offset: bool = False
    _criteria: Criteria = NOT_KEPT
    _has_intercept: bool | None = None  # None if an earlier release saved the path
    _from_gram: bool = False
    _support: sp.csr_array | None = None  # of a relaxed path: the coefficients that each refit was free to move


def groups_of(path: PathFields) -> Groups:
    """Return the groups of a path, with their final weights."""
    return Groups(path.groups, path.group_weights, len(path.groups), count_responses(path), path.family.grouped)


def count_active(path: PathFields) -> Indices:
    """Return the number of groups that are not zero, at each lambda."""
    columns = path.coef_sparse.indices // count_responses(path)
    by_lambda = np.split(columns, path.coef_sparse.indptr[1:])[:-1]
    return np.array([len(np.unique(path.groups[own])) for own in by_lambda], np.intp)
