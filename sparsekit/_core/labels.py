"""Labels of classes, strata and groups."""

import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks
from .types import Indices


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def nearest_hint(label: Any, known: Iterable[Any]) -> str:
    """Return the end of a message that offers the known labels most like a wrong one, or "" if none is like it."""
    spellings = {str(each): each for each in known}
    nearest = difflib.get_close_matches(str(label), spellings)
    if not nearest:
        return ""
    return f": did you mean {' or '.join(repr(spellings[each]) for each in nearest)}?"


def by_label(values: Any, labels: Iterable[Any]) -> Any:
    """Return a pandas series as a mapping if its index holds these labels, and anything else as it is."""
    is_series = hasattr(values, "to_dict") and hasattr(values, "index") and np.ndim(values) == 1
    if not is_series:
        return values
    keys = list(values.index)
    if not _are_labels(keys, set(labels)):
        return values
    if len(set(keys)) < len(keys):
        raise ValueError(f"a series that is read by label must not repeat one, but has {max(keys, key=keys.count)!r}")
    return values.to_dict()


def _are_labels(keys: list[Any], known: set[Any]) -> bool:
    """Return whether the keys of a series are meant as the ``known`` labels."""
    if keys == list(range(len(keys))):  # the default index may only be counting
        return set(keys) == known
    # One string that matches is enough, so that a misspelt one is reported.
    return set(keys) <= known or any(isinstance(key, str) and key in known for key in keys)


def encode_labels(name: str, values: Any) -> tuple[NDArray[Any], Indices]:
    """Return the distinct labels in sorted order, and each entry's place among them. None may be missing."""
    if type(getattr(values, "dtype", None)).__name__ in ("Int128", "UInt128"):  # of Polars; NumPy lacks them
        values = values.to_list()
    labels = np.asarray(values)
    if labels.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {labels.shape}")
    if np.ma.is_masked(values):
        checks.reject(name, values, np.ma.getmaskarray(values), "have no masked entries")
    if labels.dtype.kind == "T":  # NumPy's strings of any length, which may be missing
        return encode_labels(name, labels.tolist())
    if labels.dtype.kind == "f":
        checks.reject(name, labels, ~np.isfinite(labels), "be finite (no NaN or infinity)")
    elif labels.dtype.kind == "O" or (labels.dtype.kind == "U" and isinstance(values, list | tuple)):
        objects = np.asarray(values, dtype=object)  # NumPy turns a NaN among strings into "nan"
        is_missing = np.fromiter(map(_is_missing, objects), bool, len(objects))
        checks.reject(name, objects, is_missing, "not be missing")
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} must hold labels of one kind, which can be sorted") from None
    return distinct, codes
