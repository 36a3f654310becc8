"""Group elastic net paths, from data or from a Gram matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, threads
from .._core.groups import Groups
from .._core.types import Floats
from .._design import as_design, resolve_names
from .._solver.problem import DataProblem, GramProblem, Penalty
from ..constraints._terms import Constraints
from ..families import Cox, Family
from ..families._base import by_response
from ..families._names import as_family
from ..families._response import Response
from ..matrix._convert import as_matrix
from ..matrix._operator import Operator
from ..matrix._scaling import Scaling
from .fit import Fit, Observations, Settings
from .path import Path


def grpnet(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    groups: int | ArrayLike | Mapping[Any, Any] | None = None,
    penalty: ArrayLike | Mapping[Any, float] | None = None,
    l1_ratio: float = 1.0,
    constraints: Any = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    intercept: bool = True,
    standardize: bool = False,
    lambdas: ArrayLike | None = None,
    n_lambdas: int = 100,
    min_ratio: float = 0.01,
    tol: float = 1e-4,
    max_iter: int = 10_000,
    screen: str | None = "pivot",
    warm_start: Path | None = None,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Path:
    """Fit a certified group elastic net path.

    For each ``lam``, with ``eta = X b + intercept + offset``, ``r = l1_ratio`` and weights rescaled to sum to 1::

        minimise  sum_i w_i loss(y_i, eta_i) + lam * sum_g omega_g (r ||b_g|| + (1 - r) / 2 ||b_g||^2)

    Parameters
    ----------
    X : array_like, sparse matrix, data frame or Matrix of shape (n, p)
        A frame's string or categorical column becomes a one-hot group. Its groups are labelled by column name, and
        ``groups`` may map names to labels, or labels to lists of names.
    y : array_like or Surv
        What it may be depends on the family.
    family : str or Family
        "gaussian", "binomial", "probit", "poisson", "cox", "multigaussian", "multinomial", or an object from
        `sparsekit.families`.
    groups : int or array_like of shape (p,), optional
        Runs of that many columns, or a label for each column in any order. By default each column is alone, unless
        X has groups of its own.
    penalty : array_like or mapping, optional
        ``omega_g`` for each group in sorted label order, or by label; used as given. 0 never penalises and ``inf``
        excludes. The default is the square root of the group's number of coefficients.
    l1_ratio : float
        From 0 (ridge) to 1 (group lasso).
    constraints : constraint or mapping, optional
        An object from `sparsekit.constraints` for every group, or a mapping from group label to one. They are in the
        caller's units, and must allow zero.
    weights : array_like of shape (n,), optional
    offset : array_like of shape (n,) or (n, K), optional
    intercept : bool
        The intercept is never penalised. A Cox model has none.
    standardize : bool
        Penalise the coefficients of columns scaled to unit variance (weighted, divisor n). Coefficients are
        returned in the caller's units either way.
    lambdas : float or array_like, optional
        All are fitted, and come back in decreasing order.
    n_lambdas, min_ratio : int, float
        Without ``lambdas``, a geometric grid runs from the least lambda at which every penalised group is zero
        down to ``min_ratio`` times that. It stops early once 99.9% of the deviance is explained.
    tol : float
        The bound on the certificate: each group's violation of its optimality condition, over ``lam * omega_g``.
    max_iter : int
        The most sweeps of block descent for one lambda.
    screen : {"pivot", "strong", "edpp", None}
        How to guess the groups that will enter; "edpp" needs a Gaussian loss. It changes the time, not the answer.
    warm_start : Path, optional
        Each fit starts from this path's solution at the nearest lambda.
    n_threads : int, optional
        By default, ``OMP_NUM_THREADS`` or all the cores.
    progress : bool, optional
        By default a bar appears after a second, in a terminal or notebook.

    Returns
    -------
    Path

    Warns
    -----
    ConvergenceWarning
        If a certificate is above ``tol``. That fit is returned with ``converged`` False.
    """
    settings = Settings(lambdas, n_lambdas, min_ratio, tol, max_iter, screen, warm_start, progress)
    family, matrix = as_family(family), as_design(X)
    groups, penalty, constraints = resolve_names(matrix, groups, penalty, constraints)
    intercept, standardize = checks.flag("intercept", intercept), checks.flag("standardize", standardize)
    n, p = matrix.shape
    if n == 0 or p == 0:
        raise ValueError(f"X must have at least one row and one column, but has shape {matrix.shape}")
    response = Response(family, y, n)
    eta_shape, K, intercept = response.eta_shape, response.K, intercept and not response.shift_invariant
    shape = (p, *eta_shape[1:])
    row_weights = checks.weights(weights, n)
    row_weights /= row_weights.max()
    row_weights /= row_weights.sum()
    shift = np.zeros(eta_shape) if offset is None else checks.offset(offset, eta_shape)
    response.check_support(row_weights)
    partition = Groups(matrix.groups if groups is None else groups, penalty, p, K, family.grouped)
    terms = _penalty(partition, l1_ratio, constraints)
    settings.check_warm_start(shape)
    loss = response.loss(row_weights)
    partition.check_widths(loss.quadratic)
    if screen == "edpp" and not loss.quadratic:
        raise ValueError(f'screen="edpp" needs a Gaussian loss, but family is {family!r}')

    if isinstance(family, Cox):
        size = 16.0 * settings.n_lambdas * len(np.unique(response.values.time[response.values.event]))
        checks.fits_in_memory(f"the baseline hazard at {settings.n_lambdas} lambdas", size, "ask for fewer")

    with threads.solving(n_threads):
        operator = Operator(matrix)
        scaling = Scaling.from_moments(
            *operator.moments(row_weights), intercept or response.shift_invariant, standardize
        )
        start = response.first_intercept(row_weights, shift) if intercept else np.zeros(K)
        base = by_response(shift) + start[:, None]
        problem = DataProblem(operator, scaling, terms, intercept, loss, row_weights, base)
        return Fit(problem, shape, start, settings, Observations(response, row_weights, shift)).run()


def _penalty(groups: Groups, l1_ratio: float, constraints: Any) -> Penalty:
    ratio = checks.number("l1_ratio", l1_ratio, 0, 1)
    return Penalty(groups, ratio, None if constraints is None else Constraints(constraints, groups))


def grpnet_gram(
    gram: Any,
    xty: ArrayLike,
    *,
    yty: float | None = None,
    groups: int | ArrayLike | None = None,
    penalty: ArrayLike | Mapping[Any, float] | None = None,
    l1_ratio: float = 1.0,
    constraints: Any = None,
    lambdas: ArrayLike | None = None,
    n_lambdas: int = 100,
    min_ratio: float = 0.01,
    tol: float = 1e-4,
    max_iter: int = 10_000,
    screen: str | None = "pivot",
    warm_start: Path | None = None,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Path:
    """Fit a certified group elastic net path from summary statistics.

    For each ``lam``, with ``r = l1_ratio``::

        minimise  b'Gb / 2 - xty'b + lam * sum_g omega_g (r ||b_g|| + (1 - r) / 2 ||b_g||^2)

    With ``G = X'X / n`` and ``xty = X'y / n`` for centred X and y, this is the Gaussian `grpnet` path. There is no
    intercept. If G is not positive semidefinite, or xty is outside its range, small lambdas may have no minimum and
    are then reported as not converged.

    Parameters
    ----------
    gram : array_like, sparse matrix or Matrix of shape (p, p)
        G: symmetric and positive semidefinite.
    xty : array_like of shape (p,)
    yty : float, optional
        ``y'y`` on the same scale. Without it ``deviance_explained`` is NaN, and ``screen`` cannot be "edpp".
    groups, penalty, l1_ratio, constraints, lambdas, n_lambdas, min_ratio
        As in `grpnet`.
    tol, max_iter, screen, warm_start, n_threads, progress
        As in `grpnet`.

    Returns
    -------
    Path
    """
    settings = Settings(lambdas, n_lambdas, min_ratio, tol, max_iter, screen, warm_start, progress)
    matrix = Operator(as_matrix(gram, "gram"))
    p = matrix.shape[1]
    if matrix.shape[0] != p or p == 0:
        raise ValueError(f"gram must be square and not empty, but has shape {matrix.shape}")
    linear = checks.floats("xty", xty, (p,))
    constant = None if yty is None else checks.number("yty", yty) / 2
    if screen == "edpp" and constant is None:
        raise ValueError('screen="edpp" needs yty')
    partition = Groups(groups, penalty, p, 1, True)
    terms = _penalty(partition, l1_ratio, constraints)
    settings.check_warm_start((p,))
    partition.check_widths(True)
    with threads.solving(n_threads):
        spreads = np.sqrt(_checked_diagonal(matrix))
        checks.reject("xty", linear, (spreads == 0) & (linear != 0), "be 0 where the diagonal of gram is")
        problem = GramProblem(matrix, Scaling(np.zeros(p), np.ones(p), spreads, np.ones(p)), terms, linear, constant)
        return Fit(problem, (p,), np.zeros(1), settings, None).run()


def _checked_diagonal(gram: Operator) -> Floats:
    """The diagonal, after the checks on a Gram matrix that cost no more than reading it."""
    p = gram.shape[0]
    gram.check_finite("gram")
    diagonal = np.concatenate([block.diagonal(-part.start) for part, block in gram.blocks(np.arange(p))]).astype(float)
    checks.reject("the diagonal of gram", diagonal, diagonal < 0, "not be negative")
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
    probe = np.random.default_rng(0).normal(size=(p, 1)) / scales
    left, right = gram.correlate(probe) / scales, gram.combine(np.arange(p), probe) / scales
    skew = np.abs(left - right).ravel()
    if skew.max() > 1e-5 * np.abs(left).max():
        raise ValueError(f"gram must be symmetric, but row {np.argmax(skew)} differs from that column")
    return diagonal
