"""The front end of convex regression."""

from numpy.typing import ArrayLike

from .._core import threads
from .._core.display.progress import Progress
from .._least_squares import labels
from .driver import checked_settings, solve
from .result import ConvexFit
from .specification import ConvexSpecification, specify


def convex_regression(
    X: ArrayLike,
    y: ArrayLike,
    *,
    shape: str = "convex",
    rho: ArrayLike = "auto",
    monotone: ArrayLike | None = None,
    slope_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    lipschitz: ArrayLike | None = None,
    lipschitz_norm: float = 2,
    weights: ArrayLike | None = None,
    method: str = "auto",
    rules: tuple[str, str] | None = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
    time_limit: float | None = None,
    warm_start: ConvexFit | None = None,
    seed: int = 0,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> ConvexFit:
    """Fit a convex or concave function by least squares.

    Solves ::

        minimise   sum_i w_i (y_i - values_i)^2 / 2  +  rho / 2 * sum_i ||slopes_i||^2
        such that  values_j >= values_i + slopes_i . (x_j - x_i)   for all i, j

    with the inequality reversed for a concave function. The fit satisfies every constraint, however the solve ends.

    Parameters
    ----------
    X : array-like of shape (n, d) or (n,)
    y : array-like of shape (n,)
    shape : {"convex", "concave"}, default "convex"
    rho : "auto", float or array-like of shape (d,), default "auto"
        The penalty on the slopes, for the data as given; 0 is plain least squares. "auto" is, for each column, 0.001
        times the mean weight times its variance over the distinct rows, so the fit does not depend on the units.
    monotone : {+1, -1, 0} or array-like of shape (d,), optional
        Increasing, decreasing or neither, in all columns or in each.
    slope_bounds : (lower, upper), optional
        Bounds on the slopes. Each is a number, one number for each column, or None.
    lipschitz : float, array-like of shape (n,) or "knn", optional
        A bound on the norm of every slope, or of each. "knn" takes the median difference quotient between a point
        and its five nearest neighbours.
    lipschitz_norm : {1, 2, numpy.inf}, default 2
        The norm of the slope that ``lipschitz`` bounds.
    weights : array-like of shape (n,), optional
        The weights w, used as given. The default is 1.
    method : {"auto", "active-set", "newton", "interior", "admm", "smoothing"}, default "auto"
        It changes the time, not the problem.
    rules : (str, str), optional
        How "active-set" adds pairs in its first and second stage: "greedy", "random", "random-in-block",
        "random-greedy" or "block-greedy". The default is ("random-greedy", "block-greedy").
    tol : float, default 1e-4
        The bound on ``gap``: (primal - dual) / primal, or the relative KKT residual where no finite dual bound exists.
    max_iter : int, default 1000
        The most iterations, each of which ends in a certificate.
    time_limit : float, optional
        Seconds after which the best fit so far is certified and returned.
    warm_start : ConvexFit, optional
        A fit to the same rows, such as that for the previous ``rho`` of a sequence.
    seed : int, default 0
        Seeds the random searches for violated constraints.
    n_threads : int, optional
        Threads for the compiled loops. The default is OpenMP's.
    progress : bool, optional
        Whether to show a progress bar. By default a long fit shows one in a terminal or notebook.

    Returns
    -------
    ConvexFit

    Warns
    -----
    ConvergenceWarning
        If the gap is above ``tol`` at the end.
    """
    spec = specify(
        X,
        y,
        shape=shape,
        rho=rho,
        monotone=monotone,
        slope_bounds=slope_bounds,
        lipschitz=lipschitz,
        lipschitz_norm=lipschitz_norm,
        weights=weights,
    )
    labels.warn_of_rows(X=X, y=y, weights=weights, lipschitz=lipschitz)
    lower, upper = slope_bounds if isinstance(slope_bounds, tuple | list) else (None, None)
    by_column = {"rho": rho, "monotone": monotone, "slope_bounds[0]": lower, "slope_bounds[1]": upper}
    labels.warn_of_columns("X", X, **by_column)
    with threads.solving(n_threads):
        settings = checked_settings(
            method=method, tol=tol, max_iter=max_iter, time_limit=time_limit, seed=seed, rules=rules
        )
        bar = Progress(progress)
        if warm_start is not None:
            _check_warm_start(warm_start, spec)
        return solve(spec, settings, bar, warm_start)


def _check_warm_start(fit: object, spec: ConvexSpecification) -> None:
    if not isinstance(fit, ConvexFit):
        raise TypeError(f"warm_start must be a ConvexFit, not {type(fit).__name__}")
    if fit.X.shape != spec.X.shape:
        raise ValueError(f"warm_start must be a fit to data of shape {spec.X.shape}, not {fit.X.shape}")
