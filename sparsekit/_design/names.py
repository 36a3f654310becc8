"""Arguments that refer to a frame's columns, restated for the encoded matrix."""

import numbers
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._core import checks
from .._core.labels import by_label, encode_labels
from ..matrix import Matrix
from .encode import layout_of
from .layout import Layout
from .read import of_one_kind


def resolve_names(matrix: Matrix, groups: Any, penalty: Any, constraints: Any) -> tuple[Any, Any, Any]:
    """``groups`` as a label for each encoded column, and the other two keyed by those labels."""
    layout = layout_of(matrix)
    if (layout is None or not layout.by_name) and isinstance(groups, Mapping):
        raise TypeError("groups may be a mapping only if X is a data frame: give one label for each column")
    if layout is None or not (layout.by_name or layout.gaps):
        return groups, penalty, constraints
    if layout.by_name:
        groups, penalty = by_label(_series_as_mapping(groups), layout.names), _series_as_mapping(penalty)
    if groups is None:
        penalty = by_label(penalty, layout.names)
    if groups is None and not (penalty is None or isinstance(penalty, Mapping)):
        # The caller chose no labels, so the weights follow the columns as they would for an array.
        weights = checks.floats("penalty", penalty, (len(layout.names),), infinite=True)
        penalty = dict(zip(layout.names, weights, strict=True))
    given = _column_labels(layout, groups)
    if given is None:
        return groups, penalty, constraints
    labels = of_one_kind(given)
    sizes = Counter(labels)
    alone = {name: label for name, label in zip(layout.names, labels, strict=True) if sizes[label] == 1}
    keys = alone | dict(zip(given, labels, strict=True))

    def relabelled(argument: Any) -> Any:
        if not isinstance(argument, Mapping):
            return argument
        return {keys.get(key, key): value for key, value in argument.items()}

    return np.repeat(labels, layout.widths), relabelled(penalty), relabelled(constraints)


def _series_as_mapping(argument: Any) -> Any:
    """A pandas series indexed by names must not be read by position."""
    named = hasattr(argument, "to_dict") and all(isinstance(key, str) for key in getattr(argument, "index", [0]))
    return argument.to_dict() if named else argument


def _column_labels(layout: Layout, groups: Any) -> list[Any] | None:
    """A label for each of the frame's columns, or None if ``groups`` has one for each encoded column."""
    count = len(layout.names)
    if groups is None:
        return layout.names
    if isinstance(groups, Mapping):
        return _mapped_labels(layout.names, groups)
    if isinstance(groups, numbers.Number):
        run = checks.integer("groups", groups, 1)
        return [column // run for column in range(count)]
    labels, codes = encode_labels("groups", groups)
    if len(codes) not in (count, layout.widths.sum()):
        raise ValueError(f"groups must have one label for each of the {count} columns of X, but has {len(codes)}")
    return labels[codes].tolist() if len(codes) == count else None


def _mapped_labels(names: list[Any], groups: Mapping[Any, Any]) -> list[Any]:
    """From ``{column: label}`` or ``{label: [columns]}``. A column that is left out is alone, under its own name."""
    known, labels = set(names), dict[Any, Any]()
    for key, value in groups.items():
        listed = isinstance(value, Collection) and not isinstance(value, str)
        for name, label in [(name, key) for name in value] if listed else [(key, value)]:
            if name not in known:
                raise ValueError(f"groups names {name!r}, which is not a column of X")
            if labels.setdefault(name, label) != label:
                raise ValueError(f"groups puts column {name!r} in both {labels[name]!r} and {label!r}")
    return [labels.get(name, name) for name in names]
