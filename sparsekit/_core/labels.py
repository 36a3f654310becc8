"""Labels of classes, strata and groups."""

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


def encode_labels(name: str, values: Any) -> tuple[NDArray[Any], Indices]:
    """The distinct labels in sorted order, and each entry's place among them."""
    labels = np.asarray(values)
    if labels.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {labels.shape}")
    if np.ma.is_masked(values):
        checks.reject(name, values, np.ma.getmaskarray(values), "have no masked entries")
    if labels.dtype.kind == "f":
        checks.reject(name, labels, ~np.isfinite(labels), "be finite (no NaN or infinity)")
    elif labels.dtype.kind == "O" or (labels.dtype.kind == "U" and isinstance(values, list | tuple)):
        objects = np.asarray(values, dtype=object)  # NumPy turns a NaN among strings into "nan"
        checks.reject(name, objects, np.fromiter(map(_is_missing, objects), bool, len(objects)), "not be missing")
    try:
        distinct, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} must hold labels of one kind, which can be sorted") from None
    return distinct, codes
