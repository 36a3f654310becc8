"""Group elastic net paths, from data or from a Gram matrix."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._core import threads
from .._core.keywords import explaining_keywords, reject_unknown
from .._inputs import KEYWORDS, GramData, Options, Reading, Settings, Specification, parse
from ..families import Family
from ..penalties._internal import Penalty
from .fit import Fit
from .path import Path
from .pilot import with_chosen_family
from .start import start_fit, start_gram_fit


@explaining_keywords
def grpnet(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    formula: str | None = None,
    groups: int | ArrayLike | Mapping[Any, Any] | None = None,
    penalty: str | Penalty | ArrayLike | Mapping[Any, float] | None = None,
    l1_ratio: float = 1.0,
    constraints: Any = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    intercept: bool = True,
    standardize: bool | str | None = None,
    missing: str = "error",
    unseen: str = "error",
    lambdas: ArrayLike | None = None,
    n_lambdas: int = 100,
    min_ratio: float | str | None = None,
    max_active: int | None = None,
    relax: bool = False,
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
        "gaussian", "binomial", "probit", "poisson", "cox", "multigaussian", "multinomial", "gamma", "tweedie",
        "negative-binomial", "huber", or an object from `sparsekit.families`.
    formula : str, optional
        The right-hand side of a formula over a frame's columns, in formulaic's language, such as
        ``"bs(age, df=5) + job + job:sex"``. Each term is a group, under the label that formulaic prints. Every level
        of a factor has a column, and no row is dropped. Prediction takes a frame, and reuses the knots and levels.
    groups : int or array_like of shape (p,), optional
        Runs of that many columns, or a label for each column in any order. By default each column is alone, unless
        X has groups of its own.
    penalty : str, penalty, array_like or mapping, optional
        "sparse-group", "mcp", "scad", "adaptive", an object from `sparsekit.penalties`, or the group lasso's weights:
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
    standardize : bool or "groups", optional
        Penalise the coefficients of columns scaled to unit variance (weighted, divisor n). Coefficients are
        returned in the caller's units either way. By default they are not scaled, and a frame whose numeric columns
        differ a hundredfold in spread gets a warning. With "groups", ``||b_g||`` is replaced by the root mean square of
        the centred ``X_g b_g``, which does not depend on the group's basis, and the default weights count its rank.
    missing : {"error", "impute"}
        With "impute", a missing number in a frame or dense array takes its column's weighted mean, and a column with
        any gains an indicator in the same group. A missing label is a level. Prediction does the same.
    unseen : {"error", "zero"}
        With "zero", a level that the fit did not see adds nothing to a prediction. A declared category never fails.
    lambdas : float or array_like, optional
        All are fitted, and come back in decreasing order.
    n_lambdas : int
        Without ``lambdas``, a grid of at most this many runs down from the least lambda at which every penalised
        group is zero. It stops early once 99.9% of the deviance is explained.
    min_ratio : float or "auto", optional
        The grid's last lambda over its first; "auto" goes on until the deviance explained levels off. The default is
        0.01, or "auto" for ridge.
    max_active : int, optional
        An automatic grid stops before more than this many penalised groups are active. Given ``lambdas`` ignore it.
    relax : bool
        Also refit each lambda's nonzero coefficients without the penalty, and return that as ``path.relaxed``.
    tol : float
        The bound on the certificate: each group's violation of its optimality condition, over ``lam * omega_g``.
        For MCP and SCAD it certifies a stationary point.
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
    reading = Reading(formula=formula, missing=missing, unseen=unseen)
    specification = Specification(
        groups=groups,
        penalty=penalty,
        l1_ratio=l1_ratio,
        constraints=constraints,
        intercept=intercept,
        standardize=standardize,
    )
    settings = Settings(
        lambdas=lambdas,
        n_lambdas=n_lambdas,
        min_ratio=min_ratio,
        max_active=max_active,
        relax=relax,
        tol=tol,
        max_iter=max_iter,
        screen=screen,
        warm_start=warm_start,
        n_threads=n_threads,
        progress=progress,
    )
    options = Options(reading=reading, specification=specification, settings=settings, weights=weights, offset=offset)
    with threads.solving(n_threads):  # once, and not for each stage
        return start_path(X, y, family, options).run()


@explaining_keywords
def grpnet_gram(
    gram: Any,
    xty: ArrayLike,
    *,
    yty: float | None = None,
    groups: int | ArrayLike | None = None,
    penalty: str | Penalty | ArrayLike | Mapping[Any, float] | None = None,
    l1_ratio: float = 1.0,
    constraints: Any = None,
    lambdas: ArrayLike | None = None,
    n_lambdas: int = 100,
    min_ratio: float | str | None = None,
    max_active: int | None = None,
    relax: bool = False,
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
    groups, penalty, l1_ratio, constraints, lambdas, n_lambdas, min_ratio, max_active, relax
        As in `grpnet`.
    tol, max_iter, screen, warm_start, n_threads, progress
        As in `grpnet`.

    Returns
    -------
    Path
    """
    specification = Specification(groups=groups, penalty=penalty, l1_ratio=l1_ratio, constraints=constraints)
    settings = Settings(
        lambdas=lambdas,
        n_lambdas=n_lambdas,
        min_ratio=min_ratio,
        max_active=max_active,
        relax=relax,
        tol=tol,
        max_iter=max_iter,
        screen=screen,
        warm_start=warm_start,
        n_threads=n_threads,
        progress=progress,
    ).checked()
    data = GramData.checked(gram, xty, yty)
    if settings.screen == "edpp" and data.constant is None:
        raise ValueError('screen="edpp" needs yty')
    objective = specification.for_gram(data.gram)
    settings.check_warm_start(data.xty.shape)
    return start_gram_fit(data, objective, settings).run()


def start_path(X: Any, y: Any, family: str | Family, options: Options) -> Fit:
    """Check the arguments of `grpnet`, choose any "auto" parameter of the family, and fit the null model."""
    return start_fit(with_chosen_family(parse(X, y, family, options)))


def passed_options(caller: Callable[..., Any], keywords: Mapping[str, Any]) -> Options:
    """Return the ``keywords`` that a front end passes on to `grpnet`. An unknown one is refused in its name."""
    reject_unknown(caller.__name__, keywords, {"X", "y", "family", *(caller.__kwdefaults__ or ()), *KEYWORDS})
    return Options.from_keywords(keywords)
