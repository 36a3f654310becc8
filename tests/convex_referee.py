"""Independent answers for convex regression, from the definition alone."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def bowl(n, d, seed=0, noise=0.3):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, d))
    return X, (X**2).sum(axis=1) + 0.5 * X[:, 0] + noise * rng.normal(size=n)


def bounds(d, monotone=None, slope_bounds=None, **others):
    lower, upper = (np.broadcast_to(bound, d) for bound in slope_bounds or (-np.inf, np.inf))
    signs = np.broadcast_to(0 if monotone is None else monotone, d)
    return np.where(signs > 0, np.maximum(lower, 0), lower), np.where(signs < 0, np.minimum(upper, 0), upper)


def slope_constraints(slopes, fit, options):
    constraints = []
    for k, (lower, upper) in enumerate(zip(*bounds(slopes.shape[1], **options), strict=True)):
        constraints += [slopes[:, k] >= lower] if lower > -np.inf else []
        constraints += [slopes[:, k] <= upper] if upper < np.inf else []
    if fit.lipschitz is not None:
        constraints.append(cp.norm(slopes, options.get("lipschitz_norm", 2), axis=1) <= fit.lipschitz)
    return constraints


def optimum(fit, options):
    """The optimal objective and values by CVXPY, for the data, rho and Lipschitz bounds that the fit records."""
    (n, d), X = fit.X.shape, fit.X
    values, slopes = cp.Variable(n), cp.Variable((n, d))
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    above = values[i] + cp.sum(cp.multiply(slopes[i], X[j] - X[i]), axis=1) - values[j]
    constraints = [above <= 0 if fit.shape == "convex" else above >= 0, *slope_constraints(slopes, fit, options)]
    loss = options.get("weights", np.ones(n)) @ cp.square(fit.y - values) + cp.sum(cp.square(slopes) @ fit.rho)
    problem = cp.Problem(cp.Minimize(loss / 2), constraints)
    problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    return problem.value, values.value


def objective(fit, weights=1.0, **others):
    return (np.sum(weights * (fit.y - fit.values) ** 2) + np.sum(fit.rho * fit.slopes**2)) / 2


def dual_objective(fit, weights=1.0, **options):
    """For rho > 0 and no Lipschitz bound, from the multipliers alone."""
    signed = sp.csr_array(fit.multipliers) * (1 if fit.shape == "convex" else -1)
    X = fit.X - fit.X.mean(axis=0)
    shift = signed.sum(axis=1) - signed.sum(axis=0)
    tilt = signed @ X - signed.sum(axis=1)[:, None] * X
    slopes = np.clip(-tilt / fit.rho, *bounds(X.shape[1], **options))
    return (
        shift @ (fit.y - fit.y.mean()) - np.sum(shift**2 / weights) / 2 + np.sum(slopes * (tilt + fit.rho * slopes / 2))
    )


def assert_feasible(fit, options):
    sign, X = 1 if fit.shape == "convex" else -1, fit.X
    rises = np.einsum("ik,ijk->ij", fit.slopes, X[None] - X[:, None])
    scale = np.abs(fit.y).max() + np.abs(rises).max()
    assert (sign * (fit.values[:, None] + rises - fit.values)).max() <= 1e-10 * scale
    lower, upper = bounds(X.shape[1], **options)
    assert (lower <= fit.slopes).all() and (fit.slopes <= upper).all()
    if fit.lipschitz is not None:
        assert (
            np.linalg.norm(fit.slopes, options.get("lipschitz_norm", 2), axis=1) <= fit.lipschitz * (1 + 1e-10)
        ).all()
    assert (fit.multipliers.data >= 0).all()
