"""Every kind of X, each made from a random array and of its shape."""

import numpy as np
from problems import STORAGE

from sparsekit import matrix


def genotypes(rng, X):
    calls = np.sign(X - np.median(X, axis=0)) + (rng.random(X.shape) < 0.5)
    return matrix.Genotypes(np.where(rng.random(X.shape) < 0.1, -1, calls.clip(0, 2)))


def ancestry(rng, X):
    count = 3 if X.shape[1] % 3 == 0 else X.shape[1]
    shape = (len(X), X.shape[1] // count, 2)
    return matrix.PhasedAncestry(rng.integers(2, size=shape), rng.integers(count, size=shape), count)


def one_hot(rng, X):
    levels = np.arange(min(X.shape[1], 3))
    table = np.column_stack([rng.choice(levels, len(X)), X[:, len(levels) :]])
    return matrix.OneHot(table, [0], levels={0: levels})


def interactions(rng, X):
    pairs = [(j, X.shape[1]) for j in range(X.shape[1])]
    return matrix.Interactions(np.column_stack([X, rng.normal(size=len(X))]), pairs, hierarchical=False)


def kronecker(rng, X):
    K = 2 - X.shape[1] % 2
    return matrix.KroneckerEye(X[::K, ::K], K)


def stack(rng, X):
    kinds = [genotypes, stored, one_hot]
    parts = np.array_split(X, min(3, X.shape[1]), axis=1)
    return matrix.hstack([kind(rng, part) for kind, part in zip(kinds, parts, strict=False)])


def subset(rng, X):
    return matrix.ColumnSubset(stored(rng, X), rng.integers(X.shape[1], size=X.shape[1]))


def standardized(rng, X):
    return matrix.Standardized(stored(rng, X))


def stored(rng, X):
    return STORAGE[rng.choice(list(STORAGE))](X)


def factors(rng, X):
    """Indicators of up to six levels for each of several factors, some of which never occur."""
    widths = np.bincount(np.arange(X.shape[1]) // rng.integers(1, 7))
    levels = {j: np.arange(width) for j, width in enumerate(widths)}
    return matrix.OneHot(rng.integers(widths, size=(len(X), len(widths))), list(levels), levels=levels)


def crossed_factors(rng, X):
    codes = np.column_stack([np.arange(len(X)) % 2, rng.permutation(len(X)) % 3, X[:, 0]])
    cells = matrix.Interactions(codes, categorical=[0, 1])
    return matrix.ColumnSubset(cells, np.arange(X.shape[1]) % cells.shape[1])


def genotype_view(rng, X):
    whole = genotypes(rng, np.tile(X, (2, 2)))
    samples, variants = (rng.permutation(2 * size)[:size] for size in X.shape)
    return whole.subset(samples=samples, variants=variants)


def view_of_a_stack(rng, X):
    whole = matrix.hstack([factors(rng, X), genotypes(rng, X), stored(rng, X)])
    view = matrix.ColumnSubset(whole, rng.integers(whole.shape[1], size=X.shape[1]))
    return matrix.Standardized(view) if rng.random() < 0.5 else view


STRUCTURED = [genotypes, ancestry, one_hot, interactions, kronecker, stack, subset, standardized]
# A list of its own, so that the seeds which are kept as examples go on giving the same problems.
EVERY_MATRIX = [*STRUCTURED, factors, crossed_factors, genotype_view, view_of_a_stack, stored]
