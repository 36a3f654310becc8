"""A last try at an unpenalised fit, on an orthonormal basis of its columns.

A Hessian squares the condition number of the columns. Where they are nearly dependent and some rows are nearly
separated, it has no digits left in the flat directions. In an orthonormal basis only the rows' part remains.
"""

import numpy as np
import scipy.sparse as sp

from .._core.groups import Groups
from .._core.types import Floats, Indices, index_range
from ..matrix import Dense
from ..matrix._internal import Operator, Scaling
from ..penalties._internal import GroupLassoTerms
from .problem import DataProblem
from .retry import Attempt, solve_one

_MOST_ENTRIES = 2**24  # in the dense copy of the columns, which then takes 128 MB
_NEGLIGIBLE = 1e-12  # a singular value, over the largest, that is only rounding


def solve_whitened(problem: DataProblem, terms: Indices, first: Attempt, tol: float, max_iter: int) -> Attempt:
    """Return the better of a fit at lambda 0 and one that starts from it in an orthonormal basis.

    ``terms`` are the screened terms. They must be whole groups, for every response, and free of constraints.
    """
    K = problem.groups.K
    own = np.flatnonzero(np.isin(problem.terms, terms))
    places = K + own[np.argsort(problem.coefficients[own])].reshape(-1, K)  # in a solution, by column and response
    columns = problem.coefficients[places[:, 0] - K] // K
    if len(columns) * problem.matrix.shape[0] > _MOST_ENTRIES:
        return first
    scaled = _scaled_columns(problem, columns)
    _, values, vectors = np.linalg.svd(np.sqrt(problem.weights)[:, None] * scaled, full_matrices=False)
    kept = values > _NEGLIGIBLE * values[0]
    if not kept.any():
        return first
    forward = vectors[kept].T / values[kept]
    backward = values[kept, None] * vectors[kept]

    whitened = _on_columns(problem, scaled @ forward)
    start = np.append(first.x[:K], backward @ first.x[places])
    found = solve_one(whitened.plain_solver(), start, 0.0, tol, max_iter)
    x = first.x.copy()
    x[:K] = found.x[:K]
    x[places] += forward @ (found.x - start)[K:].reshape(-1, K)
    judged = solve_one(problem.plain_solver(), x, 0.0, tol, max_iter=0)
    if judged.kkt < first.kkt:
        return judged._replace(sweeps=first.sweeps + found.sweeps)
    return first


def _scaled_columns(problem: DataProblem, columns: Indices) -> Floats:
    """Return a dense copy of some columns as the solver sees them."""
    blocks = [block.toarray() if sp.issparse(block) else block for _, block in problem.matrix.blocks(columns)]
    scaling = problem.scaling.take(columns)
    return (np.hstack(blocks) - scaling.centres) * scaling.factors


def _on_columns(problem: DataProblem, basis: Floats) -> DataProblem:
    """Return the same loss on orthonormal columns, which form one unpenalised group in its working set."""
    count = basis.shape[1]
    groups = Groups(count, [0.0], count, problem.groups.K, grouped=True)
    scaling = Scaling.from_moments(np.zeros(count), np.ones(count), centre=False, standardize=False)
    terms = GroupLassoTerms(groups, l1_ratio=1.0, constraints=None)
    matrix = Operator(Dense(np.asfortranarray(basis)))
    whitened = DataProblem(matrix, scaling, terms, problem.intercept, problem.loss, problem.weights, problem.offset)
    whitened.restrict_to(index_range(1))
    return whitened
