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


def may_diverge(fit: Reporter) -> bool:
    terms = fit.problem.penalty
    return not terms.is_convex and terms.l1_ratio == 1 and not isinstance(fit.family, Gaussian | MultiGaussian)


def explains_nearly_all(fit: Reporter) -> bool:
    return fit.solutions[-1].point.value < (1 - SATURATED) * fit.loop.null.value


def warn_of_convergence(fit: Reporter, path: Path, stacklevel: int | None = None) -> None:
    if not path.converged.all():
        solved = all(solution.kkt <= fit.settings.tol for solution in fit.solutions)
        warn("rounding" if solved else "convergence", complaint(fit, path), ConvergenceWarning, stacklevel)
    elif path.relaxed is not None and not path.relaxed.converged.all():
        remedy = "A refit may have no finite optimum once it has nearly as many columns as rows: set max_active."
        message = f"in the relaxed path, {complaint(fit, path.relaxed)} {remedy}"
        warn("convergence", message, ConvergenceWarning, stacklevel)


def complaint(fit: Reporter, path: Path) -> str:
    """What to tell the caller about a path that did not converge."""
    worst, settings = np.argmax(path.kkt), fit.settings
    return (
        f"{np.count_nonzero(~path.converged)} of {len(path.lambdas)} fits did not converge: the KKT violation "
        f"is {path.kkt[worst]:.2e} at lambda {path.lambdas[worst]:.4g}, and tol is {settings.tol:g}. "
        + advice(fit, path.n_iter[worst] >= settings.max_iter)
    )


def advice(fit: Reporter, capped: bool) -> str:
    remedy = "Raise max_iter." if capped else "Rounding allows no more: raise tol or lambda, or standardize."
    if isinstance(fit.problem, GramProblem):
        return f"{remedy} There may be no minimum if gram is not positive semidefinite, or xty is outside its range."
    if may_diverge(fit) and explains_nearly_all(fit):
        return f"The fit is saturated, so {UNBOUNDED}: raise lambda or gamma, or set l1_ratio below 1."
    if isinstance(fit.family, Huber):
        return f'{remedy} Check too that delta suits the units of y: Huber("auto") chooses it.'
    if fit.has_own_loss:
        return f"{remedy} Check too that {type(fit.family).__name__}'s gradient and hessian are those of its loss."
    return remedy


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
