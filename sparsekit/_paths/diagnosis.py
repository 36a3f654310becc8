"""What to tell the caller about a path that cannot be trusted as it stands."""

import numpy as np

from .._core.errors import ConvergenceWarning, warn
from .._solver.problem import GramProblem
from .._solver.refit import drifts
from ..families import Gaussian, Huber, MultiGaussian
from .path import Path
from .report import Reporter

SATURATED = 0.999  # share of deviance explained at which an automatic grid stops
UNBOUNDED = "coefficients that the penalty has stopped shrinking have no finite optimum"
_UNEVEN = 1e4  # a ratio of the columns' spreads that costs a Hessian half of its digits
_NEAR_NOISE = 100  # a violation within this many rounding errors of the gradient cannot surely be removed
_CROWDED = 10  # with fewer rows than this for each coefficient, a refit may separate them


def may_diverge(fit: Reporter) -> bool:
    terms = fit.problem.penalty
    return not terms.is_convex and terms.l1_ratio == 1 and not isinstance(fit.family, Gaussian | MultiGaussian)


def explains_nearly_all(fit: Reporter) -> bool:
    return fit.solutions[-1].point.value < (1 - SATURATED) * fit.loop.null.value


def warn_of_convergence(fit: Reporter, path: Path) -> None:
    """Warn once if the path, or else its relaxed path, has a fit that is not certified."""
    if not path.converged.all():
        topic = "rounding" if _solver_certified_all(fit) else "convergence"
        warn(topic, complaint(fit, path), ConvergenceWarning)
    elif path.relaxed is not None and not path.relaxed.converged.all():
        warn("convergence", complaint(fit, path.relaxed, refitted=True), ConvergenceWarning)


def complaint(fit: Reporter, path: Path, refitted: bool = False) -> str:
    """Return what to tell the caller about a path that did not converge."""
    worst = np.argmax(path.kkt)
    lam = path.lambdas[worst]
    capped = path.n_iter[worst] >= fit.settings.max_iter
    if refitted:
        remedy = "Raise max_iter." if capped else _advice_on_refits(fit, path, int(worst))
    elif _solver_certified_all(fit):
        remedy = _advice_on_means(fit)
    else:
        remedy = advice(fit, capped, lam)
    return (
        f"{'in the relaxed path, ' if refitted else ''}{np.count_nonzero(~path.converged)} of {len(path.lambdas)} "
        f"fits did not converge: the KKT violation is {path.kkt[worst]:.2e} at lambda {lam:.4g}, and tol is "
        f"{fit.settings.tol:g}. {remedy}"
    )


def advice(fit: Reporter, capped: bool, lam: float) -> str:
    """Return the likeliest cause of a failure at this lambda, with its remedy. A ``capped`` fit used every sweep."""
    if may_diverge(fit) and explains_nearly_all(fit):
        return f"The fit is saturated, so {UNBOUNDED}: raise lambda or gamma, or set l1_ratio below 1."
    remedy = "Raise max_iter." if capped else _advice_on_stall(fit, lam)
    if isinstance(fit.problem, GramProblem):
        return f"{remedy} There may be no minimum if gram is not positive semidefinite, or xty is outside its range."
    if isinstance(fit.family, Huber):
        return f"{remedy} Check too that delta, {fit.family.delta:.3g}, is not tiny beside the errors in y."
    if fit.has_own_loss:
        return f"{remedy} Check too that {type(fit.family).__name__}'s gradient and hessian are those of its loss."
    return remedy


def _solver_certified_all(fit: Reporter) -> bool:
    """Return whether any failure came only when the solutions were put in the caller's units."""
    return all(solution.kkt <= fit.settings.tol for solution in fit.solutions)


def _advice_on_stall(fit: Reporter, lam: float) -> str:
    """Explain why steps in plain float64 made no more progress."""
    problem = fit.problem
    spreads = problem.scaling.spreads[problem.scaling.spreads > 0]
    if not fit.standardize and len(spreads) and spreads.max() > _UNEVEN * spreads.min():
        remedy = "rescale its rows and columns" if isinstance(problem, GramProblem) else "set standardize=True"
        return f"The spreads of the columns differ {spreads.max() / spreads.min():.0e} times over: {remedy}."
    if lam > 0 and _NEAR_NOISE * problem.noise * problem.term_spreads.max() > fit.settings.tol * lam:
        return "Rounding allows no more, since tol times lambda is near the error in the gradient: raise tol or lambda."
    return (
        "A second try in plain float64 stalled too, as it does when columns are nearly dependent or rows are nearly "
        "separated: raise lambda, or drop such columns."
    )


def _advice_on_means(fit: Reporter) -> str:
    """Explain a failure that is due to the rounding of the intercept."""
    scaling = fit.problem.scaling
    column = int(np.argmax(np.abs(scaling.centres * scaling.factors)))
    names = fit.problem.matrix.feature_names
    named = f"column {column}" if names is None else f"column {np.asarray(names).tolist()[column]!r}"
    return (
        "Rounding allows no more, since the columns' means magnify the last digits of the intercept: centre them, "
        f"{named} above all, or raise tol or lambda."
    )


def _advice_on_refits(fit: Reporter, relaxed: Path, row: int) -> str:
    """Explain why a refit stalled."""
    if _CROWDED * relaxed.coef_sparse[[row]].nnz < fit.problem.matrix.shape[0] * len(fit.start):
        return advice(fit, False, 0.0)
    if fit.settings.lambdas is not None:
        remedy = "leave out the smallest lambdas"
    else:
        remedy = "set max_active" if fit.settings.max_active is None else "lower max_active"
    return f"A refit may have no finite optimum once it has nearly as many columns as rows: {remedy}."


def warn_of_separation(fit: Reporter, path: Path) -> None:
    """Unless that is what stopped the grid, and the path says so already."""
    if not may_diverge(fit) or fit.observations is None or UNBOUNDED in path.stop_reason:
        return
    last = next(solution for solution in fit.solutions[::-1] if solution.point.lam == path.lambdas[-1])
    with fit.solving():
        saturated = fit.classes is not None and path.deviance_explained[-1] > SATURATED
        if not (saturated or drifts(fit.problem, last, fit.observations.weights, fit.sums_to_zero)):
            return
    cause = f"{'the classes' if saturated else 'some rows'} are separated at lambda {last.point.lam:.4g}"
    path.stop_reason += f"; {cause}"
    remedy = "Raise lambda or gamma, or set l1_ratio below 1"
    warn("separation", f"{cause}, so {UNBOUNDED}, and their size is arbitrary. {remedy}", ConvergenceWarning)
