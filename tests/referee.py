"""Losses and optimality conditions in plain NumPy, sharing nothing with the solver."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.special import erfcx, expit, log_ndtr, logsumexp, softmax

import sparsekit as sk

FAMILIES = ["gaussian", "binomial", "probit", "poisson", "cox", "multigaussian", "multinomial"]
FAMILIES += ["gamma", "tweedie", "negative-binomial", "huber"]


def cox_loss(y, eta, w, ties="efron"):
    """The negative log partial likelihood and minus its gradient, one risk set at a time."""
    strata = np.zeros(len(y)) if y.strata is None else y.strata
    start = np.full(len(y), -np.inf) if y.start is None else y.start
    events = y.event & (w > 0)
    value, residual = -(w * eta)[events].sum(), w * events
    for stratum, time in set(zip(strata[events], y.time[events], strict=True)):
        at_risk = (strata == stratum) & (start < time) & (y.time >= time) & (w > 0)
        tied = events & at_risk & (y.time == time)
        for step in range(tied.sum()):
            shares = (w * (1 - tied * step / tied.sum() * (ties == "efron")))[at_risk]
            value += w[tied].mean() * logsumexp(eta[at_risk], b=shares)
            residual[at_risk] -= w[tied].mean() * softmax(eta[at_risk] + np.log(shares))
    return value, residual


def loss_and_residual(family, y, eta, w):
    name = family if isinstance(family, str) else type(family).__name__.lower()
    if name == "cox":
        return cox_loss(y, eta, w, getattr(family, "ties", "efron"))
    if name == "multinomial":
        y = y if y.ndim == 2 else y[:, None] == np.unique(y)
        return w @ (logsumexp(eta, 1) - (y * eta).sum(1)), w[:, None] * (y - softmax(eta, 1))
    if name == "multigaussian":
        return w @ ((y - eta) ** 2).sum(1) / 2, w[:, None] * (y - eta)
    if name == "gaussian":
        return w @ (y - eta) ** 2 / 2, w * (y - eta)
    if name == "binomial":
        return w @ (np.logaddexp(0, eta) - y * eta), w * (y - expit(eta))
    if name == "poisson":
        mean = np.exp(np.where(w > 0, eta, 0))
        return w @ (mean - y * eta), w * (y - mean)
    if name == "huber":
        clipped = (y - eta).clip(-(delta := getattr(family, "delta", 1.345)), delta)
        return w @ (clipped * (y - eta - clipped / 2)), w * clipped
    if name in ("gamma", "tweedie", "negativebinomial", "negative-binomial"):
        mean, p, a = np.exp(np.where(w > 0, eta, 0)), getattr(family, "power", 1.5), getattr(family, "dispersion", 1)
        if name == "gamma":
            return w @ (np.log(mean / y) + y / mean - 1), w * (y / mean - 1)
        if name == "tweedie":
            # Where y is 0 the mean may underflow.
            up, down = np.exp((2 - p) * eta * (w > 0)), y * np.exp((1 - p) * eta * (w * y > 0))
            return w @ (up / (2 - p) - down / (1 - p)), w * (down - up)
        return w @ ((y + 1 / a) * np.log1p(a * mean) - y * eta), w * (y - mean) / (1 + a * mean)
    up, down = (np.sqrt(2 / np.pi) / erfcx(-side * eta / np.sqrt(2)) for side in (1, -1))
    return -w @ (y * log_ndtr(eta) + (1 - y) * log_ndtr(-eta)), w * (y * up - (1 - y) * down)


def rows_of(constraint, columns, p):
    """A, lower and upper for the group of these columns."""
    d = len(columns)
    if isinstance(constraint, sk.constraints.Box):
        bounds = constraint.lower, constraint.upper
        return np.eye(d), *(b[columns] if b.size == p > d else np.broadcast_to(b, d) for b in bounds)
    if isinstance(constraint, sk.constraints.Monotone):
        A = np.diff(np.eye(d), axis=0) * (1 if constraint.increasing else -1)
        return A, np.zeros(d - 1), np.full(d - 1, np.inf)
    return constraint.A.toarray() if sp.issparse(constraint.A) else constraint.A, constraint.lower, constraint.upper


def uncorrected(pull, b, A, lower, upper):
    """What the best multipliers of the binding rows leave of a pull, and b's relative infeasibility."""
    heights, norms = A @ b, np.linalg.norm(A, axis=1)
    slop = 1e-8 * norms * np.linalg.norm(b)
    normals = np.vstack([A[heights >= upper - slop], -A[heights <= lower + slop]])
    normals = normals[normals.any(axis=1)]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    left = nnls(normals.T, pull, maxiter=10**5)[1] if len(normals) else np.linalg.norm(pull)
    excess = np.maximum(lower - heights, heights - upper) / np.maximum(norms * np.linalg.norm(b), 1e-300)
    return left, excess.max(initial=0)


def as_object(penalty):
    kinds = {"sparse-group": "SparseGroup", "mcp": "MCP", "scad": "SCAD", "adaptive": "Adaptive"}
    if isinstance(penalty, str):
        return getattr(sk.penalties, kinds[penalty])()
    return penalty if hasattr(penalty, "weights") else sk.penalties.GroupLasso(penalty)


def slope(penalty, t, h):
    """Of the penalty in a group's norm h, where t is lambda times l1_ratio times the group's weight."""
    if isinstance(penalty, sk.penalties.MCP):
        return max(t - h / penalty.gamma, 0)
    if isinstance(penalty, sk.penalties.SCAD):
        return t if h <= t else max(penalty.gamma * t - h, 0) / (penalty.gamma - 1)
    return t * (1 - getattr(penalty, "mix", 0))


def orthonormal_basis(columns, w):
    """For centred columns C: T and R such that C T is orthonormal in the weights and C T R = C."""
    spreads = np.sqrt(w @ columns**2)
    spreads[spreads < 1e-12] = np.inf
    _, values, vectors = np.linalg.svd(np.sqrt(w)[:, None] * columns / spreads, full_matrices=False)
    values, vectors = values[values > 1e-6], vectors[values > 1e-6]
    return vectors.T / values / spreads[:, None], values[:, None] * vectors * np.nan_to_num(spreads, posinf=0)


def group_basis(columns, w, is_centred):
    """Without an intercept, a group that spans the constant keeps it."""
    centred, whole = orthonormal_basis(columns - w @ columns, w), orthonormal_basis(columns, w)
    return centred if is_centred or whole[0].shape[1] <= centred[0].shape[1] else whole


def violations(path, X, y, family="gaussian", **arguments):
    """The certificate of each fit, from its coefficients alone. Unpenalised terms are measured against lambda."""
    X = X.toarray() if hasattr(X, "toarray") else np.asarray(X, dtype=float)
    (n, p), get = X.shape, arguments.get
    w = np.ones(n) if get("weights") is None else np.asarray(get("weights"), dtype=float)
    w, ratio, constraints = w / w.sum(), get("l1_ratio", 1.0), get("constraints")
    groups = 1 if get("groups") is None else get("groups")
    labels = np.arange(p) // groups if np.ndim(groups) == 0 else np.asarray(groups)
    penalty, whitens = as_object(get("penalty")), get("standardize") == "groups"
    l1 = np.ones(p) if getattr(penalty, "column_weights", None) is None else np.asarray(penalty.column_weights)
    l1 = l1 * ratio * getattr(penalty, "mix", 0)
    is_centred = get("intercept", True) or isinstance(y, sk.Surv)
    bases = [group_basis(X[:, labels == label], w, is_centred) for label in np.unique(labels) if whitens]
    scales = np.sqrt(w @ (X - w @ X) ** 2) if get("standardize") and not whitens else np.ones(p)
    scales = np.where(scales > 1e-12 * np.abs(X).max(axis=0), scales, 1)
    K = int(np.prod(path.coef.shape[1:])) // p
    responses = [list(range(K))] if getattr(family, "grouped", True) else [[k] for k in range(K)]
    result = []
    for lam, coef, intercept in zip(path.lambdas, path.coef, path.intercept, strict=True):
        eta = X @ coef + intercept + (0 if get("offset") is None else get("offset"))
        residual = loss_and_residual(family, y, eta, w)[1].reshape(n, K)
        # A nearly dependent group would magnify what rounding leaves in the sum of the residuals.
        slop = max(1e-11, 8 * np.spacing(np.abs(intercept).max()))
        rounding = np.outer(w @ X, residual.sum(axis=0).clip(-slop, slop)) if whitens and is_centred else 0
        pulls, coef = (X.T @ residual - rounding) / scales[:, None], coef.reshape(p, K) * scales[:, None]
        worst = np.abs(residual.sum(axis=0)).max() / lam if get("intercept", True) else 0
        for g, label in enumerate(np.unique(labels)):
            columns = np.flatnonzero(labels == label)
            constraint = constraints.get(label) if isinstance(constraints, dict) else constraints
            for ks in responses:
                pull, b = pulls[np.ix_(columns, ks)].ravel(), coef[np.ix_(columns, ks)].ravel()
                own_l1 = lam * l1[columns].repeat(len(ks))
                if whitens:
                    T, R = bases[g]
                    pull, b = (T.T @ pull.reshape(-1, len(ks))).ravel(), (R @ b.reshape(-1, len(ks))).ravel()
                    own_l1 = 0
                weight = np.sqrt(b.size) if penalty.weights is None else penalty.weights[g]
                if weight == np.inf:
                    worst = np.inf if b.any() else worst
                    continue
                steepness = slope(penalty, lam * weight * ratio, np.linalg.norm(b))
                if b.any():
                    pull = pull - steepness * b / np.linalg.norm(b) - lam * weight * (1 - ratio) * b
                pull = pull - np.where(b == 0, pull.clip(-own_l1, own_l1), own_l1 * np.sign(b))
                left = np.linalg.norm(pull)
                if whitens and is_centred and T.shape[1] < len(columns):
                    # The basis of a factor may have any means, so the intercept's own miss need not count here again.
                    leak = T.T @ (np.outer(w @ X, residual.sum(axis=0)) - rounding)[np.ix_(columns, ks)]
                    left = min(left, np.linalg.norm(pull - leak.ravel()))
                if constraint is not None:
                    A, lower, upper = rows_of(constraint, columns, p)
                    copies = b.size // A.shape[1]
                    A = np.kron(A, np.eye(copies)) / scales[columns].repeat(len(ks))
                    left, excess = uncorrected(pull, b, A, lower.repeat(copies), upper.repeat(copies))
                    worst = max(worst, excess * 1e4)
                worst = max(worst, (left - steepness * (not b.any())) / (lam * (weight or 1)))
        result.append(worst)
    return np.array(result)


def refit_violations(path, X, y, family="gaussian", **arguments):
    """For each refit of a relaxed path: the largest correlation of its residuals with a column that it may move."""
    (n, p), get = X.shape, arguments.get
    w = np.ones(n) if get("weights") is None else np.asarray(get("weights"), dtype=float)
    w, constraints, labels = w / w.sum(), get("constraints"), path.groups
    has_intercept, offset = get("intercept", True), 0 if get("offset") is None else get("offset")
    centred = X - w @ X if has_intercept or isinstance(y, sk.Surv) else X
    spreads = np.sqrt(w @ centred**2)
    K = int(np.prod(path.coef.shape[1:])) // p
    responses = [list(range(K))] if getattr(family, "grouped", True) else [[k] for k in range(K)]
    selects_columns = getattr(as_object(get("penalty")), "mix", 0) * get("l1_ratio", 1) > 0
    first = loss_and_residual(family, y, np.zeros((n, *path.intercept.shape[1:])) + offset, w)[1].reshape(n, K)
    size = np.sqrt((first[w > 0] ** 2 / w[w > 0, None]).sum()) + 1
    result = []
    for chosen, coef, intercept in zip(path.coef, path.relaxed.coef, path.relaxed.intercept, strict=True):
        residual = loss_and_residual(family, y, X @ coef + intercept + offset, w)[1].reshape(n, K)
        pulls, chosen, coef = centred.T @ residual, chosen.reshape(p, K), coef.reshape(p, K)
        worst = np.abs(residual.sum(axis=0)).max() * has_intercept
        for label, weight in zip(np.unique(labels), path.group_weights, strict=True):
            columns = np.flatnonzero(labels == label)
            constraint = constraints.get(label) if isinstance(constraints, dict) else constraints
            for ks in responses:
                pull, b, before = (part[np.ix_(columns, ks)].ravel() for part in (pulls, coef, chosen))
                if not (before.any() or weight == 0):
                    worst = np.inf if b.any() else worst
                    continue
                pull = pull * (before != 0) if selects_columns else pull
                left = np.linalg.norm(pull)
                if constraint is not None:
                    A, lower, upper = rows_of(constraint, columns, p)
                    copies = b.size // A.shape[1]
                    units = np.where(spreads[columns] > 1e-9, spreads[columns], 1).repeat(len(ks))
                    A, lower, upper = np.kron(A, np.eye(copies)), lower.repeat(copies), upper.repeat(copies)
                    left, excess = uncorrected(pull / units, b * units, A / units, lower, upper)
                    left = left * units.min()
                    worst = max(worst, excess)
                worst = max(worst, left / max(spreads[columns].max(), 1e-6))
        result.append(worst / size)
    return np.array(result)


def certified(X, y, family="gaussian", **arguments):
    """Fit a path, and check its certificate independently."""
    path = sk.grpnet(X, y, family, **arguments)
    assert path.converged.all()
    assert violations(path, X, y, family, **arguments).max() <= 1.01 * arguments.get("tol", 1e-4) + 1e-9
    return path


def response(rng, X, family, K=3):
    """A response of the family that depends on X's first columns."""
    name = family if isinstance(family, str) else type(family).__name__.lower()
    n, leading = len(X), np.asarray(X, dtype=float)[:, :4]
    signal = leading @ rng.normal(size=(leading.shape[1], K))
    signal = (signal - signal.mean(axis=0)) / (signal.std(axis=0) + 1e-9)
    noisy = signal + rng.normal(size=(n, K))
    if name == "multinomial":
        return np.r_[np.arange(K), noisy.argmax(axis=1)[K:]]
    if name == "cox":
        return sk.Surv(np.ceil(10 * rng.exponential(np.exp(-signal[:, 0]))), np.r_[True, rng.random(n - 1) < 0.7])
    if name == "gamma":
        return rng.gamma(2, np.exp(signal[:, 0].clip(-3, 3)) / 2)
    if name == "tweedie":
        return np.r_[1.0, rng.gamma(2 * rng.poisson(np.exp(signal[1:, 0].clip(-3, 3))), 0.5)]
    if name in ("poisson", "negativebinomial", "negative-binomial"):
        return np.r_[1.0, rng.poisson(np.exp(signal[1:, 0].clip(-3, 3)))]
    if name in ("binomial", "probit"):
        return np.r_[0.0, 1.0, noisy[2:, 0] > 0]
    return noisy if name == "multigaussian" else noisy[:, 0]


def some_fits(path, rows):
    return SimpleNamespace(lambdas=path.lambdas[rows], coef=path.coef[rows], intercept=path.intercept[rows])
