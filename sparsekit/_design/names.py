"""Arguments that refer to a frame's columns, restated for the encoded matrix."""

import numbers
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._core import checks
from .._core.errors import listed, unreported
from .._core.labels import by_label, encode_labels, nearest_hint
from ..matrix import Matrix
from .encode import layout_of
from .layout import Layout
from .read import of_one_kind
from .suspects import warn_of_monotone_numbers
from .terms import read_terms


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

    def relabelled(name: str, argument: Any) -> Any:
        if not isinstance(argument, Mapping):
            return argument
        result: dict[Any, Any] = {}
        for key, value in argument.items():
            label = _matched(key, keys, layout)
            if label not in keys and label not in sizes:
                raise ValueError(f"{name} names {key!r}, which is not the label of a group{_offer(key, keys)}")
            label = keys.get(label, label)
            if label in result and result[label] != value:
                raise ValueError(f"{name} names the group {label!r} twice, the second time as {key!r}")
            result[label] = value
        return result

    penalty = relabelled("penalty", penalty)
    constraints = relabelled("constraints", constraints)
    if constraints is not None and layout.by_name:
        lone_terms = {place: label for place, label in enumerate(labels) if sizes[label] == 1}
        warn_of_monotone_numbers(layout, lone_terms, constraints)
    return np.repeat(labels, layout.widths), penalty, constraints


def _matched(key: Any, known: Collection[Any], layout: Layout) -> Any:
    """Return the label of the term that a key spells with other spaces, quotes or order, or else the key itself."""
    formula = layout.formula
    if key in known:
        return key
    if str(key) in known:  # labels of mixed kinds, and a formula's columns, were turned into text
        return str(key)
    if formula is None:
        return key
    try:
        with unreported():
            [parts] = read_terms(f"0 + {key}", formula.sources)
    except ValueError:
        return key
    wanted = {part.text for part in parts if part.kind != "literal"}
    for term in formula.terms:
        if {formula.variables[place].text for place in term.variables} == wanted and term.label in known:
            return term.label
    return key


def _offer(key: Any, labels: Collection[Any]) -> str:
    """Return the end of a message, with the labels that are like a wrong key, or else with the first few."""
    containing = [label for label in labels if str(key) in str(label)]
    return nearest_hint(key, labels) or f": choose among {listed(list(map(repr, containing or labels)))}"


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
        return _mapped_labels(layout, groups)
    if isinstance(groups, numbers.Number):
        run = checks.integer("groups", groups, 1)
        return [column // run for column in range(count)]
    labels, codes = encode_labels("groups", groups)
    if len(codes) not in (count, layout.widths.sum()):
        raise ValueError(f"groups must have one label for each of the {count} columns of X, but has {len(codes)}")
    return labels[codes].tolist() if len(codes) == count else None


def _mapped_labels(layout: Layout, groups: Mapping[Any, Any]) -> list[Any]:
    """From ``{column: label}`` or ``{label: [columns]}``. A column that is left out is alone, under its own name."""
    known = dict.fromkeys(layout.names)
    kind = "column of X" if layout.formula is None else "term of the formula"
    labels: dict[Any, Any] = {}
    for key, value in groups.items():
        is_list = isinstance(value, Collection) and not isinstance(value, str)
        for name, label in [(name, key) for name in value] if is_list else [(key, value)]:
            name = _matched(name, known, layout)
            if name not in known:
                raise ValueError(f"groups names {name!r}, which is not a {kind}{_offer(name, known)}")
            if labels.setdefault(name, label) != label:
                raise ValueError(f"groups puts column {name!r} in both {labels[name]!r} and {label!r}")
    return [labels.get(name, name) for name in layout.names]
