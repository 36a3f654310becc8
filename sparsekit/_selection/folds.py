"""Which rows each fold is fitted to and scored on."""

import numbers
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.labels import encode_labels
from .._core.types import Floats, Indices
from .._validation.splits import Fold, complementary_halves, deal, folds_from_codes
from ..families import Surv
from ..families._response import Response
from ..matrix import Matrix


def balanced_labels(response: Response) -> Indices | None:
    """What every fold should have its share of: each class, or the events."""
    y = response.values
    if isinstance(y, Surv):
        return y.event.astype(np.intp)
    if response.classes is None:
        return None
    return y.argmax(axis=1) if y.ndim == 2 else (y > 0.5).astype(np.intp)


def make_folds(folds: Any, seed: Any, X: Any, y: Any, labels: Indices | None, weights: Floats) -> list[Fold]:
    n = len(weights)
    if isinstance(folds, str) and not folds.isdigit():
        checks.not_a_name("folds", folds)
    if isinstance(folds, numbers.Number | str) or folds is None:
        return _from_labels(_deal(checks.integer("folds", folds, 2), seed, labels, weights), n)
    if hasattr(folds, "split"):
        try:
            folds = split_rows(folds, X, n, y if labels is None else labels)
        except ValueError as error:
            advice = "if it needs more than X and y, pass the result of its split method"
            raise ValueError(f"folds={folds!r} could not split the rows ({error}); {advice}") from error
    if isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in folds):
        if not folds:
            raise ValueError("folds must give at least one split, but is empty")
        return [
            _from_rows(number, _rows(f"folds[{number}][0]", train, n), _rows(f"folds[{number}][1]", test, n), n)
            for number, (train, test) in enumerate(folds)
        ]
    return _from_labels(folds, n)


def split_rows(splitter: Any, X: Any, n: int, y: Any, **metadata: Any) -> list[Any]:
    """Return a splitter's pairs of training and held-out rows. It is shown X, unless X is a `Matrix`."""

    def split(shown: Any) -> list[Any]:
        return list(splitter.split(shown, y, **metadata))

    if isinstance(splitter, type):
        raise TypeError(f"a splitter must be an instance: write {splitter.__name__}(...)")
    no_columns = np.empty((n, 0))
    if type(splitter).__module__.startswith("sklearn."):  # these only count the rows, but would copy a sparse X
        return split(no_columns)
    if isinstance(X, Matrix):
        try:
            return split(no_columns)
        except IndexError as error:
            raise TypeError(
                f"the splitter {type(splitter).__name__} reads X, but a {type(X).__name__} cannot be indexed: pass "
                "the pairs of training and held-out rows instead"
            ) from error
    try:
        return split(np.asarray(X) if isinstance(X, list | tuple) else X)
    except TypeError as error:
        if sp.issparse(X) and "length is ambiguous" in str(error):  # it counts the rows by len(X)
            with suppress(IndexError):
                return split(no_columns)
        raise


def make_halves(n_pairs: int, seed: Any, labels: Indices | None, weights: Floats) -> list[Fold]:
    """Return complementary pairs of halves."""
    rng = _generator(seed)
    checks.fits_in_memory(f"n_pairs={n_pairs}", n_pairs * (8.0 * len(weights) + 1000), "ask for fewer")
    return complementary_halves(n_pairs, rng, labels, weights)


def _deal(count: int, seed: Any, labels: Indices | None, weights: Floats) -> Indices:
    if count > (available := np.count_nonzero(weights)):
        raise ValueError(f"folds must be at most {available}, the number of rows of positive weight, but is {count}")
    return deal(count, _generator(seed), labels, weights)


def _generator(seed: Any) -> np.random.Generator:
    if not (seed is None or isinstance(seed, np.random.Generator)):
        checks.integer("seed", seed)
    return np.random.default_rng(seed)


def _from_labels(labels: Any, n: int) -> list[Fold]:
    names, codes = encode_labels("folds", labels)
    if len(codes) != n:
        raise ValueError(f"folds must have one label for each of the {n} rows, but has {len(codes)}")
    if len(names) < 2:
        raise ValueError("folds must have at least two different labels")
    return folds_from_codes(names.tolist(), codes)


def _from_rows(number: int, train: Indices, test: Indices, n: int) -> Fold:
    is_partition = (np.bincount(np.append(train, test), minlength=n) == 1).all()
    return Fold(number, test, None if is_partition else train)


def _rows(name: str, values: Any, n: int) -> Indices:
    rows = np.asarray(values)
    if rows.dtype.kind == "b" and rows.shape == (n,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a sequence of row numbers, but has type {rows.dtype} and shape {rows.shape}")
    checks.reject(name, rows, (rows < 0) | (rows >= n), f"hold row numbers from 0 to {n - 1}")
    return rows.astype(np.intp)
