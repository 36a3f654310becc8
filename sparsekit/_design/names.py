"""Arguments that refer to a table's columns or a formula's terms, restated for the encoded matrix."""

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
from .factors import of_one_kind
from .formulas.terms import read_terms
from .layout import Layout
from .suspects import warn_of_monotone_numbers


def resolve_names(matrix: Matrix, groups: Any, penalty: Any, constraints: Any) -> tuple[Any, Any, Any]:
    """Return ``groups`` as a label for each encoded column, and the other two keyed by those labels.

    ``penalty`` is the groups' weights. Arguments that already speak of the matrix's own columns come back as they are.
    """
    layout = layout_of(matrix)
    has_names = layout is not None and layout.by_name
    if isinstance(groups, Mapping) and not has_names:
        raise TypeError("groups may be a mapping only if X is a data frame: give one label for each column")
    if layout is None or not (has_names or layout.gaps):
        return groups, penalty, constraints
    if has_names:
        groups = by_label(_series_as_mapping(groups), layout.names)
        penalty = _series_as_mapping(penalty)
    if groups is None:
        penalty = _weights_by_name(penalty, layout)
    given_labels = _column_labels(layout, groups)
    if given_labels is None:
        return groups, penalty, constraints

    grouping = _ColumnGrouping(layout, given_labels)
    penalty = grouping.keyed_by_label("penalty", penalty)
    constraints = grouping.keyed_by_label("constraints", constraints)
    if constraints is not None and has_names:
        warn_of_monotone_numbers(layout, grouping.lone_columns, constraints)
    return np.repeat(grouping.labels, layout.widths), penalty, constraints


class _ColumnGrouping:
    """The group of each of a table's columns, and the keys by which a caller may name a group.

    Attributes
    ----------
    labels
        The label of each column's group. If the caller's labels are of mixed kinds, these are strings.
    lone_columns
        The labels of the columns that are groups by themselves, by place. Such a group also goes by its column's name.
    """

    def __init__(self, layout: Layout, given_labels: list[Any]) -> None:
        self._layout = layout
        self.labels = of_one_kind(given_labels)
        self._sizes = Counter(self.labels)
        self.lone_columns = {place: label for place, label in enumerate(self.labels) if self._sizes[label] == 1}
        self._label_of_key = {layout.names[place]: label for place, label in self.lone_columns.items()}
        self._label_of_key.update(zip(given_labels, self.labels, strict=True))

    def keyed_by_label(self, name: str, argument: Any) -> Any:
        """Return a mapping with each key replaced by its group's label, and any other argument as it is."""
        if not isinstance(argument, Mapping):
            return argument
        result: dict[Any, Any] = {}
        for key, value in argument.items():
            label = self._label(name, key)
            if label in result and result[label] != value:
                raise ValueError(f"{name} names the group {label!r} twice, the second time as {key!r}")
            result[label] = value
        return result

    def _label(self, name: str, key: Any) -> Any:
        known_key = _known_spelling(key, self._label_of_key, self._layout)
        if known_key in self._label_of_key:
            return self._label_of_key[known_key]
        if known_key in self._sizes:
            return known_key
        raise ValueError(f"{name} names {key!r}, which is not the label of a group{_offer(key, self._label_of_key)}")


def _known_spelling(key: Any, known: Collection[Any], layout: Layout) -> Any:
    """Return the label of the term that a key spells with other spaces, quotes or order, or else the key itself."""
    if key in known:
        return key
    if str(key) in known:  # labels of mixed kinds, and a formula's columns, were turned into text
        return str(key)
    formula = layout.formula
    if formula is None:
        return key
    try:
        with unreported():
            [parts] = read_terms(f"0 + {key}", formula.sources)
    except ValueError:  # the key is not one term
        return key
    wanted = {part.text for part in parts if not part.is_literal}
    for term in formula.terms:
        if {formula.variables[place].text for place in term.variables} == wanted and term.label in known:
            return term.label
    return key


def _offer(key: Any, labels: Collection[Any]) -> str:
    """Return the end of a message, with the labels that are like a wrong key, or else with the first few."""
    hint = nearest_hint(key, labels)
    if hint:
        return hint
    containing = [label for label in labels if str(key) in str(label)]
    return f": choose among {listed(list(map(repr, containing or labels)))}"


def _series_as_mapping(argument: Any) -> Any:
    """Return a pandas series that is indexed by strings as a mapping, so that it is not read by position."""
    is_series = hasattr(argument, "to_dict") and hasattr(argument, "index")
    if is_series and all(isinstance(key, str) for key in argument.index):
        return argument.to_dict()
    return argument


def _weights_by_name(penalty: Any, layout: Layout) -> Mapping[Any, Any] | None:
    """Return the penalty's weights as a mapping, for a fit in which each of the table's columns is a group."""
    penalty = by_label(penalty, layout.names)
    if penalty is None or isinstance(penalty, Mapping):
        return penalty
    # The caller chose no labels, so the weights follow the columns as they would for an array.
    weights = checks.floats("penalty", penalty, (len(layout.names),), infinite=True)
    return dict(zip(layout.names, weights, strict=True))


def _column_labels(layout: Layout, groups: Any) -> list[Any] | None:
    """Return a label for each of the table's columns, or None if ``groups`` has one for each encoded column."""
    if groups is None:
        return layout.names
    if isinstance(groups, Mapping):
        return _mapped_labels(layout, groups)
    n_columns = len(layout.names)
    if isinstance(groups, numbers.Number):
        group_size = checks.integer("groups", groups, 1)
        return [place // group_size for place in range(n_columns)]
    labels, codes = encode_labels("groups", groups)
    if len(codes) == n_columns:
        return labels[codes].tolist()
    if len(codes) == layout.widths.sum():
        return None
    raise ValueError(f"groups must have one label for each of the {n_columns} columns of X, but has {len(codes)}")


def _mapped_labels(layout: Layout, groups: Mapping[Any, Any]) -> list[Any]:
    """Return a label for each column, from ``{column: label}`` or ``{label: [columns]}``.

    A column that is left out is alone, under its own name.
    """
    known = dict.fromkeys(layout.names)
    kind = "column of X" if layout.formula is None else "term of the formula"
    labels: dict[Any, Any] = {}
    for key, value in groups.items():
        if isinstance(value, Collection) and not isinstance(value, str):
            assignments = [(name, key) for name in value]
        else:
            assignments = [(key, value)]
        for given_name, label in assignments:
            name = _known_spelling(given_name, known, layout)
            if name not in known:
                raise ValueError(f"groups names {name!r}, which is not a {kind}{_offer(name, known)}")
            labels.setdefault(name, label)
            if labels[name] != label:
                raise ValueError(f"groups puts column {name!r} in both {labels[name]!r} and {label!r}")
    return [labels.get(name, name) for name in layout.names]
