"""From the caller's ``folds``, ``n_pairs`` and ``seed`` to checked splits of the rows."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.labels import encode_labels
from .._core.types import Floats, Indices
from .._validation import Fold, complementary_halves, deal, folds_from_codes
from ..families._internal import Response
from ..matrix import Matrix

_BYTES_PER_PAIR = 1000  # for the Python objects of two halves, beside their rows


def make_folds(folds: Any, seed: Any, X: Any, response: Response, weights: Floats) -> list[Fold]:
    """Return the folds that the argument of `cv_grpnet` describes: a number, a splitter, pairs of rows, or labels."""
    n = len(weights)
    strata = _strata(response)
    if isinstance(folds, str) and not folds.isdigit():
        checks.not_a_name("folds", folds)
    if isinstance(folds, numbers.Number | str) or folds is None:
        return _random_folds(checks.integer("folds", folds, 2), seed, strata, weights)
    if hasattr(folds, "split"):
        try:
            folds = split_rows(folds, X, n, response.values if strata is None else strata)
        except ValueError as error:
            advice = "if it needs more than X and y, pass the result of its split method"
            raise ValueError(f"folds={folds!r} could not split the rows ({error}); {advice}") from error
    if isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, list | tuple) and all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in folds):
        return _from_pairs(folds, n)
    return _from_labels(folds, n)


def make_halves(n_pairs: int, seed: Any, response: Response, weights: Floats) -> list[Fold]:
    """Return ``n_pairs`` pairs of complementary halves, each with its share of every class or of the events."""
    rng = _generator(seed)
    checks.fits_in_memory(f"n_pairs={n_pairs}", n_pairs * (8.0 * len(weights) + _BYTES_PER_PAIR), "ask for fewer")
    return complementary_halves(n_pairs, rng, _strata(response), weights)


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
    except TypeError:
        if sp.issparse(X):  # the splitter may only count the rows by len(X), which a sparse matrix refuses
            with suppress(IndexError, TypeError):
                return split(no_columns)
        raise


def _strata(response: Response) -> Indices | None:
    """Return the labels of which every fold should have its share: each row's class, or whether it is an event."""
    if response.events is not None:
        return response.events.astype(np.intp)
    if response.classes is None:
        return None
    y = response.values
    return y.argmax(axis=1) if y.ndim == 2 else (y > 0.5).astype(np.intp)


def _generator(seed: Any) -> np.random.Generator:
    if not (seed is None or isinstance(seed, np.random.Generator)):
        checks.integer("seed", seed)
    return np.random.default_rng(seed)


def _random_folds(count: int, seed: Any, strata: Indices | None, weights: Floats) -> list[Fold]:
    available = np.count_nonzero(weights)
    if count > available:
        raise ValueError(f"folds must be at most {available}, the number of rows of positive weight, but is {count}")
    return folds_from_codes(list(range(count)), deal(count, _generator(seed), strata, weights))


def _from_labels(labels: Any, n: int) -> list[Fold]:
    names, codes = encode_labels("folds", labels)
    if len(codes) != n:
        raise ValueError(f"folds must have one label for each of the {n} rows, but has {len(codes)}")
    if len(names) < 2:
        raise ValueError("folds must have at least two different labels")
    return folds_from_codes(names.tolist(), codes)


def _from_pairs(pairs: Sequence[Any], n: int) -> list[Fold]:
    """Return a fold for each pair of training and held-out rows."""
    if not pairs:
        raise ValueError("folds must give at least one split, but is empty")
    folds = []
    for number, (given_train, given_test) in enumerate(pairs):
        train = _row_numbers(f"folds[{number}][0]", given_train, n)
        test = _row_numbers(f"folds[{number}][1]", given_test, n)
        is_partition = (np.bincount(np.append(train, test), minlength=n) == 1).all()
        folds.append(Fold(number, test, None if is_partition else train))
    return folds


def _row_numbers(name: str, values: Any, n: int) -> Indices:
    """Return the rows that the named argument gives, by their numbers or as a mask."""
    rows = np.asarray(values)
    if rows.dtype.kind == "b" and rows.shape == (n,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a sequence of row numbers, but has type {rows.dtype} and shape {rows.shape}")
    checks.reject(name, rows, (rows < 0) | (rows >= n), f"hold row numbers from 0 to {n - 1}")
    return rows.astype(np.intp)
